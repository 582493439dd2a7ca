-- PostgreSQL's own counts of what this backend has done to each table, from which the agent learns what unseen code has read.

-- By table: scans, attempted row changes, whether it is temporary, attempted deletions and pages read. They outlive
-- a rolled-back block, which locks do not, but may include earlier transactions: only a difference means anything.
-- Of `relations`, all but tables are left out.
CREATE OR REPLACE FUNCTION pg_onecopy.counters_of(relations oid[]) RETURNS jsonb LANGUAGE plpgsql AS $$
BEGIN
  IF NOT current_setting('track_counts')::boolean THEN
    PERFORM pg_onecopy.refuse('cannot tell what this statement reads while track_counts is off', 'Turn track_counts on.');
  END IF;
  RETURN (
    SELECT coalesce(jsonb_object_agg(oid, jsonb_build_array(
      pg_stat_get_xact_numscans(oid) + (SELECT coalesce(sum(pg_stat_get_xact_numscans(indexrelid)), 0) FROM pg_index WHERE indrelid = c.oid),
      pg_onecopy.rows_written(oid), relpersistence = 't', pg_stat_get_xact_tuples_deleted(oid), pg_stat_get_xact_blocks_fetched(oid))), '{}')
    FROM pg_class c WHERE oid = ANY (relations) AND oid >= 16384 AND relkind IN ('r', 'm') AND relnamespace <> 'pg_onecopy'::regnamespace
  ) || pg_onecopy.large_object_counters();
END $$;

-- Of all tables that have any. PostgreSQL cannot list those, so this asks about each: an update or a deletion reads a page.
CREATE OR REPLACE FUNCTION pg_onecopy.counters() RETURNS jsonb LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET by_key AS $$
BEGIN
  RETURN pg_onecopy.counters_of(ARRAY(
    SELECT CASE relkind WHEN 'i' THEN (SELECT indrelid FROM pg_index WHERE indexrelid = c.oid) ELSE oid END FROM pg_class c
    WHERE CASE WHEN oid < 16384 OR relnamespace = 99 THEN false
      WHEN relkind = 'i' THEN pg_stat_get_xact_numscans(oid) > 0
      WHEN relkind IN ('r', 'm') THEN pg_stat_get_xact_numscans(oid) + pg_stat_get_xact_blocks_fetched(oid) + pg_stat_get_xact_tuples_inserted(oid) > 0 END));
END $$;

-- The counters before a statement that will keep a lock on whatever it uses, and should use the tables `expected`. With null, all.
-- DDL that is under way may give the statement other code to run, and then the agent will need them all.
CREATE OR REPLACE FUNCTION pg_onecopy.baseline(expected oid[]) RETURNS jsonb LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET by_key AS $$
DECLARE
  locked oid[];
  ddl boolean;
BEGIN
  IF expected IS NULL THEN RETURN pg_onecopy.counters(); END IF;
  SELECT array_agg(relation) FILTER (WHERE pid = onecopy_pg_backend_pid()),
      bool_or(relation = 'pg_onecopy.commands'::regclass AND mode = 'RowExclusiveLock')
    INTO locked, ddl FROM pg_lock_status() WHERE relation >= 16384;
  RETURN CASE WHEN ddl THEN pg_onecopy.counters() ELSE pg_onecopy.counters_of(expected || locked) END;
END $$;
