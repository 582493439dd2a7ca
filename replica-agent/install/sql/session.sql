-- What the agent calls inside a client's backend, where it has only the client's role.
-- None of it may use a view of ours: pg_dump turns those off with restrict_nonsystem_relation_kind.

-- Whether the statement that is running came from the mailbox of `batches.sql`. An error takes that back.
CREATE OR REPLACE FUNCTION pg_onecopy.serving() RETURNS boolean LANGUAGE plpgsql AS $$
BEGIN
  RETURN EXISTS (SELECT FROM pg_onecopy.batches WHERE xid = pg_current_xact_id_if_assigned() AND serving);
END $$;

-- A client can neither send the mark through the agent nor, going round the agent, hold the pass.
CREATE OR REPLACE FUNCTION pg_onecopy.from_agent() RETURNS boolean LANGUAGE sql
RETURN starts_with(onecopy_current_query(), '/*onecopy:agent*/') AND currval('pg_onecopy.pass') IS NOT NULL OR pg_onecopy.serving();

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
  PERFORM onecopy_setval('pg_onecopy.pass', 0);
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
    PERFORM onecopy_setval('pg_onecopy.pass', pg_onecopy.transaction_pass()), onecopy_setval('pg_onecopy.budget', budget);
  END IF;
  PERFORM onecopy_setval('pg_onecopy.explained', pg_onecopy.catalog_writes()), onecopy_setval('pg_onecopy.step',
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
  PERFORM onecopy_setval('pg_onecopy.explained', -1), pg_onecopy.record_step(
    jsonb_build_object('kind', 'ddl', 'query', convert_from(statement, pg_client_encoding()), 'origin', origin::jsonb));
END $$;

-- A parallel worker's scans are counted elsewhere, so there are none until the next probe.
CREATE OR REPLACE FUNCTION pg_onecopy.stop_workers() RETURNS text LANGUAGE sql
RETURN set_config('onecopy.workers', current_setting('max_parallel_workers'), true) || set_config('max_parallel_workers', '0', true);

-- Whether this transaction may have drawn from a sequence, and not only read it.
CREATE OR REPLACE FUNCTION pg_onecopy.may_have_drawn(seq regclass) RETURNS boolean LANGUAGE plpgsql AS $$
BEGIN
  IF NOT EXISTS (SELECT FROM pg_lock_status() WHERE relation = seq AND pid = onecopy_pg_backend_pid() AND mode = 'RowExclusiveLock') THEN RETURN false; END IF;
  RETURN currval(seq) IS NOT NULL;
EXCEPTION WHEN object_not_in_prerequisite_state THEN
  RETURN false;
END $$;

-- Takes the locks of a draw, so that the next probe reports on these sequences.
CREATE OR REPLACE FUNCTION pg_onecopy.hold_sequences(sequences oid[]) RETURNS void LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  IF NOT pg_onecopy.from_agent() THEN PERFORM pg_onecopy.deny(); END IF;
  PERFORM pg_sequence_last_value(seqrelid) FROM pg_sequence WHERE seqrelid = ANY (sequences);
END $$;

-- What the transaction has touched so far, as JSON. `expected` is as for `baseline`.
CREATE OR REPLACE FUNCTION pg_onecopy.probe(expected oid[]) RETURNS bytea LANGUAGE plpgsql SECURITY DEFINER
SET image_settings SET by_key AS $$
DECLARE
  writing boolean;
  workers text := nullif(current_setting('onecopy.workers', true), '');
  serial boolean := current_setting('max_parallel_workers') = '0';
  captured jsonb := '{}';
  sequences jsonb := '{}';
  locked oid[];
  altered oid[];
  selected oid[];
  drawn oid[];
  edits_catalog boolean;
  s pg_onecopy.sequence_states;
  last_value bigint;
  is_called boolean;
BEGIN
  IF NOT pg_onecopy.from_agent() THEN PERFORM pg_onecopy.deny(); END IF;
  IF workers IS NOT NULL THEN
    PERFORM set_config('onecopy.workers', '', true), CASE WHEN serial THEN set_config('max_parallel_workers', workers, true) END;
  END IF;
  writing := pg_onecopy.armed() AND pg_current_xact_id_if_assigned() IS NOT NULL;
  SELECT coalesce(array_agg(oid) FILTER (WHERE oid >= 16384), '{}'), coalesce(array_agg(oid) FILTER (WHERE l.altered AND oid >= 16384), '{}'),
      coalesce(array_agg(oid) FILTER (WHERE l.altered AND l.selected), '{}'), array_agg(oid) FILTER (WHERE NOT (l.altered OR l.selected)),
      bool_or(oid < 16384)
    INTO locked, altered, selected, drawn, edits_catalog FROM pg_onecopy.locked() l;
  IF writing THEN
    PERFORM pg_onecopy.account_for_catalogs();
    IF altered <> '{}' AND currval('pg_onecopy.explained') <> -1 THEN
      PERFORM pg_onecopy.record_restarts()
        WHERE EXISTS (SELECT FROM pg_onecopy.sequence_states WHERE sequence = ANY (altered) AND filenode <> pg_relation_filenode(sequence));
    END IF;
    -- Rows captured in this statement, by table; under 0, the steps that bear on the schema, and under 1 the others.
    SELECT coalesce(jsonb_object_agg(relation, rows), '{}') INTO captured FROM (
      SELECT coalesce(relation, CASE WHEN new::jsonb ->> 'kind' = 'setval' THEN 1 ELSE 0 END::oid),
        sum(CASE WHEN starts_with(old, '*') THEN substr(old, 2)::int ELSE 1 END) FROM pg_onecopy.captured
      WHERE xid = pg_current_xact_id() AND step >= (SELECT currval('pg_onecopy.step') >> 32 << 32)
        AND CASE WHEN relation IS NULL THEN NOT new::jsonb @> '{"temporary": true}' ELSE true END
      GROUP BY 1) AS counted (relation, rows);
    -- We edit these two ourselves, but only after DDL or TRUNCATE.
    IF edits_catalog THEN
      PERFORM pg_onecopy.refuse('cannot replicate a change to the system catalogs made in this way', 'Use the DDL that makes this change.')
        WHERE NOT EXISTS (SELECT FROM pg_onecopy.captured WHERE xid = pg_current_xact_id() AND relation IS NULL);
    END IF;
  END IF;
  FOR s IN SELECT * FROM pg_onecopy.sequence_states WHERE sequence = ANY (locked) LOOP
    -- Our own table is as old as the snapshot, and a sequence with another file may have changed hands since.
    CONTINUE WHEN s.barred AND s.filenode = pg_relation_filenode(s.sequence);
    IF s.owner IS NULL AND pg_onecopy.armed() AND s.cycles THEN
      PERFORM pg_onecopy.keep_to_share(s);
    END IF;
    -- This is far quicker than a peek, and takes only the lock that a draw has taken already.
    last_value := CASE WHEN s.sequence = ANY (drawn) THEN pg_sequence_last_value(s.sequence) END;
    is_called := true;
    IF last_value IS NULL THEN SELECT * INTO last_value, is_called FROM pg_onecopy.peek_sequence(s.sequence); END IF;
    IF is_called AND s.filenode <> pg_relation_filenode(s.sequence) THEN
      CONTINUE WHEN last_value = (SELECT CASE WHEN s.declared > 0 THEN seqmax ELSE seqmin END FROM pg_sequence WHERE seqrelid = s.sequence);
    END IF;
    sequences := sequences || jsonb_build_object(s.sequence, jsonb_build_object('called', is_called, 'ascending', s.declared > 0,
      'drawn', CASE WHEN pg_onecopy.armed() THEN true ELSE pg_onecopy.may_have_drawn(s.sequence) END,
      'last', (last_value::numeric - CASE WHEN is_called THEN 0 ELSE s.declared END)::text,
      'next', (last_value::numeric + CASE WHEN is_called THEN s.stride ELSE 0 END)::text));
  END LOOP;
  RETURN convert_to(jsonb_build_object(
    'counters', CASE WHEN expected IS NULL THEN pg_onecopy.counters() ELSE pg_onecopy.counters_of(expected || locked) END,
    'captured', captured, 'sequences', sequences, 'serial', serial, 'armed', pg_onecopy.armed(),
    'fills', CASE WHEN sequences = '{}' THEN false ELSE EXISTS (SELECT FROM pg_cursor() WHERE is_holdable AND creation_time >= transaction_timestamp()) END,
    'locked', locked::bigint[], 'altered', altered::bigint[], 'selected', selected::bigint[], 'largeObjects', pg_onecopy.take_large_objects(),
    'names', (SELECT coalesce(jsonb_object_agg(oid, name), '{}') FROM pg_onecopy.replicated() WHERE oid = ANY (locked))
  )::text, 'UTF8');
END $$;

-- The last statement tried more changes to a table than the trigger captured. Usually they were rolled back, but an
-- extension's compiled code may have written to its own table past the triggers. `rewritten` changes are the agent's.
CREATE OR REPLACE FUNCTION pg_onecopy.vet_capture(written oid, deletions bigint, rewritten bigint) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET image_settings AS $$
DECLARE
  unknown bigint;
BEGIN
  IF NOT pg_onecopy.from_agent() THEN PERFORM pg_onecopy.deny(); END IF;
  IF NOT pg_onecopy.in_extension(written) OR pg_onecopy.mine((SELECT xmin FROM pg_class WHERE oid = written))
    OR EXISTS (SELECT FROM pg_extension WHERE pg_onecopy.mine(xmin)) THEN
    RETURN;
  END IF;
  EXECUTE format('SELECT count(*) FROM ONLY %s t WHERE pg_onecopy.mine(t.xmin) AND %s NOT IN
      (SELECT new FROM pg_onecopy.captured WHERE xid = pg_current_xact_id() AND relation = $1 AND new IS NOT NULL)',
    written::regclass, pg_onecopy.image_sql(written, false)) INTO unknown USING written;
  IF unknown > rewritten OR deletions > (SELECT count(*) FROM pg_onecopy.captured
      WHERE xid = pg_current_xact_id() AND step >= currval('pg_onecopy.step') >> 32 << 32 AND relation = written AND new IS NULL) THEN
    PERFORM pg_onecopy.refuse(format('cannot replicate a change that an extension makes to %s without firing triggers', written::regclass),
      'Change the table with INSERT, UPDATE or DELETE, or do this work outside the database.');
  END IF;
END $$;

-- Hands over the captured changes, in order. They are bytes, so that the client's encoding cannot touch them.
-- It ends recording: from here to the commit, any change is refused.
CREATE OR REPLACE FUNCTION pg_onecopy.drain() RETURNS TABLE (relation oid, name bytea, old bytea, new bytea)
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET onecopy.inside = on
SET enable_seqscan = off SET jit = off SET enable_sort = off AS $$
BEGIN
  IF NOT pg_onecopy.from_agent() THEN PERFORM pg_onecopy.deny(); END IF;
  IF pg_onecopy.armed() THEN PERFORM onecopy_setval('pg_onecopy.pass', 0); END IF;
  RETURN QUERY SELECT c.relation, convert_to(c.name, 'UTF8'), convert_to(c.old, 'UTF8'), convert_to(c.new, 'UTF8')
    FROM pg_onecopy.captured c WHERE xid = pg_current_xact_id_if_assigned() ORDER BY step;
  IF NOT FOUND THEN RETURN; END IF;
  -- A transaction that has turned read-only since cannot be sealed either, and is applied as a refresh.
  IF NOT current_setting('transaction_read_only')::boolean THEN
    DELETE FROM pg_onecopy.captured WHERE xid = pg_current_xact_id();
  END IF;
END $$;

-- Records the version that the transaction is about to commit as. Without one, it must have changed nothing.
-- Every commit calls it, and a SET clause would cost as much as its work. So each name in it has its schema.
CREATE OR REPLACE FUNCTION pg_onecopy.seal(version bigint) RETURNS void LANGUAGE plpgsql SECURITY DEFINER AS $$
DECLARE
  ignored pg_catalog.text;
BEGIN
  IF NOT (version IS NOT NULL AND pg_catalog.starts_with(pg_catalog.onecopy_current_query(), '/*onecopy:agent*/')
      AND pg_catalog.currval('pg_onecopy.pass') IS NOT NULL) THEN
    PERFORM pg_onecopy.vet_seal(version);
    IF version IS NULL THEN RETURN; END IF;
  END IF;
  INSERT INTO pg_onecopy.applied VALUES (version);
  -- The certifier's log is the durable copy.
  ignored := pg_catalog.set_config('synchronous_commit', 'off', true);
END $$;

CREATE OR REPLACE FUNCTION pg_onecopy.vet_seal(version bigint) RETURNS void LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  IF NOT pg_onecopy.from_agent() THEN PERFORM pg_onecopy.deny(); END IF;
  IF version IS NOT NULL THEN RETURN; END IF;
  -- Steps alone may be left: of DDL on temporary objects, and calls of setval that a read-only transaction could not delete.
  IF EXISTS (SELECT FROM pg_onecopy.drain() WHERE CASE WHEN relation IS NOT NULL THEN true
      WHEN convert_from(new, 'UTF8')::jsonb ->> 'kind' = 'setval' THEN NOT current_setting('transaction_read_only')::boolean
      ELSE convert_from(new, 'UTF8')::jsonb -> 'skip' IS NULL END) THEN
    RAISE 'a change was captured and not collected';
  END IF;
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
  hashes := coalesce(hashes, '');
  -- Whatever else an index's functions did must not be left for the commit.
  RAISE SQLSTATE 'OC002';
EXCEPTION WHEN others THEN
  RETURN hashes;
END $$;

-- Names in a body of this form are resolved now, and not under the caller's search_path.
CREATE OR REPLACE FUNCTION pg_onecopy.session() RETURNS TABLE
  (role name, "searchPath" name[], "tempNames" name[], "hasTemporaryCode" boolean, prepares jsonb[], channels text[],
   "holdsCursors" boolean, "hasPass" boolean)
LANGUAGE sql STABLE BEGIN ATOMIC SELECT
  current_user,
  ARRAY(SELECT name FROM unnest(current_schemas(true)) AS name WHERE name !~ '^pg_temp'),
  CASE WHEN pg_my_temp_schema() = 0 THEN '{}' ELSE ARRAY(
    SELECT relname FROM pg_class WHERE relnamespace = pg_my_temp_schema()
    UNION SELECT typname FROM pg_type WHERE typnamespace = pg_my_temp_schema()
    UNION SELECT proname FROM pg_proc WHERE pronamespace = pg_my_temp_schema()) END,
  pg_my_temp_schema() <> 0 AND EXISTS (SELECT FROM pg_depend
    WHERE (refclassid, refobjid, classid) = ('pg_namespace'::regclass, pg_my_temp_schema(), 'pg_proc'::regclass)),
  ARRAY(SELECT jsonb_build_object('name', name, 'sql', statement, 'types', parameter_types::oid[]::bigint[])
        FROM pg_prepared_statement() WHERE from_sql ORDER BY prepare_time),
  ARRAY(SELECT pg_listening_channels()),
  EXISTS (SELECT FROM pg_cursors WHERE is_holdable),
  pg_onecopy.held_pass() IS NOT NULL;
END;

CREATE OR REPLACE FUNCTION pg_onecopy.advisory_locks() RETURNS TABLE (key text, shared boolean) LANGUAGE sql BEGIN ATOMIC
  SELECT concat_ws(' ', classid, objid, objsubid) AS key, mode = 'ShareLock' AS shared
  FROM pg_lock_status() WHERE locktype = 'advisory' AND pid = onecopy_pg_backend_pid() AND granted;
END;

CREATE OR REPLACE FUNCTION pg_onecopy.changed_settings() RETURNS jsonb LANGUAGE sql
RETURN (SELECT jsonb_object_agg(lower(name), current_setting(name)) FROM pg_show_all_settings() WHERE source = 'session');

-- The state of the session, as JSON: the named settings, and with `discover` all others that were set.
CREATE OR REPLACE FUNCTION pg_onecopy.session_state(names text[], discover boolean) RETURNS bytea LANGUAGE plpgsql AS $$
BEGIN
  RETURN pg_catalog.convert_to(pg_catalog.concat(pg_catalog.jsonb_build_array(
    (SELECT pg_catalog.to_jsonb(s.*) FROM pg_onecopy.session() s),
    (SELECT pg_catalog.jsonb_object_agg(name, pg_catalog.current_setting(name, true)) FROM pg_catalog.unnest(names) AS name),
    CASE WHEN discover THEN pg_onecopy.changed_settings() END)), 'UTF8');
END $$;
