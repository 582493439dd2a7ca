-- Gives a type that has just been made another object id. PostgreSQL has no command for that, so this edits the catalogs.
-- A logical copy installs this file too, under another schema's name, so it uses nothing from the other files.

-- SQL can read a stored expression as text, and has no way back.
CREATE OR REPLACE FUNCTION pg_onecopy.tree_in(cstring) RETURNS pg_node_tree LANGUAGE internal IMMUTABLE STRICT AS 'textin';

-- The lasting types of the objects that the finished command reports, with their arrays and multiranges.
-- An array goes by its element's name: its own depends on which names were free.
CREATE OR REPLACE FUNCTION pg_onecopy.types_of_command() RETURNS TABLE (id oid, name text) LANGUAGE plpgsql SET enable_seqscan = off SET jit = off AS $$
DECLARE
  reported oid[] := ARRAY(
    SELECT CASE classid
      WHEN 'pg_type'::regclass THEN objid
      WHEN 'pg_class'::regclass THEN (SELECT reltype FROM pg_class WHERE oid = objid)
      -- A function in C may return a type that does not exist yet, which makes its shell.
      WHEN 'pg_proc'::regclass THEN (SELECT t.oid FROM pg_proc p JOIN pg_type t ON t.oid = prorettype WHERE p.oid = objid AND NOT typisdefined)
    END FROM pg_event_trigger_ddl_commands());
BEGIN
  reported := array_remove(array_remove(reported, NULL), 0::oid);
  IF reported = '{}' THEN RETURN; END IF;
  reported := reported || ARRAY(SELECT rngmultitypid FROM pg_range WHERE rngtypid = ANY (reported));
  RETURN QUERY SELECT made.id, format('%I.%I%s', nspname, typname, suffix)
    FROM pg_type t JOIN pg_namespace n ON n.oid = typnamespace, LATERAL (VALUES (t.oid, ''), (typarray, '[]')) AS made (id, suffix)
    WHERE t.oid = ANY (reported) AND made.id <> 0 AND nspname !~ '^pg_(temp_|onecopy)' ORDER BY made.id;
END $$;

CREATE OR REPLACE FUNCTION pg_onecopy.type_exists(id oid) RETURNS boolean LANGUAGE sql STABLE
RETURN pg_type_is_visible(id) IS NOT NULL;

CREATE OR REPLACE FUNCTION pg_onecopy.moved(id oid, olds oid[], news oid[]) RETURNS oid LANGUAGE sql IMMUTABLE
RETURN coalesce(news[array_position(olds, id)], id);

CREATE OR REPLACE FUNCTION pg_onecopy.moved_list(ids oid[], olds oid[], news oid[]) RETURNS oid[] LANGUAGE plpgsql IMMUTABLE STRICT AS $$
BEGIN
  FOR place IN 1 .. cardinality(olds) LOOP
    ids := array_replace(ids, olds[place], news[place]);
  END LOOP;
  RETURN ids;
END $$;

-- Only fields that hold types: a position in the statement's text may be the same number.
CREATE OR REPLACE FUNCTION pg_onecopy.moved_tree(printed text, olds oid[], news oid[]) RETURNS pg_node_tree
LANGUAGE plpgsql IMMUTABLE STRICT AS $$
DECLARE
  field text;
BEGIN
  FOR place IN 1 .. cardinality(olds) LOOP
    field := format('(?i)( :\w*typ(?:e|eid|id|es \(o(?: \d+)*)) %s\M', olds[place]);
    WHILE strpos(printed, olds[place]::text) > 0 AND printed ~ field LOOP
      printed := regexp_replace(printed, field, '\1 ' || news[place], 'g');
    END LOOP;
  END LOOP;
  RETURN pg_onecopy.tree_in(textout(printed));
END $$;

