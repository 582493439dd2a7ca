-- COMMIT and ROLLBACK inside a procedure. Each transaction of such a call is a batch. The agent can send no statement to a
-- backend that is in the middle of a CALL, so the backend stops, speaks in INFO messages, and runs what the agent
-- leaves in a file, its mailbox. A table would not do: a batch's snapshot is older than what the agent has to say.

CREATE OR REPLACE FUNCTION pg_onecopy.mailbox(slot int) RETURNS text LANGUAGE sql STABLE
RETURN format('%s/pg_stat_tmp/onecopy-call.%s', current_setting('data_directory'), slot);

-- A letter is one line: the backend that it is for, the call's secret, a serial number and the orders.
CREATE OR REPLACE FUNCTION pg_onecopy.post(slot int, letter text) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
  EXECUTE format('COPY (SELECT %L) TO %L', letter, pg_onecopy.mailbox(slot));
END $$;

-- Null while it is being written.
CREATE OR REPLACE FUNCTION pg_onecopy.letter(slot int) RETURNS text[] LANGUAGE plpgsql AS $$
DECLARE
  line text := pg_read_file(pg_onecopy.mailbox(slot));
BEGIN
  RETURN CASE WHEN right(line, 1) = chr(10) THEN string_to_array(left(line, -1), ' ') END;
END $$;

-- Tells the agent where the call has got to, and runs its statements until it says to go on. Returns its last word.
CREATE OR REPLACE FUNCTION pg_onecopy.serve(slot int, request text) RETURNS text LANGUAGE plpgsql
SET standard_conforming_strings = on SET log_min_messages = warning SET jit = off AS $$
DECLARE
  letter text[] := pg_onecopy.letter(slot);
  secret text := letter[2];
  serial text;
  orders jsonb;
  polls int;
  answer bytea;
BEGIN
  IF letter[1] IS DISTINCT FROM onecopy_pg_backend_pid()::text THEN PERFORM pg_onecopy.deny(); END IF;
  RAISE INFO '% %', secret, request;
  LOOP
    serial := letter[3];
    polls := 0;
    LOOP
      polls := polls + 1;
      PERFORM pg_sleep(least(1 + polls / 50, 20) / 1000.0);
      letter := pg_onecopy.letter(slot);
      EXIT WHEN letter[3] <> serial;
      -- Only by writing to its socket does a backend notice that the agent has gone.
      IF polls % 50 = 0 THEN RAISE INFO '% waiting', secret; END IF;
    END LOOP;
    IF letter[2] <> secret THEN PERFORM pg_onecopy.deny(); END IF;
    orders := convert_from(decode(letter[4], 'base64'), 'UTF8');
    FOR place IN 0 .. jsonb_array_length(orders -> 'queries') - 1 LOOP
      FOR answer IN EXECUTE format('SELECT record_send(t.*) FROM (%s) t', orders -> 'queries' ->> place) LOOP
        RAISE INFO '% row % %', secret, place, encode(answer, 'hex');
      END LOOP;
    END LOOP;
    IF orders ? 'leave' THEN RETURN orders ->> 'leave'; END IF;
    RAISE INFO '% done', secret;
  END LOOP;
END $$;

-- Anyone may call the next four. Each refuses a transaction that has an id, and a batch has one before the client's code runs.

CREATE OR REPLACE FUNCTION pg_onecopy.arm_batch(slot int) RETURNS void LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET onecopy.inside = on AS $$
BEGIN
  IF pg_current_xact_id_if_assigned() IS NOT NULL THEN PERFORM pg_onecopy.deny(); END IF;
  INSERT INTO pg_onecopy.batches (slot, serving) VALUES (slot, true);
  PERFORM pg_onecopy.serve(slot, 'begun');
  UPDATE pg_onecopy.batches SET serving = false WHERE xid = pg_current_xact_id();
END $$;

-- A CALL may commit only if nothing was executed before it in its transaction. So this runs when it is planned.
CREATE OR REPLACE FUNCTION pg_onecopy.first_batch(slot int) RETURNS boolean LANGUAGE plpgsql IMMUTABLE AS $$
BEGIN
  PERFORM pg_onecopy.arm_batch(slot);
  RETURN true;
END $$;

