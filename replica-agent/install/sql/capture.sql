-- The capture triggers, which record the row changes that rewriting cannot see.
-- `SET image_settings` is replaced at installation by the settings under which images are printed.

CREATE OR REPLACE FUNCTION pg_onecopy.refuse(what text, hint text) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
  RAISE feature_not_supported USING MESSAGE = what, HINT = hint;
END $$;

CREATE OR REPLACE FUNCTION pg_onecopy.name_of(relation oid) RETURNS text LANGUAGE plpgsql STABLE AS $$
BEGIN
  RETURN (SELECT format('%I.%I', nspname, relname) FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace WHERE c.oid = relation);
END $$;

CREATE OR REPLACE FUNCTION pg_onecopy.transaction_pass() RETURNS bigint LANGUAGE sql STABLE
RETURN (date_part('epoch', transaction_timestamp()) * 1000000)::bigint;

CREATE OR REPLACE FUNCTION pg_onecopy.refuse_own() RETURNS void LANGUAGE sql
RETURN pg_onecopy.refuse('cannot change the objects of schema pg_onecopy', 'They belong to the replica agent. Leave them out.');

-- A superuser's script that empties every table it can find must not reach ours.
CREATE OR REPLACE FUNCTION pg_onecopy.guard() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  IF pg_onecopy.held_pass() >= 0 THEN PERFORM pg_onecopy.refuse_own(); END IF;
  RETURN NULL;
END $$;

CREATE OR REPLACE FUNCTION pg_onecopy.in_progress(id xid) RETURNS boolean LANGUAGE plpgsql STABLE AS $$
DECLARE
  own bigint := pg_current_xact_id_if_assigned()::text;
  ahead bigint := (id::text::bigint - own) & 4294967295;
BEGIN
  IF ahead = 0 OR ahead >= 2147483648 OR own IS NULL THEN RETURN ahead IS NOT DISTINCT FROM 0; END IF;
  BEGIN
    RETURN pg_xact_status((own + ahead)::text::xid8) = 'in progress';
  -- The id of a frozen row can seem to lie in the future.
  EXCEPTION WHEN invalid_parameter_value THEN
    RETURN false;
  END;
END $$;

-- Whether this transaction wrote the visible row that has this xmin.
CREATE OR REPLACE FUNCTION pg_onecopy.mine(xmin xid) RETURNS boolean LANGUAGE sql STABLE
RETURN CASE WHEN age(xmin) <= 0 THEN pg_onecopy.in_progress(xmin) ELSE false END;

-- Whether a change must be recorded: false in the applier. Raises unless the agent will collect it.
CREATE OR REPLACE FUNCTION pg_onecopy.recording() RETURNS boolean LANGUAGE plpgsql AS $$
DECLARE
  pass bigint := pg_onecopy.held_pass();
BEGIN
  IF pass = pg_onecopy.transaction_pass() THEN RETURN true; END IF;
  IF pass = -1 AND (SELECT rolsuper FROM pg_roles WHERE rolname = session_user) THEN RETURN false; END IF;
  IF pass IS NULL THEN
    PERFORM pg_onecopy.refuse('this database is a onecopy replica and cannot be changed directly',
      'Connect to the load balancer.');
  END IF;
  PERFORM pg_onecopy.refuse('cannot replicate a change made at this point',
    'Make the change in a statement of its own, not during maintenance or while a held cursor is filled.');
END $$;

CREATE OR REPLACE FUNCTION pg_onecopy.spend(bytes bigint) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
  IF onecopy_setval('pg_onecopy.budget', greatest(currval('pg_onecopy.budget') - bytes, -1)) < 0 THEN
    RAISE program_limit_exceeded USING MESSAGE = 'writeset is too large', CONSTRAINT = 'onecopy_writeset';
  END IF;
END $$;

-- Each change has a place of its own, so that other replicas store rows in the order in which they came.
CREATE OR REPLACE FUNCTION pg_onecopy.advance(places bigint) RETURNS bigint LANGUAGE sql
RETURN onecopy_setval('pg_onecopy.step', currval('pg_onecopy.step') + places);

CREATE OR REPLACE FUNCTION pg_onecopy.record_step(step jsonb) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
  INSERT INTO pg_onecopy.captured VALUES (pg_current_xact_id(), pg_onecopy.advance(1), NULL, NULL, NULL, step::text);
END $$;

