-- What an origin and its witness compare. The installer fills in the two queries, which `verify` uses too.

CREATE OR REPLACE FUNCTION pg_onecopy.definitions() RETURNS TABLE (object text, definition text, xmin xid, xmax xid)
LANGUAGE sql STABLE AS $query$ definitions_query $query$;

CREATE OR REPLACE FUNCTION pg_onecopy.digest_rows(relation regclass) RETURNS text LANGUAGE sql
RETURN (SELECT pg_onecopy.scan(relation, true, $query$ rows_digest $query$));

-- The definitions of the named objects, and the digests of the tables' rows. With `changed`, also the definitions
-- that this transaction has changed. They are bytes, so that a client's encoding cannot touch them.
CREATE OR REPLACE FUNCTION pg_onecopy.testify(subjects bytea, changed boolean) RETURNS TABLE (object bytea, content bytea)
LANGUAGE plpgsql SECURITY DEFINER SET image_settings SET standard_conforming_strings = on SET jit = off
SET plan_cache_mode = force_generic_plan SET enable_seqscan = on SET enable_hashjoin = on SET enable_nestloop = on AS $$
DECLARE
  asked jsonb := convert_from(subjects, 'UTF8');
  objects text[] := ARRAY(SELECT jsonb_array_elements_text(asked -> 'objects'));
BEGIN
  IF NOT pg_onecopy.from_agent() THEN PERFORM pg_onecopy.deny(); END IF;
  IF changed THEN
    objects := objects || ARRAY(SELECT DISTINCT d.object FROM pg_onecopy.definitions() d WHERE pg_onecopy.mine(d.xmin));
  END IF;
  RETURN QUERY SELECT convert_to(d.object, 'UTF8'), convert_to(array_agg(definition ORDER BY definition)::text, 'UTF8')
    FROM pg_onecopy.definitions() d WHERE objects <> '{}' AND d.object = ANY (objects) GROUP BY d.object;
  IF pg_onecopy.rows_written('pg_largeobject_metadata'::regclass) > 0 THEN
    RETURN QUERY EXECUTE $query$ SELECT 'grants on large objects'::bytea, convert_to(rows_digest, 'UTF8')
      FROM (large_object_images WHERE pg_onecopy.mine(m.xmin)) images HAVING count(*) > 0 $query$;
  END IF;
  -- Each server's agent has a role of its own, of which the others may know nothing.
  RETURN QUERY SELECT convert_to(format(kind, current_user), 'UTF8'), NULL::bytea FROM unnest('{role %I, settings of role %I}'::text[]) kind;
  RETURN QUERY SELECT convert_to('rows of ' || name, 'UTF8'), convert_to(pg_onecopy.digest_rows(name::regclass), 'UTF8')
    FROM jsonb_array_elements_text(asked -> 'tables') name WHERE to_regclass(name) IS NOT NULL;
END $$;

CREATE OR REPLACE FUNCTION pg_onecopy.expect_columns(relation regclass, columns name[], digest text) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
  IF digest <> (SELECT pg_onecopy.scan(relation, true, $query$ rows_digest $query$, NULL, columns)) THEN
    RAISE data_corrupted USING MESSAGE = format('the rows of %s differ between replicas', relation);
  END IF;
END $$;

-- ALTER TABLE is about to replace every replica's rows with ours, and would spread any damage with them. So they
-- first compare the columns that it has left alone: those that it found there and does not name.
CREATE OR REPLACE FUNCTION pg_onecopy.record_kept_columns(relation regclass, width int, statement text) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  kept name[] := ARRAY(SELECT attname FROM pg_attribute WHERE attrelid = relation AND attnum BETWEEN 1 AND width AND NOT attisdropped
    AND attgenerated = '' AND statement !~* ('u&"|(^|\W)' || pg_onecopy.pattern_of(attname) || '(\W|$)'));
BEGIN
  PERFORM pg_onecopy.record_sql(format('SELECT pg_onecopy.expect_columns(%L, %L, %L)', relation, kept, digest))
    FROM pg_onecopy.scan(relation, true, $query$ rows_digest $query$, NULL, kept) AS digest WHERE kept <> '{}';
END $$;
