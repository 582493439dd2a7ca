-- Part of the scaffold: gives each type its id on the source, as pg_restore makes it and before any row arrives.
-- The setting onecopy.type_ids has them by name.

CREATE TABLE pg_onecopy_restoring.type_ids AS
  SELECT key AS name, value::oid AS id FROM jsonb_each_text(current_setting('onecopy.type_ids')::jsonb);
CREATE INDEX ON pg_onecopy_restoring.type_ids (name);
CREATE INDEX ON pg_onecopy_restoring.type_ids (id);

-- Types from before adoption have ids that this server's counter may be about to give out. A backend caches what it knows
-- of an id for good, so no type may have one of those even for a moment. No command takes so many ids before it has made its types.
CREATE FUNCTION pg_onecopy_restoring.avoid_type_ids() RETURNS void LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  counter oid;
  last_near oid;
BEGIN
  LOOP
    counter := pg_nextoid('pg_type', 'oid', 'pg_type_oid_index');
    last_near := (SELECT max(id) FROM pg_onecopy_restoring.type_ids WHERE id > counter AND id <= least(counter::bigint + 4096, 4294967295)::oid);
    EXIT WHEN last_near IS NULL;
    PERFORM pg_nextoid('pg_type', 'oid', 'pg_type_oid_index') FROM generate_series(counter::bigint + 1, last_near::bigint);
  END LOOP;
END $$;

CREATE FUNCTION pg_onecopy_restoring.on_start() RETURNS event_trigger LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  PERFORM pg_onecopy_restoring.avoid_type_ids();
END $$;

-- The scaffold's own tables have types, which came too early for that.
SELECT pg_onecopy_restoring.avoid_type_ids();
SELECT pg_onecopy_restoring.renumber_types(array_agg(oid), array_agg(pg_nextoid('pg_type', 'oid', 'pg_type_oid_index')))
  FROM pg_type WHERE typnamespace = 'pg_onecopy_restoring'::regnamespace;

-- Each name is tried once, since rows may have arrived by the time that a view is replaced.
CREATE FUNCTION pg_onecopy_restoring.take_type_ids() RETURNS event_trigger LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  olds oid[];
  news oid[];
BEGIN
  IF tg_tag = 'ALTER TYPE' THEN
    PERFORM pg_onecopy_restoring.admit_enum_values();
    RETURN;
  END IF;
  WITH taken AS (
    DELETE FROM pg_onecopy_restoring.type_ids wanted USING pg_onecopy_restoring.types_of_command() made
    WHERE wanted.name = made.name RETURNING made.id AS first_id, wanted.id)
  SELECT array_agg(first_id), array_agg(id) INTO olds, news FROM taken WHERE NOT pg_onecopy_restoring.type_exists(id);
  IF olds IS NOT NULL THEN PERFORM pg_onecopy_restoring.renumber_types(olds, news); END IF;
END $$;

CREATE EVENT TRIGGER onecopy_avoids_ids ON ddl_command_start EXECUTE FUNCTION pg_onecopy_restoring.on_start();
CREATE EVENT TRIGGER onecopy_ids ON ddl_command_end
  WHEN TAG IN ('CREATE TYPE', 'CREATE DOMAIN', 'ALTER TYPE', 'CREATE TABLE', 'CREATE TABLE AS', 'SELECT INTO',
    'CREATE VIEW', 'CREATE MATERIALIZED VIEW', 'CREATE FOREIGN TABLE', 'CREATE SCHEMA', 'CREATE FUNCTION')
  EXECUTE FUNCTION pg_onecopy_restoring.take_type_ids();
ALTER EVENT TRIGGER onecopy_avoids_ids ENABLE ALWAYS;
ALTER EVENT TRIGGER onecopy_ids ENABLE ALWAYS;
