-- Run last: opens the few functions that clients' backends need, and puts every table under capture.

REVOKE ALL ON ALL FUNCTIONS IN SCHEMA pg_onecopy FROM PUBLIC;
GRANT EXECUTE ON FUNCTION
  pg_onecopy.enter, pg_onecopy.arm, pg_onecopy.announce, pg_onecopy.probe, pg_onecopy.drain, pg_onecopy.seal,
  pg_onecopy.version, pg_onecopy.image, pg_onecopy.origin, pg_onecopy.run, pg_onecopy.hash_keys, pg_onecopy.session_state,
  pg_onecopy.counters, pg_onecopy.changed_settings, pg_onecopy.miscounted, pg_onecopy.session, pg_onecopy.held_pass,
  pg_onecopy.advisory_locks, pg_onecopy.vet_portal, pg_onecopy.pg_sequence, pg_onecopy.sequence_row, pg_onecopy.pg_get_sequence_data
  TO PUBLIC;
GRANT SELECT ON pg_onecopy.pg_sequence, pg_onecopy.pg_sequences, pg_onecopy.sequences, pg_onecopy.strides TO PUBLIC;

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

SELECT pg_onecopy.protect(ARRAY(SELECT oid FROM pg_onecopy.replicated()));
SELECT pg_onecopy.learn_facts();
