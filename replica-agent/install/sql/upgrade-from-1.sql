-- Brings format 1 to format 2. Every sequence was shared then, and stays so.

DO $$
DECLARE
  statement text;
BEGIN
  -- All code is installed afresh, but for the functions that triggers call.
  FOREACH statement IN ARRAY ARRAY(
    SELECT format('DROP VIEW IF EXISTS %s CASCADE', oid::regclass) FROM pg_class
      WHERE relnamespace = 'pg_onecopy'::regnamespace AND relkind = 'v'
    UNION ALL SELECT format('DROP FUNCTION IF EXISTS %s CASCADE', oid::regprocedure) FROM pg_proc
      WHERE pronamespace = 'pg_onecopy'::regnamespace AND prorettype NOT IN ('trigger'::regtype, 'event_trigger'::regtype))
  LOOP
    EXECUTE statement;
  END LOOP;
END $$;

DROP TABLE pg_onecopy.captured, pg_onecopy.commands, pg_onecopy.stripped;

DROP POLICY readable ON pg_onecopy.strides;
REVOKE ALL ON pg_onecopy.strides FROM PUBLIC;
ALTER TABLE pg_onecopy.strides RENAME TO sequence_states;
ALTER INDEX pg_onecopy.strides_pkey RENAME TO sequence_states_pkey;
ALTER TABLE pg_onecopy.sequence_states
  ADD owner text, ADD shift int NOT NULL DEFAULT 0, ADD barred boolean NOT NULL DEFAULT false,
  ADD last_value bigint, ADD is_called boolean, ADD yielded boolean NOT NULL DEFAULT false,
  ADD underlogged boolean NOT NULL DEFAULT false, ADD filenode oid, ADD cycles boolean NOT NULL DEFAULT false;
UPDATE pg_onecopy.sequence_states SET filenode = pg_relation_filenode(sequence), cycles = seqcycle FROM pg_sequence WHERE seqrelid = sequence;

UPDATE pg_onecopy.node SET format = 2;
