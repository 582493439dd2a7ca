-- The agent is a superuser, so it must never run code that a lesser role wrote. Such code runs inside a
-- security definer that the role owns. SET ROLE would not do: the code could reset it, which PostgreSQL
-- forbids inside a security definer.

CREATE OR REPLACE FUNCTION pg_onecopy.refuse_side_effect() RETURNS void LANGUAGE sql
RETURN pg_onecopy.refuse('a function that every replica has to run, as for an index, makes changes of its own',
  'Move those changes to a trigger.');

-- Makes pg_temp.onecopy_run. It is made anew each time, as its owner could change it.
CREATE OR REPLACE FUNCTION pg_onecopy.make_definer(role regrole, definition text) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
  PERFORM pg_onecopy.open_command(true);
  EXECUTE 'CREATE FUNCTION pg_temp.onecopy_run(text, text, text) RETURNS SETOF text SECURITY DEFINER ' || definition;
  EXECUTE format('ALTER FUNCTION pg_temp.onecopy_run(text, text, text) OWNER TO %s', role);
  PERFORM pg_onecopy.close_command();
END $$;

-- For the applier. The code may write to no table that has its triggers, and leaves nothing behind.
CREATE OR REPLACE FUNCTION pg_onecopy.run_confined(role regrole, definition text, settings jsonb, arguments text[], is_ddl boolean)
RETURNS text[] LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  muted jsonb := pg_onecopy.mute_event_triggers();
  results text[];
  setting record;
  catalog_writes bigint;
BEGIN
  PERFORM pg_onecopy.make_definer(role, definition);
  catalog_writes := pg_onecopy.catalog_writes() + pg_onecopy.role_writes();
  INSERT INTO pg_onecopy.commands (depth, covers, confines) VALUES (0, false, true);
  FOR setting IN SELECT * FROM jsonb_each_text(settings) LOOP
    BEGIN
      PERFORM pg_catalog.set_config(setting.key, setting.value, true);
    -- A session keeps a setting that names what has since been dropped. If it mattered, the witness tells.
    EXCEPTION WHEN invalid_parameter_value THEN
      NULL;
    END;
  END LOOP;
  results := ARRAY(SELECT pg_temp.onecopy_run(arguments[1], arguments[2], arguments[3]));
  SET LOCAL search_path = pg_catalog, pg_temp;
  IF NOT is_ddl AND catalog_writes <> pg_onecopy.catalog_writes() + pg_onecopy.role_writes() THEN
    PERFORM pg_onecopy.refuse_side_effect();
  END IF;
  EXECUTE 'CLOSE ALL';
  PERFORM pg_advisory_unlock_all(), pg_onecopy.close_command(), pg_onecopy.open_command(true);
  -- DROP OWNED may have taken it.
  DROP FUNCTION IF EXISTS pg_temp.onecopy_run(text, text, text);
  PERFORM pg_onecopy.close_command(), pg_onecopy.unmute_event_triggers(muted);
  RETURN results;
END $$;

-- Runs a DDL command as the role that ran it on its origin.
CREATE OR REPLACE FUNCTION pg_onecopy.replay(role name, settings jsonb, statement text) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  found_role oid := (SELECT oid FROM pg_authid WHERE rolname = role);
BEGIN
  IF found_role IS NULL THEN RAISE undefined_object USING MESSAGE = format('role "%s" does not exist', role); END IF;
  PERFORM pg_onecopy.run_confined(found_role, $run$ LANGUAGE plpgsql AS $body$
    BEGIN
      EXECUTE $1;
      -- Whatever an extension's script left for the commit would run as the agent.
      SET CONSTRAINTS ALL IMMEDIATE;
    END $body$ $run$, settings, ARRAY[statement], true);
END $$;

-- Runs one of the applier's statements, which makes that many changes, as the owner of its stripped table.
-- It is parsed as the agent, since an owner need not have the use of the table's schema.
CREATE OR REPLACE FUNCTION pg_onecopy.run_as_owner(
  relation regclass, settings jsonb, statement text, changes bigint, first text, second text, third text
) RETURNS SETOF text LANGUAGE plpgsql AS $$
DECLARE
  written bigint := pg_onecopy.rows_written(relation);
  results text[] := pg_onecopy.run_confined((SELECT relowner FROM pg_class WHERE oid = relation),
    format('LANGUAGE sql BEGIN ATOMIC %s; END', statement), settings, ARRAY[first, second, third], false);
BEGIN
  IF pg_onecopy.rows_written(relation) > written + changes THEN PERFORM pg_onecopy.refuse_side_effect(); END IF;
  RETURN QUERY SELECT unnest(results);
END $$;

