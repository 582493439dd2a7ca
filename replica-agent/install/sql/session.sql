-- What the agent calls inside a client's backend, where it has only the client's role.
-- None of it may use a view of ours: pg_dump turns those off with restrict_nonsystem_relation_kind.

-- A client can neither send the mark through the agent nor, going round the agent, hold the pass.
CREATE OR REPLACE FUNCTION pg_onecopy.from_agent() RETURNS boolean LANGUAGE sql
RETURN starts_with(current_query(), '/*onecopy:agent*/') AND currval('pg_onecopy.pass') IS NOT NULL;

CREATE OR REPLACE FUNCTION pg_onecopy.deny() RETURNS void LANGUAGE plpgsql AS $$
BEGIN
  RAISE insufficient_privilege USING MESSAGE = 'only the onecopy agent may call this function';
END $$;

-- The version inside the caller's snapshot.
CREATE OR REPLACE FUNCTION pg_onecopy.version() RETURNS bigint LANGUAGE plpgsql STABLE SECURITY DEFINER
SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  RETURN (SELECT max(version) FROM pg_onecopy.applied);
END $$;

-- Hands the backend its pass. A server that restarted unnoticed may have lost commits, and is refused.
CREATE OR REPLACE FUNCTION pg_onecopy.enter(secret text, applied bigint) RETURNS void LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  IF NOT EXISTS (SELECT FROM pg_onecopy.node WHERE secret_hash = sha256(convert_to(secret, 'UTF8'))) THEN
    PERFORM pg_onecopy.deny();
  END IF;
  IF pg_onecopy.version() < applied THEN
    RAISE cannot_connect_now USING MESSAGE = 'the replica has lost commits and must catch up';
  END IF;
  PERFORM setval('pg_onecopy.pass', 0);
END $$;

-- Lets the capture triggers record the next statement. The agent is then bound to call drain.
CREATE OR REPLACE FUNCTION pg_onecopy.arm(budget bigint) RETURNS void LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET jit = off AS $$
BEGIN
  IF NOT pg_onecopy.from_agent() THEN PERFORM pg_onecopy.deny(); END IF;
  IF current_setting('transaction_read_only')::boolean THEN RETURN; END IF;
  IF current_setting('event_triggers', true) = 'off' THEN
    PERFORM pg_onecopy.refuse('cannot replicate while event_triggers is off', 'Disable your own event triggers by name.');
  END IF;
  IF currval('pg_onecopy.pass') <> pg_onecopy.transaction_pass() THEN
    PERFORM setval('pg_onecopy.pass', pg_onecopy.transaction_pass()), setval('pg_onecopy.budget', budget);
  END IF;
  PERFORM setval('pg_onecopy.explained', pg_onecopy.catalog_writes()), setval('pg_onecopy.step',
    ((SELECT coalesce(max(step), 0) FROM pg_onecopy.captured WHERE xid = pg_current_xact_id_if_assigned()) >> 32) + 1 << 32);
END $$;

CREATE OR REPLACE FUNCTION pg_onecopy.armed() RETURNS boolean LANGUAGE sql
RETURN currval('pg_onecopy.pass') = pg_onecopy.transaction_pass() AND NOT current_setting('transaction_read_only')::boolean;

-- While a portal runs, current_query() is the text that it was opened with, and a function may open one.
CREATE OR REPLACE FUNCTION pg_onecopy.vet_portal(portal bytea) RETURNS void LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  IF EXISTS (SELECT FROM pg_cursors WHERE name = convert_from(portal, pg_client_encoding()) AND starts_with(statement, '/*onecopy:')) THEN
    RAISE object_not_in_prerequisite_state USING MESSAGE = 'the portal cannot be run';
  END IF;
END $$;

-- Logs the next statement by its text, for the few that change the schema and fire no event trigger.
CREATE OR REPLACE FUNCTION pg_onecopy.announce(statement bytea, origin text) RETURNS void LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  IF NOT pg_onecopy.from_agent() THEN PERFORM pg_onecopy.deny(); END IF;
  IF NOT pg_onecopy.armed() THEN RETURN; END IF;
  PERFORM setval('pg_onecopy.explained', -1), pg_onecopy.record_step(
    jsonb_build_object('kind', 'ddl', 'query', convert_from(statement, pg_client_encoding()), 'origin', origin::jsonb));
END $$;

