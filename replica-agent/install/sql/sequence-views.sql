-- The agent points clients' reads of sequences and their catalogs at these, which show what one server would.

-- A session that has turned row_security off, as pg_dump does, could not read the table itself.
CREATE OR REPLACE FUNCTION pg_onecopy.state_of(seq regclass) RETURNS pg_onecopy.sequence_states LANGUAGE plpgsql STABLE SECURITY DEFINER
SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  RETURN (SELECT s FROM pg_onecopy.sequence_states s WHERE sequence = seq);
END $$;

-- Of a shared sequence, the last value that any replica may have logged: each keeps its own next value past those.
CREATE OR REPLACE FUNCTION pg_onecopy.sequence_row(seq regclass, OUT last_value bigint, OUT log_cnt bigint, OUT is_called boolean)
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  s pg_onecopy.sequence_states := pg_onecopy.state_of(seq);
BEGIN
  IF s.barred AND has_sequence_privilege(seq, 'SELECT') THEN
    SELECT s.last_value, 0, s.is_called INTO last_value, log_cnt, is_called;
    RETURN;
  END IF;
  EXECUTE format('SELECT last_value, log_cnt, is_called FROM %s', seq) INTO last_value, log_cnt, is_called;
  IF is_called AND s.stride <> s.declared THEN
    last_value := (SELECT least(greatest(last_value::numeric + s.stride - s.declared, seqmin), seqmax) FROM pg_sequence WHERE seqrelid = seq);
  END IF;
END $$;

CREATE OR REPLACE FUNCTION pg_onecopy.pg_get_sequence_data(seq regclass, OUT last_value bigint, OUT is_called boolean)
LANGUAGE sql STABLE BEGIN ATOMIC
  SELECT r.last_value, r.is_called
  FROM (SELECT seq FROM pg_class WHERE oid = seq AND has_sequence_privilege(seq, 'SELECT')
          AND (relpersistence <> 't' OR relnamespace = pg_my_temp_schema())) AS readable (seq),
    pg_onecopy.sequence_row(readable.seq) r;
END;

CREATE OR REPLACE FUNCTION pg_onecopy.pg_sequence_last_value(seq regclass) RETURNS bigint STRICT LANGUAGE sql
RETURN (SELECT CASE WHEN (barred AND has_sequence_privilege(seq, 'SELECT, USAGE')) IS NOT TRUE THEN pg_catalog.pg_sequence_last_value(seq)
  WHEN is_called THEN last_value END FROM pg_onecopy.state_of(seq));

CREATE OR REPLACE FUNCTION pg_onecopy.pg_sequence() RETURNS SETOF pg_catalog.pg_sequence LANGUAGE sql STABLE SECURITY DEFINER BEGIN ATOMIC
  SELECT seqrelid, seqtypid, seqstart, coalesce(declared, seqincrement), seqmax, seqmin, seqcache, coalesce(cycles, seqcycle)
  FROM pg_catalog.pg_sequence LEFT JOIN pg_onecopy.sequence_states ON sequence = seqrelid
  WHERE NOT seqrelid::regclass::text ^@ 'pg_onecopy.';
END;

CREATE OR REPLACE VIEW pg_onecopy.pg_sequence AS SELECT * FROM pg_onecopy.pg_sequence();

-- The server's own definitions, over the stand-ins above.
DO $$
DECLARE
  view regclass;
BEGIN
  FOREACH view IN ARRAY '{pg_catalog.pg_sequences, information_schema.sequences, information_schema.columns}'::regclass[] LOOP
    EXECUTE format('CREATE OR REPLACE VIEW pg_onecopy.%I AS %s', (SELECT relname FROM pg_class WHERE oid = view),
      regexp_replace(pg_get_viewdef(view), '\m(pg_sequence|pg_sequence_last_value)\M', 'pg_onecopy.\1', 'g'));
  END LOOP;
END $$;
