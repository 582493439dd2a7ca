-- Does before certification all that PostgreSQL would leave for COMMIT, when it would be too late to fail.

-- At COMMIT, constraints stay deferred while deferred triggers run. SET CONSTRAINTS, which is our only way to
-- fire them, makes them immediate. So a trigger of ours goes first, and defers again those that were deferred.
CREATE OR REPLACE FUNCTION pg_onecopy.lead_deferred() RETURNS void LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  IF NOT pg_onecopy.from_agent() THEN PERFORM pg_onecopy.deny(); END IF;
  IF NOT current_setting('transaction_read_only')::boolean AND NOT EXISTS (SELECT FROM pg_onecopy.deferrals WHERE xid = pg_current_xact_id()) THEN
    INSERT INTO pg_onecopy.deferrals DEFAULT VALUES;
  END IF;
END $$;

-- Fires at once unless SET CONSTRAINTS ALL DEFERRED is in force, which nothing else shows.
CREATE OR REPLACE FUNCTION pg_onecopy.on_sensed() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
  PERFORM pg_catalog.set_config('onecopy.deferred', '', true);
  RETURN NULL;
END $$;

-- Notes which constraints are deferred now. PostgreSQL does not tell which were deferred by name, so `named` has
-- the lists of all such commands that may have run, or is null if those are not known.
CREATE OR REPLACE FUNCTION pg_onecopy.note_deferred(named bytea) RETURNS void LANGUAGE plpgsql SECURITY DEFINER
SET image_settings AS $$
BEGIN
  PERFORM set_config('onecopy.deferred', 'ALL', true);
  IF named IS NULL OR current_setting('transaction_read_only')::boolean OR NOT pg_onecopy.armed() THEN RETURN; END IF;
  UPDATE pg_onecopy.deferrals SET xid = xid WHERE xid = pg_current_xact_id_if_assigned();
  IF current_setting('onecopy.deferred') = 'ALL' THEN RETURN; END IF;
  PERFORM set_config('onecopy.deferred', CASE WHEN bool_and(deferred OR ours) THEN 'ALL'
      ELSE (array_agg(oid) FILTER (WHERE deferred))::text END, true)
    FROM pg_constraint, lower(convert_from(named, 'UTF8')) AS lists, LATERAL (SELECT connamespace = 'pg_onecopy'::regnamespace,
      condeferred OR (lists <> '' AND lists ~ ('(?<![\w$])' || pg_onecopy.pattern_of(lower(conname)) || '(?![\w$])'))) AS k (ours, deferred)
    WHERE condeferrable AND NOT pg_is_other_temp_schema(connamespace);
END $$;

-- A client can change the setting, so it holds object ids and never SQL.
CREATE OR REPLACE FUNCTION pg_onecopy.deferred_list() RETURNS text LANGUAGE sql STABLE
RETURN (
  SELECT coalesce(string_agg(DISTINCT format('%s.%I', connamespace::regnamespace, conname), ', '), 'ALL') FROM pg_constraint
  WHERE oid = ANY (nullif(nullif(current_setting('onecopy.deferred', true), 'ALL'), '')::oid[]));

CREATE OR REPLACE FUNCTION pg_onecopy.on_deferred() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET onecopy.inside = on AS $$
BEGIN
  IF current_setting('transaction_read_only')::boolean THEN RETURN NULL; END IF;
  DELETE FROM pg_onecopy.deferrals WHERE xid = pg_current_xact_id();
  IF current_setting('onecopy.firing', true) = 'on' THEN
    BEGIN
      EXECUTE 'SET CONSTRAINTS ' || pg_onecopy.deferred_list() || ' DEFERRED';
    -- One that cannot be deferred has the same name, or one has been dropped since the snapshot.
    EXCEPTION WHEN wrong_object_type OR undefined_object OR invalid_schema_name THEN
      SET CONSTRAINTS ALL DEFERRED;
    END;
    INSERT INTO pg_onecopy.deferrals DEFAULT VALUES;
  END IF;
  RETURN NULL;
END $$;