-- Returns whether the next batch takes a snapshot for each statement.
CREATE OR REPLACE FUNCTION pg_onecopy.await_batch(slot int, chained boolean, sleeps boolean) RETURNS boolean
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  IF pg_current_xact_id_if_assigned() IS NOT NULL THEN PERFORM pg_onecopy.deny(); END IF;
  RETURN pg_onecopy.serve(slot, 'ended ' || jsonb_build_object('chained', chained, 'sleeps', sleeps,
    'isolation', current_setting('transaction_isolation'), 'readOnly', current_setting('transaction_read_only')::boolean)::text);
END $$;

-- Follows each COMMIT and ROLLBACK. The wait has a transaction of its own, so that the batch's snapshot comes after it.
CREATE OR REPLACE PROCEDURE pg_onecopy.next_batch(slot int, chained boolean, sleeps boolean) LANGUAGE plpgsql AS $$
BEGIN
  IF pg_onecopy.await_batch(slot, chained, sleeps) THEN
    COMMIT;
    SET TRANSACTION ISOLATION LEVEL READ COMMITTED, READ WRITE;
  ELSE
    COMMIT;
    SET TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ WRITE;
  END IF;
  PERFORM pg_onecopy.arm_batch(slot);
END $$;

-- Refuses what the end of a batch could not cope with. A cursor bears the time of the CALL, and not of its batch.
CREATE OR REPLACE FUNCTION pg_onecopy.vet_batch(cursors_since timestamptz) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
  IF current_setting('transaction_read_only')::boolean THEN
    PERFORM pg_onecopy.refuse('cannot replicate a procedure that commits, and turns read-only in the middle of a transaction',
      'Put SET TRANSACTION directly after COMMIT or ROLLBACK.');
  END IF;
  IF EXISTS (SELECT FROM pg_cursor() WHERE is_holdable AND creation_time >= cursors_since) THEN
    PERFORM pg_onecopy.refuse('cannot replicate a procedure that commits, and leaves a cursor WITH HOLD open',
      'Loop over the query with FOR, which may commit.');
  END IF;
END $$;

-- The deferred trigger that no batch can commit without.
CREATE OR REPLACE FUNCTION pg_onecopy.on_batch_end() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET onecopy.inside = on SET lc_messages = 'C' AS $$
DECLARE
  batch pg_onecopy.batches;
  context text;
  counters jsonb;
BEGIN
  SELECT * INTO batch FROM pg_onecopy.batches WHERE xid = pg_current_xact_id();
  IF NOT FOUND THEN RETURN NULL; END IF;
  GET DIAGNOSTICS context = PG_CONTEXT;
  context := split_part(context, chr(10), 2);
  -- SET CONSTRAINTS fires it too, and is an SQL statement. COMMIT is one of PL/pgSQL's own.
  IF context ^@ 'PL/pgSQL function ' THEN
    PERFORM pg_onecopy.vet_batch(batch.called_at);
    counters := pg_onecopy.counters();
  ELSIF context = '' THEN
    PERFORM pg_onecopy.deny();
  END IF;
  -- It goes to the end of the queue until the other deferred triggers have left nothing more to do.
  IF (counters = batch.counters) IS NOT TRUE THEN
    SET CONSTRAINTS pg_onecopy.ends_batch DEFERRED;
    batch.counters := counters;
    UPDATE pg_onecopy.batches SET counters = batch.counters WHERE xid = batch.xid;
    RETURN NULL;
  END IF;
  UPDATE pg_onecopy.batches SET serving = true WHERE xid = batch.xid;
  PERFORM pg_onecopy.serve(batch.slot, 'committing');
  DELETE FROM pg_onecopy.batches WHERE xid = batch.xid;
  RETURN NULL;
END $$;

-- The call has returned, and the agent commits its last batch like any other transaction.
CREATE OR REPLACE FUNCTION pg_onecopy.end_call() RETURNS void LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET onecopy.inside = on AS $$
BEGIN
  IF NOT pg_onecopy.from_agent() THEN PERFORM pg_onecopy.deny(); END IF;
  PERFORM pg_onecopy.vet_batch(called_at) FROM pg_onecopy.batches WHERE xid = pg_current_xact_id();
  DELETE FROM pg_onecopy.batches WHERE xid = pg_current_xact_id();
  IF NOT FOUND THEN RAISE 'a call ended in a transaction that the agent had not seen begin'; END IF;
END $$;

