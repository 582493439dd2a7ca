-- A type has one object id on all replicas, since drivers look it up on one connection and use it on the others. Its origin
-- picks the id, the log carries it, and each replica renumbers the type before anything can hold the id that PostgreSQL gave it.

-- Ids come from 2^30 to 2^31 - 1. Some drivers read them as signed, and few servers' own counters get so far.
CREATE OR REPLACE FUNCTION pg_onecopy.is_picked(id oid) RETURNS boolean LANGUAGE sql IMMUTABLE
RETURN id::bigint >> 30 = 1;

-- Scattered, so that origins need not agree on a counter, and a dropped type's id, which pools and backends remember, does not
-- come back. It gives the same answer throughout a transaction.
CREATE OR REPLACE FUNCTION pg_onecopy.pick_type_id(first_id oid) RETURNS oid LANGUAGE plpgsql STABLE AS $$
DECLARE
  id oid;
BEGIN
  IF pg_onecopy.is_picked(first_id) THEN RETURN first_id; END IF;
  FOR attempt IN 1 .. 100 LOOP
    id := (1 << 30) + (hashtextextended(concat_ws(' ', first_id, onecopy_pg_backend_pid(), pg_onecopy.transaction_pass()), attempt) & ((1 << 30) - 1));
    IF NOT pg_onecopy.type_exists(id) THEN RETURN id; END IF;
  END LOOP;
  RAISE program_limit_exceeded USING MESSAGE = 'found no free id for a new type';
END $$;

-- CREATE OR REPLACE VIEW reports an old view too, whose type must keep its id. No ALTER replaces all of a type's dependencies.
CREATE OR REPLACE FUNCTION pg_onecopy.new_types() RETURNS TABLE (id oid, name text) LANGUAGE plpgsql AS $$
BEGIN
  RETURN QUERY SELECT t.id, t.name FROM pg_onecopy.types_of_command() t
    WHERE NOT EXISTS (SELECT FROM pg_depend WHERE classid = 'pg_type'::regclass AND objid = t.id AND NOT pg_onecopy.mine(xmin) OFFSET 0);
END $$;

CREATE OR REPLACE FUNCTION pg_onecopy.refuse_early_use(what text) RETURNS void LANGUAGE sql
RETURN pg_onecopy.refuse(format('cannot replicate a type that is used while it is being made, by %s', what),
  'Make the type or table first, and use it in a later command.');

-- On the origin.
CREATE OR REPLACE FUNCTION pg_onecopy.give_type_ids() RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  olds oid[];
  news oid[];
  obstacle text;
BEGIN
  SELECT array_agg(id), array_agg(pg_onecopy.pick_type_id(id)) INTO olds, news FROM pg_onecopy.new_types() WHERE NOT pg_onecopy.is_picked(id);
  IF olds IS NULL THEN RETURN; END IF;
  obstacle := pg_onecopy.renumber_types(olds, news);
  IF obstacle IS NOT NULL THEN PERFORM pg_onecopy.refuse_early_use(obstacle); END IF;
END $$;

-- What the applier runs before a command: `ids` lists the [name, id] of the types that it makes, in order.
CREATE OR REPLACE FUNCTION pg_onecopy.expect_types(ids jsonb) RETURNS text LANGUAGE sql
RETURN set_config('onecopy.type_ids', ids::text, true);

-- In the applier. A type keeps the id that it has if the log has none, as in format 1, or if that id is taken here.
-- That is better than a replica out of service.
CREATE OR REPLACE FUNCTION pg_onecopy.take_type_ids() RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  expected jsonb := nullif(current_setting('onecopy.type_ids', true), '');
  made record;
  entry record;
  olds oid[];
  news oid[];
BEGIN
  IF expected IS NULL THEN RETURN; END IF;
  FOR made IN SELECT * FROM pg_onecopy.new_types() LOOP
    SELECT (pair ->> 1)::oid AS id, place::int INTO entry FROM jsonb_array_elements(expected) WITH ORDINALITY AS pairs (pair, place)
      WHERE pair ->> 0 = made.name ORDER BY place LIMIT 1;
    CONTINUE WHEN NOT FOUND;
    -- An extension's script may use a name again.
    expected := expected - (entry.place - 1);
    CONTINUE WHEN entry.id = made.id OR NOT pg_onecopy.is_picked(entry.id);
    IF pg_onecopy.type_exists(entry.id) THEN
      RAISE LOG 'type % has another id than on other replicas, since % is taken here: rebuild this replica', made.name, entry.id;
      CONTINUE;
    END IF;
    olds := olds || made.id;
    news := news || entry.id;
  END LOOP;
  PERFORM pg_onecopy.expect_types(expected);
  IF olds IS NOT NULL THEN PERFORM pg_onecopy.renumber_types(olds, news); END IF;