-- Where code in a table's indexes may find the functions that it names without their schema. The writer's own
-- path will not do: it could have the writer's functions run as the owner.
CREATE OR REPLACE FUNCTION pg_onecopy.path_for(relation oid) RETURNS text LANGUAGE sql STABLE
RETURN (
  SELECT concat(string_agg(quote_ident(nspname), ', ' ORDER BY n.oid <> t.relnamespace, nspname <> 'public', nspname), ', pg_temp')
  FROM pg_class t, pg_namespace n JOIN pg_authid owner ON owner.oid = nspowner
  WHERE t.oid = relation AND nspname !~ '^pg_' AND (n.oid = t.relnamespace OR nspname = 'public' OR rolsuper OR nspowner = t.relowner));

-- Whether values of this type are the names of objects, as those of regclass are.
CREATE OR REPLACE FUNCTION pg_onecopy.names_objects(type oid) RETURNS boolean LANGUAGE sql STABLE
RETURN (SELECT typoutput::oid < 16384 AND typoutput::text ^@ 'reg' FROM pg_type WHERE oid = type);

CREATE OR REPLACE FUNCTION pg_onecopy.printed(value anyelement) RETURNS text LANGUAGE plpgsql STABLE SET image_settings AS $$
BEGIN
  RETURN value::text;
END $$;

-- The SQL for the image of row `t`. A trigger sees virtual columns as null, and the images of one row must be equal.
-- The name of a dropped object is its id, which differs between replicas: with `comparable`, it prints as 0.
-- With `unsettled` it is for a statement that runs under other settings than ours. `only_of` names the columns, if not all.
CREATE OR REPLACE FUNCTION pg_onecopy.image_sql(relation oid, comparable boolean, unsettled boolean DEFAULT false, only_of name[] DEFAULT NULL)
RETURNS text LANGUAGE sql STABLE
RETURN (
  SELECT format(CASE WHEN unsettled THEN 'pg_onecopy.image(ROW(%s))' ELSE 'pg_catalog.textin(pg_catalog.record_out(ROW(%s)))' END,
    string_agg(format(CASE
      WHEN attgenerated = 'v' THEN 'NULL'
      WHEN comparable AND pg_onecopy.names_objects(atttypid) THEN $$pg_catalog.regexp_replace(pg_onecopy.printed(t.%I), '^[0-9]+$', '0')$$
      ELSE 't.%I' END, attname), ', ' ORDER BY attnum)) || ' COLLATE pg_catalog."C"'
  FROM pg_attribute WHERE attrelid = relation AND attnum > 0 AND NOT attisdropped AND (only_of IS NULL OR attname = ANY (only_of)));

-- `SELECT list` over a table's rows, each of which is one text named `image`. The planner evaluates what it can
-- of a table's indexes, so where they call users' code this runs as the owner, and is then rolled back.
CREATE OR REPLACE FUNCTION pg_onecopy.scan(relation regclass, comparable boolean, list text, most bigint DEFAULT NULL, only_of name[] DEFAULT NULL)
RETURNS SETOF text LANGUAGE plpgsql SET image_settings SET enable_seqscan = on AS $$
DECLARE
  images text := format('SELECT %s AS image FROM ONLY %s t LIMIT %L', pg_onecopy.image_sql(relation, comparable, false, only_of), relation, most);
  owner regrole := (SELECT relowner FROM pg_class WHERE oid = relation);
  catalog_writes bigint := pg_onecopy.catalog_writes();
BEGIN
  IF pg_relation_size(relation) = 0 THEN
    RETURN QUERY EXECUTE format($empty$SELECT %s FROM (SELECT '' AS image WHERE false) images$empty$, list);
  ELSIF NOT pg_onecopy.runs_code(relation) THEN
    RETURN QUERY EXECUTE format('SELECT %s FROM (%s) images', list, images);
  ELSE
    BEGIN
      PERFORM pg_onecopy.mute_event_triggers(), pg_onecopy.open_command(true);
      -- Through a view of ours, the owner is bound by neither privileges nor policies.
      EXECUTE format('CREATE TEMP VIEW onecopy_images AS %s; GRANT SELECT ON pg_temp.onecopy_images TO %s', images, owner);
      PERFORM pg_onecopy.make_definer(owner, format('LANGUAGE sql BEGIN ATOMIC SELECT %s FROM pg_temp.onecopy_images; END', list));
      PERFORM set_config('search_path', pg_onecopy.path_for(relation), true)
        WHERE comparable OR NOT EXISTS (SELECT FROM pg_attribute WHERE attrelid = relation AND attnum > 0 AND pg_onecopy.names_objects(atttypid));
      RETURN QUERY SELECT pg_temp.onecopy_run(NULL::pg_catalog.text, NULL::pg_catalog.text, NULL::pg_catalog.text);
      RAISE SQLSTATE 'OC002';
    EXCEPTION WHEN SQLSTATE 'OC002' THEN
      PERFORM pg_onecopy.explain_writes_since(catalog_writes);
    END;
  END IF;
END $$;
