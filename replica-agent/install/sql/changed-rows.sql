-- The first rows that the last statement captured in these tables, from which the agent works out what their triggers read.
CREATE OR REPLACE FUNCTION pg_onecopy.changed_rows(relations oid[], most int) RETURNS TABLE (relation oid, old bytea, new bytea)
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET jit = off AS $$
BEGIN
  IF NOT pg_onecopy.from_agent() THEN PERFORM pg_onecopy.deny(); END IF;
  IF NOT pg_onecopy.armed() THEN RETURN; END IF;
  RETURN QUERY SELECT c.relation, convert_to(c.old, 'UTF8'), convert_to(c.new, 'UTF8') FROM pg_onecopy.captured c
    WHERE xid = pg_current_xact_id_if_assigned() AND step >= (SELECT currval('pg_onecopy.step') >> 32 << 32)
      AND c.relation = ANY (relations) LIMIT most;
END $$;