-- Logs SQL of our own making, which replicas run as the agent.
CREATE OR REPLACE FUNCTION pg_onecopy.record_sql(sql text) RETURNS void LANGUAGE sql
RETURN pg_onecopy.record_step(jsonb_build_object('kind', 'ddl', 'sql', sql));

CREATE OR REPLACE FUNCTION pg_onecopy.record_clear(relation oid) RETURNS void LANGUAGE sql
RETURN pg_onecopy.record_step(jsonb_build_object('kind', 'clear', 'table', pg_onecopy.name_of(relation))
  || CASE WHEN (SELECT relkind FROM pg_class WHERE oid = $1) = 'm' AND NOT EXISTS (
    SELECT FROM pg_lock_status() l WHERE l.relation = $1 AND pid = onecopy_pg_backend_pid() AND mode = 'AccessExclusiveLock')
  THEN '{"concurrent": true}'::jsonb ELSE '{}' END);

-- Replaces whatever other replicas hold in a relation with what it holds here.
CREATE OR REPLACE FUNCTION pg_onecopy.record_contents(source oid) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  named text := pg_onecopy.name_of(source);
  first bigint;
  bytes bigint;
  rows bigint;
BEGIN
  PERFORM pg_onecopy.record_clear(source);
  first := currval('pg_onecopy.step');
  -- All rows are read before any is recorded, since the scan may roll back what happens meanwhile.
  WITH kept AS (
    INSERT INTO pg_onecopy.captured
    SELECT pg_current_xact_id(), first + place, source, named, NULL, image
    FROM pg_onecopy.scan(source, false, 'image') WITH ORDINALITY AS images (image, place) RETURNING octet_length(new) AS size)
  SELECT coalesce(sum(size), 0), count(*) INTO bytes, rows FROM kept;
  PERFORM pg_onecopy.advance(rows), pg_onecopy.spend(bytes);
END $$;

-- Records many inserted rows as one, which is several times as fast. `old` has a star and their number, and `new` their
-- images with a \x01 between them. vet_capture looks for an extension's rows one by one.
CREATE OR REPLACE FUNCTION pg_onecopy.record_bundle(source oid, named text, images text[], bytes bigint) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
  joined text := array_to_string(images, chr(1));
BEGIN
  PERFORM pg_onecopy.spend(bytes);
  IF octet_length(replace(joined, chr(1), '')) = bytes AND NOT pg_onecopy.in_extension(source) THEN
    INSERT INTO pg_onecopy.captured VALUES (pg_current_xact_id(), pg_onecopy.advance(1), source, named, '*' || cardinality(images), joined);
  ELSE
    INSERT INTO pg_onecopy.captured SELECT pg_current_xact_id(), pg_onecopy.advance(1), source, named, NULL, image FROM unnest(images) AS image;
  END IF;
END $$;

-- record_out and not a cast to text: a table's owner could define that cast, and it would run as us.
CREATE OR REPLACE FUNCTION pg_onecopy.capture() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER
SET image_settings AS $$
#variable_conflict use_variable
DECLARE
  named text := format('%I.%I', TG_TABLE_SCHEMA, TG_TABLE_NAME);
  -- More than the agent ever asks changed_rows for, so that it never meets a bundle.
  singly constant int := 1024;
  bundle text[];
  before text;
  after text;
  bytes bigint;
  rows bigint;