-- The stored expressions of these objects, and of their indexes. Ids in different catalogs may coincide, which only adds some.
CREATE OR REPLACE FUNCTION pg_onecopy.trees_of(objects oid[]) RETURNS TABLE (catalog text, key text, id oid, field text, tree text)
LANGUAGE sql STABLE BEGIN ATOMIC
  SELECT 'pg_attrdef', 'oid', oid, 'adbin', adbin::text FROM pg_attrdef WHERE oid = ANY (objects)
  UNION ALL SELECT 'pg_constraint', 'oid', oid, 'conbin', conbin::text FROM pg_constraint WHERE oid = ANY (objects)
  UNION ALL SELECT 'pg_class', 'oid', oid, 'relpartbound', relpartbound::text FROM pg_class WHERE oid = ANY (objects)
  UNION ALL SELECT 'pg_type', 'oid', oid, 'typdefaultbin', typdefaultbin::text FROM pg_type WHERE oid = ANY (objects)
  UNION ALL SELECT 'pg_trigger', 'oid', oid, 'tgqual', tgqual::text FROM pg_trigger WHERE oid = ANY (objects)
  UNION ALL SELECT 'pg_partitioned_table', 'partrelid', partrelid, 'partexprs', partexprs::text FROM pg_partitioned_table WHERE partrelid = ANY (objects)
  UNION ALL SELECT 'pg_index', 'indexrelid', indexrelid, f.* FROM pg_index,
    LATERAL (VALUES ('indexprs', indexprs::text), ('indpred', indpred::text)) f WHERE indrelid = ANY (objects)
  UNION ALL SELECT 'pg_rewrite', 'oid', oid, f.* FROM pg_rewrite,
    LATERAL (VALUES ('ev_action', ev_action::text), ('ev_qual', ev_qual::text)) f WHERE oid = ANY (objects)
  UNION ALL SELECT 'pg_proc', 'oid', oid, f.* FROM pg_proc,
    LATERAL (VALUES ('proargdefaults', proargdefaults::text), ('prosqlbody', prosqlbody::text)) f WHERE oid = ANY (objects);
END;

-- Gives the types `olds`, which one command has made, the free ids `news`. Values of arrays, rows and ranges hold their type's id,
-- so if one may have been stored, or if anything uses the types in a way not listed here, it changes nothing and returns that thing.
CREATE OR REPLACE FUNCTION pg_onecopy.renumber_types(olds oid[], news oid[]) RETURNS text LANGUAGE plpgsql
SET enable_seqscan = off SET jit = off SET plan_cache_mode = force_generic_plan AS $$
DECLARE
  types constant oid := 'pg_type'::regclass;
  classes constant oid := 'pg_class'::regclass;
  relations oid[] := ARRAY(SELECT typrelid FROM pg_type WHERE oid = ANY (olds) AND typrelid <> 0);
  indexes oid[] := ARRAY(SELECT indexrelid FROM pg_index WHERE indrelid = ANY (relations));
  any_old text := array_to_string(olds, '|');
  users oid[];
  -- A reference to a whole row depends on its relation, and not on its type.
  all_users oid[];
  obstacle text;
  held record;