-- Scans and attempted row changes by table. They outlive a rolled-back block, which locks do not,
-- but may include earlier transactions: only the difference between two readings means anything.
CREATE OR REPLACE FUNCTION pg_onecopy.counters() RETURNS jsonb LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  IF NOT current_setting('track_counts')::boolean THEN
    PERFORM pg_onecopy.refuse('cannot tell what this statement reads while track_counts is off', 'Turn track_counts on.');
  END IF;
  RETURN (
    SELECT coalesce(jsonb_object_agg(relation, jsonb_build_array(scans, writes, temporary)), '{}') FROM (
      SELECT coalesce((SELECT indrelid FROM pg_index WHERE indexrelid = c.oid), c.oid), sum(scans), sum(writes), bool_or(temporary)
      FROM (SELECT oid, pg_stat_get_xact_numscans(oid) AS scans, pg_onecopy.rows_written(oid) AS writes, relpersistence = 't' AS temporary
            FROM pg_class WHERE oid >= 16384 AND relkind IN ('r', 'm', 'i') OFFSET 0) c
      WHERE scans + writes > 0 GROUP BY 1) AS counted (relation, scans, writes, temporary));
END $$;

-- What the transaction has touched so far, as JSON. Moves a sequence that was set back to our share.
CREATE OR REPLACE FUNCTION pg_onecopy.probe() RETURNS bytea LANGUAGE plpgsql SECURITY DEFINER
SET image_settings SET enable_seqscan = off SET jit = off AS $$
DECLARE
  armed boolean;
  captured jsonb := '{}';
  sequences jsonb := '{}';
  locked oid[];
  altered oid[];
  seq oid;
  s record;
BEGIN
  IF NOT pg_onecopy.from_agent() THEN PERFORM pg_onecopy.deny(); END IF;
  armed := pg_onecopy.armed();
  SELECT coalesce(array_agg(oid), '{}'), coalesce(array_agg(oid) FILTER (WHERE l.altered), '{}') INTO locked, altered
    FROM pg_onecopy.locked() l;
  IF armed AND pg_current_xact_id_if_assigned() IS NOT NULL THEN
    PERFORM pg_onecopy.account_for_catalogs();
    -- Rows captured in this statement, by table; under 0, the steps that bear on the schema.
    SELECT coalesce(jsonb_object_agg(relation, rows), '{}') INTO captured FROM (
      SELECT coalesce(relation, 0), count(*) FROM pg_onecopy.captured
      WHERE xid = pg_current_xact_id() AND step >= currval('pg_onecopy.step') >> 32 << 32
        AND CASE WHEN relation IS NULL THEN NOT new::jsonb @> '{"temporary": true}' ELSE true END
      GROUP BY 1) AS counted (relation, rows);
  END IF;
  FOR seq IN SELECT sequence FROM pg_onecopy.strides WHERE sequence = ANY (locked) AND armed LOOP
    s := pg_onecopy.sequence_state(seq);
    IF NOT s.own THEN PERFORM pg_onecopy.take_values(seq, s.last, false); END IF;
    sequences := sequences || jsonb_build_object(seq, jsonb_build_object(
      'last', s.last::text, 'called', s.called, 'strayed', NOT s.own, 'untouched', s.untouched, 'ascending', s.stride > 0,
      'next', (CASE WHEN s.own THEN s.next ELSE (pg_onecopy.sequence_state(seq)).next END)::text));
  END LOOP;
  RETURN convert_to(jsonb_build_object(
    'counters', pg_onecopy.counters(), 'captured', captured, 'sequences', sequences,
    'locked', locked::bigint[], 'altered', altered::bigint[],
    'names', (SELECT coalesce(jsonb_object_agg(oid, pg_onecopy.name_of(oid)), '{}') FROM pg_onecopy.replicated() WHERE oid = ANY (locked))
  )::text, 'UTF8');
END $$;

-- Hands over the captured changes, in order. They are bytes, so that the client's encoding cannot touch them.
-- It ends recording: from here to the commit, any change is refused.
CREATE OR REPLACE FUNCTION pg_onecopy.drain() RETURNS TABLE (relation oid, name bytea, old bytea, new bytea)
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET jit = off SET enable_sort = off AS $$
BEGIN
  IF NOT pg_onecopy.from_agent() THEN PERFORM pg_onecopy.deny(); END IF;
  IF pg_onecopy.armed() THEN PERFORM setval('pg_onecopy.pass', 0); END IF;
  RETURN QUERY SELECT c.relation, convert_to(c.name, 'UTF8'), convert_to(c.old, 'UTF8'), convert_to(c.new, 'UTF8')
    FROM pg_onecopy.captured c WHERE xid = pg_current_xact_id_if_assigned() ORDER BY step;
  IF NOT FOUND THEN RETURN; END IF;
  -- A transaction that has turned read-only since cannot be sealed either, and is applied as a refresh.
  IF NOT current_setting('transaction_read_only')::boolean THEN
    DELETE FROM pg_onecopy.captured WHERE xid = pg_current_xact_id();
  END IF;