END $$;

-- Fires before on_command_end, which logs the command with the ids. The commands of an extension's script are logged as one.
CREATE OR REPLACE FUNCTION pg_onecopy.on_types_made() RETURNS event_trigger LANGUAGE plpgsql SECURITY DEFINER
SET image_settings SET by_key AS $$
DECLARE
  ids jsonb;
BEGIN
  IF TG_TAG = 'ALTER TYPE' THEN
    PERFORM pg_onecopy.admit_enum_values();
    RETURN;
  END IF;
  SELECT jsonb_agg(jsonb_build_array(name, pg_onecopy.pick_type_id(id)::bigint)) INTO ids FROM pg_onecopy.new_types();
  IF ids IS NULL THEN RETURN; END IF;
  IF pg_onecopy.recording() THEN
    UPDATE pg_onecopy.commands SET type_ids = type_ids || ids
      WHERE depth = (SELECT coalesce(min(depth) FILTER (WHERE covers), max(depth)) FROM pg_onecopy.commands);
  END IF;
  IF TG_TAG IN ('CREATE TYPE', 'CREATE DOMAIN') THEN RETURN; END IF;
  IF pg_onecopy.recording() THEN PERFORM pg_onecopy.give_type_ids(); ELSE PERFORM pg_onecopy.take_type_ids(); END IF;
END $$;

-- Fires after users' triggers: PostgreSQL tells them of a new type by its first id, and of none that has lost it.
CREATE OR REPLACE FUNCTION pg_onecopy.on_types_seen() RETURNS event_trigger LANGUAGE plpgsql SECURITY DEFINER
SET image_settings SET by_key AS $$
DECLARE
  catalog_writes bigint := pg_onecopy.catalog_writes();
  names text[] := ARRAY(SELECT typname FROM pg_onecopy.new_types() JOIN pg_type t ON t.oid = id);
BEGIN
  IF names = '{}' THEN RETURN; END IF;
  IF NOT pg_onecopy.recording() THEN
    PERFORM pg_onecopy.take_type_ids();
    RETURN;
  END IF;
  -- Such a value would go stale here, while other replicas read it from its name.
  PERFORM pg_onecopy.refuse_early_use('a regtype in ' || c.name) FROM (
      SELECT DISTINCT relation, name FROM pg_onecopy.captured
      WHERE xid = pg_current_xact_id() AND step >= currval('pg_onecopy.step') >> 32 << 32 AND relation IS NOT NULL
        AND EXISTS (SELECT FROM unnest(names) AS type_name WHERE strpos(translate(new, '"\', ''), translate(type_name, '"\', '')) > 0)) c
    WHERE 'regtype'::regtype IN (SELECT type FROM pg_onecopy.types_in(relation));
  PERFORM pg_onecopy.give_type_ids();
  PERFORM pg_onecopy.explain_writes_since(catalog_writes);
END $$;

-- As activate.sql makes the others. Triggers fire in the order of their names.
DO $$
DECLARE
  wanted record;
BEGIN
  FOR wanted IN SELECT * FROM (VALUES
      ('0_onecopy_choose_ids', 'on_types_made', $tags$'CREATE TYPE', 'CREATE DOMAIN', 'ALTER TYPE', 'CREATE TABLE', 'CREATE TABLE AS', 'SELECT INTO',
        'CREATE VIEW', 'CREATE MATERIALIZED VIEW', 'CREATE FOREIGN TABLE', 'IMPORT FOREIGN SCHEMA', 'CREATE SCHEMA', 'CREATE FUNCTION'$tags$),
      ('~0_onecopy_give_ids', 'on_types_seen', $tags$'CREATE TYPE', 'CREATE DOMAIN'$tags$)) AS t (name, function, tags)
    WHERE name NOT IN (SELECT evtname FROM pg_event_trigger)
  LOOP
    EXECUTE format('CREATE EVENT TRIGGER %1$I ON ddl_command_end WHEN TAG IN (%2$s) EXECUTE FUNCTION pg_onecopy.%3$I();
      ALTER EVENT TRIGGER %1$I DISABLE; ALTER EXTENSION plpgsql ADD EVENT TRIGGER %1$I', wanted.name, wanted.tags, wanted.function);
  END LOOP;
END $$;