-- The two functions below run users' code, with the caller's rights and settings.

-- A trigger may defer more work, so this goes on until a round has touched no table.
CREATE OR REPLACE FUNCTION pg_onecopy.fire_deferred(named bytea) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  before pg_catalog.jsonb;
  after pg_catalog.jsonb := pg_onecopy.counters();
BEGIN
  PERFORM pg_catalog.set_config('onecopy.firing', 'on', true);
  LOOP
    before := after;
    PERFORM pg_onecopy.note_deferred(named);
    SET CONSTRAINTS ALL IMMEDIATE;
    after := pg_onecopy.counters();
    EXIT WHEN after OPERATOR(pg_catalog.=) before;
  END LOOP;
  PERFORM pg_catalog.set_config('onecopy.firing', 'off', true);
  SET CONSTRAINTS ALL IMMEDIATE;
END $$;

CREATE OR REPLACE FUNCTION pg_onecopy.row_writes() RETURNS numeric LANGUAGE sql
RETURN (SELECT coalesce(sum((value -> 1)::numeric), 0) FROM jsonb_each(pg_onecopy.counters()));

CREATE OR REPLACE FUNCTION pg_onecopy.cursors_to_fill() RETURNS TABLE (name text, is_scrollable boolean) LANGUAGE sql BEGIN ATOMIC
  SELECT name, is_scrollable FROM pg_cursor() WHERE is_holdable AND creation_time >= transaction_timestamp();
END;

-- COMMIT runs the rest of a held cursor's query. This does so first, and puts the cursor back.
CREATE OR REPLACE FUNCTION pg_onecopy.try_cursors() RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  held record;
  portal pg_catalog.refcursor;
  moved pg_catalog.int8;
  written pg_catalog.numeric;
BEGIN
  IF NOT EXISTS (SELECT FROM pg_onecopy.cursors_to_fill()) THEN RETURN; END IF;
  written := pg_onecopy.row_writes();
  FOR held IN SELECT * FROM pg_onecopy.cursors_to_fill() LOOP
    IF NOT held.is_scrollable THEN
      RAISE feature_not_supported USING MESSAGE = 'cannot replicate a transaction in which a function leaves a held cursor that does not scroll',
        HINT = 'Declare the cursor with SCROLL.';
    END IF;
    portal := held.name;
    MOVE FORWARD ALL IN portal;
    GET DIAGNOSTICS moved = ROW_COUNT;
    MOVE BACKWARD moved OPERATOR(pg_catalog.+) 1 IN portal;
  END LOOP;
  IF written OPERATOR(pg_catalog.<>) pg_onecopy.row_writes() THEN
    RAISE feature_not_supported USING MESSAGE = 'cannot replicate a change made while a held cursor is filled',
      HINT = 'Make the change in a statement of its own.';
  END IF;
END $$;

-- COMMIT fails if it is to empty a temporary table to which one that it does not empty refers. No catalog says
-- which it empties, so they are noted as they are made, and the command that would doom the COMMIT fails instead.
CREATE OR REPLACE FUNCTION pg_onecopy.vet_emptied(statement text, subjects oid[]) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  emptied oid[] := coalesce(nullif(current_setting('onecopy.emptied', true), ''), '{}');
  k record;
BEGIN
  IF statement ~* '\mon\s+commit\s+delete\M' THEN
    emptied := ARRAY(SELECT oid FROM pg_class WHERE oid = ANY (emptied || subjects) AND relkind IN ('r', 'p'));
    PERFORM set_config('onecopy.emptied', emptied::text, false);
  END IF;
  FOR k IN SELECT conrelid, confrelid FROM pg_constraint WHERE emptied <> '{}' AND confrelid = ANY (emptied) AND conrelid <> ALL (emptied) LOOP
    RAISE feature_not_supported USING MESSAGE = 'unsupported ON COMMIT and foreign key combination',
      DETAIL = format('Table %s refers to %s, whose rows are deleted at each commit, and its own are not.', k.conrelid::regclass, k.confrelid::regclass);
  END LOOP;
END $$;