END $$;

-- Records the version that the transaction is about to commit as. Without one, it must have changed nothing.
CREATE OR REPLACE FUNCTION pg_onecopy.seal(version bigint) RETURNS void LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  ignored text;
BEGIN
  IF NOT pg_onecopy.from_agent() THEN PERFORM pg_onecopy.deny(); END IF;
  IF version IS NULL THEN
    -- Steps alone may be left, of DDL on temporary objects.
    IF EXISTS (SELECT FROM pg_onecopy.drain() WHERE relation IS NOT NULL OR convert_from(new, 'UTF8')::jsonb -> 'skip' IS NULL) THEN
      RAISE 'a change was captured and not collected'; END IF;
    RETURN;
  END IF;
  INSERT INTO pg_onecopy.applied VALUES (version);
  -- The certifier's log is the durable copy.
  ignored := set_config('synchronous_commit', 'off', true);
END $$;

-- The functions below have the caller's rights. They take bytes for the sake of other client encodings.

CREATE OR REPLACE FUNCTION pg_onecopy.run(statement bytea) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
  EXECUTE pg_catalog.convert_from(statement, 'UTF8');
END $$;

-- Runs a query for the hashes of unique keys. Null when the role may not compute them.
CREATE OR REPLACE FUNCTION pg_onecopy.hash_keys(query bytea) RETURNS text LANGUAGE plpgsql
SET image_settings SET standard_conforming_strings = on SET array_nulls = on AS $$
DECLARE
  hashes text;
BEGIN
  EXECUTE convert_from(query, 'UTF8') INTO hashes;
  RETURN coalesce(hashes, '');
EXCEPTION WHEN others THEN
  RETURN NULL;
END $$;

-- Names in a body of this form are resolved now, and not under the caller's search_path.
CREATE OR REPLACE FUNCTION pg_onecopy.session() RETURNS TABLE
  (role name, "searchPath" name[], "tempNames" name[], prepares jsonb[], channels text[], "holdsCursors" boolean, "hasPass" boolean)
LANGUAGE sql STABLE BEGIN ATOMIC SELECT
  current_user,
  ARRAY(SELECT name FROM unnest(current_schemas(true)) AS name WHERE name !~ '^pg_temp'),
  CASE WHEN pg_my_temp_schema() = 0 THEN '{}' ELSE ARRAY(
    SELECT relname FROM pg_class WHERE relnamespace = pg_my_temp_schema()
    UNION SELECT typname FROM pg_type WHERE typnamespace = pg_my_temp_schema()
    UNION SELECT proname FROM pg_proc WHERE pronamespace = pg_my_temp_schema()) END,
  ARRAY(SELECT jsonb_build_object('name', name, 'sql', statement, 'types', parameter_types::oid[]::bigint[])
        FROM pg_prepared_statements WHERE from_sql ORDER BY prepare_time),
  ARRAY(SELECT pg_listening_channels()),
  EXISTS (SELECT FROM pg_cursors WHERE is_holdable),
  pg_onecopy.held_pass() IS NOT NULL;
END;

CREATE OR REPLACE FUNCTION pg_onecopy.advisory_locks() RETURNS TABLE (key text, shared boolean) LANGUAGE sql BEGIN ATOMIC
  SELECT concat_ws(' ', classid, objid, objsubid) AS key, mode = 'ShareLock' AS shared
  FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid() AND granted;
END;

CREATE OR REPLACE FUNCTION pg_onecopy.changed_settings() RETURNS jsonb LANGUAGE sql
RETURN (SELECT jsonb_object_agg(lower(name), current_setting(name)) FROM pg_settings WHERE source = 'session');

-- The state of the session, as JSON: the named settings, and with `discover` all others that were set.
CREATE OR REPLACE FUNCTION pg_onecopy.session_state(names text[], discover boolean) RETURNS bytea LANGUAGE plpgsql AS $$
BEGIN
  RETURN pg_catalog.convert_to(pg_catalog.concat(pg_catalog.jsonb_build_array(
    (SELECT pg_catalog.to_jsonb(s.*) FROM pg_onecopy.session() s),
    (SELECT pg_catalog.jsonb_object_agg(name, pg_catalog.current_setting(name, true)) FROM pg_catalog.unnest(names) AS name),
    CASE WHEN discover THEN pg_onecopy.changed_settings() END)), 'UTF8');
END $$;