-- What comes from the mailbox runs as the agent, and an index's functions must run as the client.
CREATE OR REPLACE FUNCTION pg_onecopy.hash_batch_keys(query bytea) RETURNS text LANGUAGE plpgsql AS $$
DECLARE
  client name := coalesce(nullif(current_setting('role'), 'none'), session_user);
  hashes text;
BEGIN
  UPDATE pg_onecopy.batches SET serving = false WHERE xid = pg_current_xact_id();
  PERFORM pg_onecopy.mute_event_triggers(), pg_onecopy.make_definer(quote_ident(client)::regrole,
    $run$ LANGUAGE sql BEGIN ATOMIC SELECT pg_onecopy.hash_keys(decode($1, 'hex')); END $run$);
  hashes := (SELECT pg_temp.onecopy_run(encode(query, 'hex'), NULL::text, NULL::text));
  RAISE SQLSTATE 'OC002';
EXCEPTION WHEN SQLSTATE 'OC002' THEN
  RETURN hashes;
END $$;

-- The procedures that a CALL of this name chooses from, for the caller. Only a `plain` one can commit.
CREATE OR REPLACE FUNCTION pg_onecopy.procedures(called text)
RETURNS TABLE (oid bigint, stamp text, name name, arguments text[], source text, plain boolean) LANGUAGE sql STABLE BEGIN ATOMIC
  SELECT p.oid::bigint AS oid, concat(p.oid, ':', p.xmin) AS stamp, proname AS name, coalesce(proargnames, '{}') AS arguments, prosrc AS source,
    lanname = 'plpgsql' AND NOT prosecdef AND proconfig IS NULL AS plain
  FROM parse_ident(called) AS parts, pg_proc p JOIN pg_language l ON l.oid = prolang JOIN pg_namespace n ON n.oid = pronamespace
  WHERE proname = parts[cardinality(parts)]::name AND prokind = 'p' AND nspname <> 'pg_onecopy' AND CASE
    WHEN cardinality(parts) = 1 THEN pg_function_is_visible(p.oid)
    WHEN parts[1] = 'pg_temp' THEN n.oid = pg_my_temp_schema()
    ELSE nspname = parts[1]::name AND has_schema_privilege(n.oid, 'USAGE') END;
END;

CREATE OR REPLACE FUNCTION pg_onecopy.still_means(called text, stamps text[]) RETURNS boolean LANGUAGE sql STABLE
RETURN (SELECT array_agg(stamp) @> stamps AND array_agg(stamp) <@ stamps FROM pg_onecopy.procedures(called)) IS TRUE;

-- Precedes a nested CALL of a copy.
CREATE OR REPLACE PROCEDURE pg_onecopy.expect_procedures(called text, stamps text[]) LANGUAGE plpgsql AS $$
BEGIN
  IF NOT pg_onecopy.still_means(called, stamps) THEN
    RAISE feature_not_supported USING HINT = 'Name it with its schema, and change it in a statement of its own.',
      MESSAGE = pg_catalog.format('cannot replicate a call of %s, which commits and is not what it was when the statement began', called);
  END IF;
END $$;

-- A copy has the rights and arguments of its original, and another body. It is this server's alone, and lasts for one call,
-- so it is written past the event triggers and depends on nothing.
CREATE OR REPLACE FUNCTION pg_onecopy.copy_procedure(stamp text, name name, source text) RETURNS boolean LANGUAGE plpgsql AS $$
DECLARE
  copy pg_proc;
BEGIN
  SELECT * INTO copy FROM pg_proc WHERE oid = split_part(stamp, ':', 1)::oid AND xmin::text = split_part(stamp, ':', 2);
  IF NOT FOUND THEN RETURN false; END IF;
  copy.oid := pg_nextoid('pg_proc', 'oid', 'pg_proc_oid_index');
  copy.pronamespace := 'pg_onecopy'::regnamespace;
  copy.proname := name;
  copy.prosrc := source;
  INSERT INTO pg_proc SELECT (copy).*;
  RETURN true;
END $$;

CREATE OR REPLACE FUNCTION pg_onecopy.drop_copies(slot int) RETURNS void LANGUAGE sql BEGIN ATOMIC
  DELETE FROM pg_proc WHERE pronamespace = 'pg_onecopy'::regnamespace AND proname ^@ format('call_%s_', slot);
END;
