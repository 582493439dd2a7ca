-- What an origin and its witness compare. The installer fills in the queries, which `verify` uses too.

CREATE OR REPLACE FUNCTION pg_onecopy.relation_definitions(oid[]) RETURNS TABLE (object text, definition text, xmin xid, xmax xid)
LANGUAGE sql STABLE AS $query$ relation_definitions_query $query$;

CREATE OR REPLACE FUNCTION pg_onecopy.other_definitions() RETURNS TABLE (object text, definition text, xmin xid, xmax xid)
LANGUAGE sql STABLE AS $query$ other_definitions_query $query$;

CREATE OR REPLACE FUNCTION pg_onecopy.may_have_written(catalog regclass) RETURNS boolean LANGUAGE sql
RETURN pg_onecopy.rows_written(catalog) > 0 OR NOT current_setting('track_counts')::boolean;

-- The relations of which this transaction has written any part. Some commands, such as GRANT, lock none.
CREATE OR REPLACE FUNCTION pg_onecopy.written_relations() RETURNS oid[] LANGUAGE plpgsql AS $$
BEGIN
  RETURN ARRAY(
    SELECT DISTINCT coalesce((SELECT indrelid FROM pg_index WHERE indexrelid = relation), relation) FROM (
      SELECT oid, xmin FROM pg_class WHERE (SELECT pg_onecopy.may_have_written('pg_class'))
      UNION ALL SELECT attrelid, xmin FROM pg_attribute WHERE (SELECT pg_onecopy.may_have_written('pg_attribute'))
      UNION ALL SELECT adrelid, xmin FROM pg_attrdef WHERE (SELECT pg_onecopy.may_have_written('pg_attrdef'))
      UNION ALL SELECT conrelid, xmin FROM pg_constraint WHERE (SELECT pg_onecopy.may_have_written('pg_constraint'))
      UNION ALL SELECT tgrelid, xmin FROM pg_trigger WHERE (SELECT pg_onecopy.may_have_written('pg_trigger'))
      UNION ALL SELECT ev_class, xmin FROM pg_rewrite WHERE (SELECT pg_onecopy.may_have_written('pg_rewrite'))
      UNION ALL SELECT polrelid, xmin FROM pg_policy
      UNION ALL SELECT stxrelid, xmin FROM pg_statistic_ext) AS parts (relation, xmin)
    WHERE pg_onecopy.mine(xmin));
END $$;

-- The definitions of the objects `asked`. With `changed`, also those that this transaction has changed, which if it is
-- `narrow` are all parts of the relations that it has locked.
CREATE OR REPLACE FUNCTION pg_onecopy.describe_objects(asked text[], changed boolean, narrow boolean) RETURNS TABLE (object text, content text)
LANGUAGE plpgsql SET by_key AS $$
DECLARE
  relations oid[];
  objects text[] := '{}';
BEGIN
  IF changed THEN
    relations := CASE WHEN narrow THEN pg_onecopy.altered_relations() ELSE pg_onecopy.written_relations() END;
    objects := ARRAY(SELECT DISTINCT d.object FROM pg_onecopy.relation_definitions(relations) d WHERE pg_onecopy.mine(d.xmin));
    IF NOT narrow THEN
      objects := objects || ARRAY(SELECT DISTINCT d.object FROM pg_onecopy.other_definitions() d WHERE pg_onecopy.mine(d.xmin));
    END IF;
  END IF;
  -- The other side has changed something that this one has not, which may be anywhere.
  IF NOT asked <@ objects THEN
    objects := objects || asked;
    relations := ARRAY(SELECT oid FROM pg_class WHERE oid >= 16384 AND relkind NOT IN ('i', 't'));
    narrow := false;
  END IF;
  IF objects = '{}' THEN RETURN; END IF;
  RETURN QUERY SELECT d.object, array_agg(definition ORDER BY definition)::text
    FROM pg_onecopy.relation_definitions(relations) d WHERE d.object = ANY (objects) GROUP BY d.object;
  IF narrow THEN RETURN; END IF;
  RETURN QUERY SELECT d.object, array_agg(definition ORDER BY definition)::text
    FROM pg_onecopy.other_definitions() d WHERE d.object = ANY (objects) GROUP BY d.object;
END $$;

CREATE OR REPLACE FUNCTION pg_onecopy.digest_rows(relation regclass) RETURNS text LANGUAGE sql
RETURN (SELECT pg_onecopy.scan(relation, true, $query$ rows_digest $query$));

-- What `describe_objects` says, and the digests of the tables' rows. They are bytes, so that a client's encoding cannot touch them.
CREATE OR REPLACE FUNCTION pg_onecopy.testify(subjects bytea, changed boolean) RETURNS TABLE (object bytea, content bytea)
LANGUAGE plpgsql SECURITY DEFINER SET image_settings SET jit = off SET plan_cache_mode = force_generic_plan AS $$
DECLARE
  asked jsonb := convert_from(subjects, 'UTF8');
BEGIN
  IF NOT pg_onecopy.from_agent() THEN PERFORM pg_onecopy.deny(); END IF;
  RETURN QUERY SELECT convert_to(d.object, 'UTF8'), convert_to(d.content, 'UTF8') FROM pg_onecopy.describe_objects(
    ARRAY(SELECT jsonb_array_elements_text(asked -> 'objects')), changed, (asked -> 'narrow')::boolean) d;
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