BEGIN
  SELECT array_agg(objid) FILTER (WHERE refclassid = types), array_agg(objid) || relations,
      min(pg_describe_object(classid, objid, objsubid)) FILTER (WHERE NOT CASE classid
        WHEN types THEN objid = ANY (olds)
        WHEN classes THEN refclassid = classes OR objid = ANY (relations || indexes)
        WHEN 'pg_statistic_ext'::regclass THEN refclassid = classes
        ELSE classid = ANY ('{pg_proc, pg_cast, pg_constraint, pg_attrdef, pg_rewrite, pg_trigger}'::regclass[]::oid[])
          OR (refclassid = classes AND classid = 'pg_publication_rel'::regclass) END)
    INTO users, all_users, obstacle
    FROM (SELECT * FROM pg_depend WHERE refclassid = types AND refobjid = ANY (olds)
      UNION ALL SELECT * FROM pg_depend WHERE refclassid = classes AND refobjid = ANY (relations)) AS uses;
  IF obstacle IS NOT NULL THEN RETURN obstacle; END IF;
  -- 2206 is regtype.
  SELECT pg_describe_object(CASE key WHEN 'oid' THEN catalog::regclass::oid ELSE classes END, id, 0) INTO obstacle FROM pg_onecopy.trees_of(all_users)
    WHERE tree ~ format(':consttype (%s%s) [^}]*:constisnull false', any_old, CASE WHEN id = ANY (users) THEN '|2206' END);
  IF FOUND THEN RETURN obstacle; END IF;

  FOR held IN SELECT * FROM pg_onecopy.trees_of(all_users) WHERE tree ~ any_old LOOP
    EXECUTE format('UPDATE %I SET %I = pg_onecopy.moved_tree($1, $2, $3) WHERE %I = $4', held.catalog, held.field, held.key)
      USING held.tree, olds, news, held.id;
  END LOOP;
  -- One statement, so that this backend's caches never see half of it.
  WITH
    type AS (UPDATE pg_type SET oid = pg_onecopy.moved(oid, olds, news), typelem = pg_onecopy.moved(typelem, olds, news),
      typarray = pg_onecopy.moved(typarray, olds, news)
      -- A type that was a shell is older than its array.
      WHERE oid = ANY (olds || ARRAY(SELECT typelem FROM pg_type WHERE oid = ANY (olds))) AND ARRAY[oid, typarray] && olds),
    label AS (UPDATE pg_enum SET enumtypid = pg_onecopy.moved(enumtypid, olds, news) WHERE enumtypid = ANY (olds)),
    range AS (UPDATE pg_range SET rngtypid = pg_onecopy.moved(rngtypid, olds, news), rngmultitypid = pg_onecopy.moved(rngmultitypid, olds, news)
      WHERE rngtypid = ANY (olds) OR rngmultitypid = ANY (olds)),
    relation AS (UPDATE pg_class SET reltype = pg_onecopy.moved(reltype, olds, news), reloftype = pg_onecopy.moved(reloftype, olds, news)
      WHERE oid = ANY (relations)),
    field AS (UPDATE pg_attribute SET atttypid = pg_onecopy.moved(atttypid, olds, news) WHERE attrelid = ANY (relations || indexes) AND atttypid = ANY (olds)),
    domain_check AS (UPDATE pg_constraint SET contypid = pg_onecopy.moved(contypid, olds, news) WHERE contypid = ANY (olds)),
    routine AS (UPDATE pg_proc SET prorettype = pg_onecopy.moved(prorettype, olds, news), provariadic = pg_onecopy.moved(provariadic, olds, news),
      proargtypes = array_to_string(pg_onecopy.moved_list(proargtypes::oid[], olds, news), ' ')::oidvector,
      proallargtypes = pg_onecopy.moved_list(proallargtypes, olds, news)
      WHERE oid = ANY (users) AND (proargtypes::oid[] || proallargtypes || prorettype) && olds),
    conversion AS (UPDATE pg_cast SET castsource = pg_onecopy.moved(castsource, olds, news), casttarget = pg_onecopy.moved(casttarget, olds, news)
      WHERE oid = ANY (users) AND ARRAY[castsource, casttarget] && olds),
    remark AS (UPDATE pg_description SET objoid = pg_onecopy.moved(objoid, olds, news) WHERE objoid = ANY (olds) AND classoid = types),
    security_label AS (UPDATE pg_seclabel SET objoid = pg_onecopy.moved(objoid, olds, news) WHERE objoid = ANY (olds) AND classoid = types),
    first_grants AS (UPDATE pg_init_privs SET objoid = pg_onecopy.moved(objoid, olds, news) WHERE objoid = ANY (olds) AND classoid = types),
    on_roles AS (UPDATE pg_shdepend SET objid = pg_onecopy.moved(objid, olds, news)
      WHERE dbid = (SELECT oid FROM pg_database WHERE datname = current_database()) AND classid = types AND objid = ANY (olds))
  UPDATE pg_depend SET objid = CASE classid WHEN types THEN pg_onecopy.moved(objid, olds, news) ELSE objid END,
      refobjid = CASE refclassid WHEN types THEN pg_onecopy.moved(refobjid, olds, news) ELSE refobjid END
    WHERE (classid = types AND objid = ANY (olds)) OR (refclassid = types AND refobjid = ANY (olds));
  RETURN NULL;
END $$;

-- From release 17, a value that is added to an enum in the transaction that made the enum can be used at once. PostgreSQL knows such
-- an enum by its first id, and so bars the value, by the value's id. Nothing can hold a barred value, so it gets another.
CREATE OR REPLACE FUNCTION pg_onecopy.admit_enum_values() RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  -- What a subtransaction did may be undone alone, so PostgreSQL makes no such exception for it.
  top xid := pg_current_xact_id_if_assigned()::xid;
  added record;
  id oid;
BEGIN
  IF current_setting('server_version_num')::int < 170000 THEN RETURN; END IF;
  FOR added IN SELECT e.oid, enumlabel, enumtypid::regtype FROM pg_event_trigger_ddl_commands() c JOIN pg_enum e ON enumtypid = c.objid
      WHERE c.classid = 'pg_type'::regclass AND e.xmin = top AND EXISTS (
        SELECT FROM pg_depend d WHERE (refclassid, refobjid, deptype) = (c.classid, c.objid, 'i') AND d.xmin = top) LOOP
    BEGIN
      EXECUTE format('SELECT %L::%s', added.enumlabel, added.enumtypid);
    EXCEPTION WHEN unsafe_new_enum_value_usage THEN
      -- Even ids must be in the values' order.
      LOOP
        id := pg_nextoid('pg_enum', 'oid', 'pg_enum_oid_index');
        EXIT WHEN id::bigint % 2 = 1;
      END LOOP;
      UPDATE pg_enum SET oid = id WHERE oid = added.oid;
    END;
  END LOOP;
END $$;