BEGIN
  IF NOT pg_onecopy.recording() THEN
    IF (SELECT bool_or(confines) AND NOT bool_or(covers) FROM pg_onecopy.commands) THEN PERFORM pg_onecopy.refuse_side_effect(); END IF;
    RETURN NULL;
  END IF;
  IF TG_LEVEL = 'ROW' THEN
    IF TG_OP <> 'INSERT' THEN before := textin(record_out(OLD)); END IF;
    IF TG_OP <> 'DELETE' THEN after := textin(record_out(NEW)); END IF;
    INSERT INTO pg_onecopy.captured VALUES (pg_current_xact_id(), pg_onecopy.advance(1), TG_RELID, named, before, after);
    PERFORM pg_onecopy.spend(coalesce(octet_length(before), 0) + coalesce(octet_length(after), 0));
  ELSIF TG_OP = 'INSERT' THEN
    WITH kept AS (
      INSERT INTO pg_onecopy.captured
      SELECT pg_current_xact_id(), currval('pg_onecopy.step') + row_number() OVER (), TG_RELID, named, NULL, textin(record_out(r.*))
      FROM onecopy_inserted r LIMIT singly RETURNING octet_length(captured.new) AS size)
    SELECT coalesce(sum(size), 0), count(*) INTO bytes, rows FROM kept;
    PERFORM pg_onecopy.advance(rows), pg_onecopy.spend(bytes);
    IF rows < singly THEN RETURN NULL; END IF;
    bytes := 0;
    FOR after IN SELECT textin(record_out(r.*)) FROM onecopy_inserted r OFFSET singly LOOP
      bundle := array_append(bundle, after);
      bytes := bytes + octet_length(after);
      CONTINUE WHEN bytes < 262144;
      PERFORM pg_onecopy.record_bundle(TG_RELID, named, bundle, bytes);
      bundle := NULL;
      bytes := 0;
    END LOOP;
    IF bytes > 0 THEN PERFORM pg_onecopy.record_bundle(TG_RELID, named, bundle, bytes); END IF;
  ELSE
    -- Not always empty: another trigger of the same TRUNCATE may have written here already.
    PERFORM pg_onecopy.record_contents(TG_RELID), pg_onecopy.record_restarts();
  END IF;
  RETURN NULL;
END $$;

-- For RETURNING, in a session whose own settings would print the row differently.
CREATE OR REPLACE FUNCTION pg_onecopy.image(value anyelement) RETURNS text LANGUAGE plpgsql STABLE
SET image_settings AS $$
BEGIN
  RETURN textin(record_out(value));
END $$;

-- Gives a table its capture triggers, or puts them right again.
CREATE OR REPLACE FUNCTION pg_onecopy.protect_table(relation regclass) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  -- Clients cannot send this mark: the agent writes the text of every statement that a backend runs.
  unless_rewritten constant text := $when$ WHEN (NOT (starts_with(onecopy_current_query(), '/*onecopy:rewritten*/')
    AND pg_trigger_depth() = 0 AND currval('pg_onecopy.pass') IS NOT NULL)) $when$;
  is_partition boolean := (SELECT relispartition FROM pg_class WHERE oid = relation);
  ours constant name[] := '{0_onecopy_insert, 0_onecopy_change, 0_onecopy_truncate}';
  present name;
BEGIN
  IF 3 = (SELECT count(*) FROM pg_trigger
          WHERE tgrelid = relation AND tgname = ANY (ours) AND tgisinternal AND tgenabled = 'A'
            -- One from before current_query got its overlay would never see the mark.
            AND strpos(coalesce(tgqual::text, ''), format(':funcid %s ', 'current_query'::regproc::oid)) = 0
            AND (tgname <> ours[1] OR (tgnewtable IS NULL) = is_partition)) THEN
    RETURN;
  END IF;
  FOR present IN SELECT tgname FROM pg_trigger
                 WHERE tgrelid = relation AND (tgname = ANY (ours) OR tgfoid = 'pg_onecopy.capture'::regproc) LOOP
    EXECUTE format('DROP TRIGGER %I ON %s', present, relation);
  END LOOP;
  -- A statement trigger is ten times faster, but does not fire for rows routed to a partition.
  EXECUTE format('CREATE TRIGGER %I AFTER INSERT ON %s %s %s EXECUTE FUNCTION pg_onecopy.capture()', ours[1], relation,
    CASE WHEN is_partition THEN 'FOR EACH ROW' ELSE 'REFERENCING NEW TABLE AS onecopy_inserted' END, unless_rewritten);
  EXECUTE format('CREATE TRIGGER %I AFTER UPDATE OR DELETE ON %s FOR EACH ROW %s EXECUTE FUNCTION pg_onecopy.capture()',
    ours[2], relation, unless_rewritten);
  EXECUTE format('CREATE TRIGGER %I AFTER TRUNCATE ON %s EXECUTE FUNCTION pg_onecopy.capture()', ours[3], relation);
  -- Internal, so that dumps and DISABLE TRIGGER USER leave them out; ALWAYS, whatever session_replication_role says.
  UPDATE pg_trigger SET tgisinternal = true, tgenabled = 'A' WHERE tgrelid = relation AND tgname = ANY (ours);
  -- Only a change to its pg_class row makes backends read a table's triggers again.
  UPDATE pg_class SET relhastriggers = true WHERE oid = relation;
END $$;
