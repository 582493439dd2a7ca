-- The last of the code: opens the few functions that clients' backends need, and adds our triggers.

REVOKE ALL ON ALL FUNCTIONS IN SCHEMA pg_onecopy FROM PUBLIC;
GRANT EXECUTE ON FUNCTION
  pg_onecopy.enter, pg_onecopy.arm, pg_onecopy.announce, pg_onecopy.probe, pg_onecopy.changed_rows, pg_onecopy.drain, pg_onecopy.seal,
  pg_onecopy.version, pg_onecopy.image, pg_onecopy.printed, pg_onecopy.origin, pg_onecopy.run, pg_onecopy.hash_keys, pg_onecopy.session_state,
  pg_onecopy.counters, pg_onecopy.baseline, pg_onecopy.stop_workers, pg_onecopy.vet_capture, pg_onecopy.testify, pg_onecopy.changed_settings,
  pg_onecopy.miscounted, pg_onecopy.misread, pg_onecopy.session, pg_onecopy.held_pass, pg_onecopy.is_agent,
  pg_onecopy.advisory_locks, pg_onecopy.vet_portal, pg_onecopy.lead_deferred, pg_onecopy.fire_deferred, pg_onecopy.try_cursors,
  pg_onecopy.cursors_to_fill, pg_onecopy.row_writes, pg_onecopy.aim_setval, pg_onecopy.pg_sequence, pg_onecopy.sequence_row,
  pg_onecopy.ignores_setval, pg_onecopy.note_deferred, pg_onecopy.hold_sequences,
  pg_onecopy.databases, pg_onecopy.pg_database, pg_onecopy.state_of, pg_onecopy.pg_get_sequence_data, pg_onecopy.pg_sequence_last_value,
  pg_onecopy.lend_stand_in, pg_onecopy.replace_stand_in
  TO PUBLIC;
GRANT EXECUTE ON FUNCTION
  pg_onecopy.lo_open, pg_onecopy.loread, pg_onecopy.lo_lseek, pg_onecopy.lo_get, pg_onecopy.write_large_object, pg_onecopy.descriptor,
  pg_onecopy.large_object_activity, pg_onecopy.large_object_writes, pg_onecopy.note_large_object, pg_onecopy.noted_number,
  pg_onecopy.large_object_exists, pg_onecopy.expect_bytes, pg_onecopy.expect_size, pg_onecopy.lose_large_object
  TO PUBLIC;
GRANT EXECUTE ON FUNCTION
  pg_onecopy.arm_batch, pg_onecopy.first_batch, pg_onecopy.await_batch, pg_onecopy.end_call, pg_onecopy.procedures, pg_onecopy.still_means
  TO PUBLIC;
GRANT EXECUTE ON FUNCTION
  pg_onecopy.client_query, pg_onecopy.client_fact, pg_onecopy.current_setting, pg_onecopy.prepared, pg_onecopy.activity, pg_onecopy.blockers,
  pg_onecopy.signal, pg_onecopy.signal_client, pg_onecopy.pg_export_snapshot, pg_onecopy.replica_name
  TO PUBLIC;
GRANT SELECT ON pg_onecopy.caller, pg_onecopy.pg_sequence, pg_onecopy.pg_sequences, pg_onecopy.sequences, pg_onecopy.columns TO PUBLIC;

-- For scripts that reset every sequence: information_schema leaves out one that is part of another object,
-- and a setval to the start value is among those that are ignored.
UPDATE pg_depend SET deptype = 'i' FROM pg_sequence
  WHERE (classid, objid, refclassid, refobjid, deptype) = ('pg_class'::regclass, seqrelid, 'pg_namespace'::regclass, 'pg_onecopy'::regnamespace, 'n');
UPDATE pg_sequence SET seqstart = 1 FROM pg_class c WHERE c.oid = seqrelid AND relnamespace = 'pg_onecopy'::regnamespace AND seqstart <> 1;

DO $$
DECLARE
  ours regclass;
BEGIN
  FOR ours IN SELECT oid FROM pg_class c WHERE relnamespace = 'pg_onecopy'::regnamespace AND relkind = 'r'
      AND NOT EXISTS (SELECT FROM pg_trigger WHERE tgrelid = c.oid) LOOP
    EXECUTE format($guard$CREATE TRIGGER guard BEFORE UPDATE OR DELETE OR TRUNCATE ON %s
      WHEN (current_setting('onecopy.inside', true) IS DISTINCT FROM 'on') EXECUTE FUNCTION pg_onecopy.guard()$guard$, ours);
    IF ours = 'pg_onecopy.deferrals'::regclass THEN
      CREATE CONSTRAINT TRIGGER leads AFTER INSERT ON pg_onecopy.deferrals INITIALLY DEFERRED
        FOR EACH ROW EXECUTE FUNCTION pg_onecopy.on_deferred();
      CREATE CONSTRAINT TRIGGER senses AFTER UPDATE ON pg_onecopy.deferrals DEFERRABLE INITIALLY IMMEDIATE
        FOR EACH ROW EXECUTE FUNCTION pg_onecopy.on_sensed();
    ELSIF ours = 'pg_onecopy.batches'::regclass THEN
      CREATE CONSTRAINT TRIGGER ends_batch AFTER INSERT OR UPDATE OF counters ON pg_onecopy.batches INITIALLY DEFERRED
        FOR EACH ROW EXECUTE FUNCTION pg_onecopy.on_batch_end();
    END IF;
    EXECUTE format('ALTER TABLE %s ENABLE ALWAYS TRIGGER guard', ours);
    UPDATE pg_trigger SET tgenabled = 'A', tgisinternal = true WHERE tgrelid = ours;
  END LOOP;
END $$;

-- Event triggers fire in the order of their names, and ours must come before any of the users'.
DO $$
DECLARE
  wanted record;
BEGIN
  FOR wanted IN SELECT * FROM (VALUES
      ('0_onecopy_origin', 'ddl_command_start', 'on_command_origin'),
      ('0_onecopy_start', 'ddl_command_start', 'on_command_start'),
      ('0_onecopy_rewrite', 'table_rewrite', 'on_rewrite'),
      ('0_onecopy_drop', 'sql_drop', 'on_drop'),
      ('0_onecopy_end', 'ddl_command_end', 'on_command_end')) AS t (name, event, function)
    WHERE name NOT IN (SELECT evtname FROM pg_event_trigger)
  LOOP
    EXECUTE format('CREATE EVENT TRIGGER %I ON %s EXECUTE FUNCTION pg_onecopy.%I()', wanted.name, wanted.event, wanted.function);
    -- The installer enables it, as ALWAYS, when all is in place.
    EXECUTE format('ALTER EVENT TRIGGER %I DISABLE', wanted.name);
    -- An event trigger has no schema to hide in. pg_dump leaves out the members of an extension.
    EXECUTE format('ALTER EXTENSION plpgsql ADD EVENT TRIGGER %I', wanted.name);
  END LOOP;
END $$;
