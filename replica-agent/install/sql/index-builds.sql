-- Indexes that are built outside the log, under a hidden name, and adopted by a short step in it. See `indexes/`.

CREATE OR REPLACE FUNCTION pg_onecopy.hidden_indexes() RETURNS TABLE (index oid, name name, relation oid) LANGUAGE sql STABLE BEGIN ATOMIC
  SELECT indexrelid, relname, indrelid FROM pg_class i JOIN pg_index ON indexrelid = i.oid
  WHERE relname LIKE 'onecopy\_build\_%' AND is_hidden_index AND relpersistence <> 't';
END;

CREATE OR REPLACE FUNCTION pg_onecopy.meet_hidden_index(relation oid) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
  RAISE SQLSTATE 'OC003' USING MESSAGE = 'an index is being built on this table', TABLE = coalesce(pg_onecopy.name_of(relation), '');
END $$;

-- A command could copy a hidden index, change it or come to depend on it, and other replicas may not have it.
-- `before` are the tables that had one when the command began.
CREATE OR REPLACE FUNCTION pg_onecopy.vet_hidden_indexes(tag text, statement text, before oid[], subjects oid[]) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  tables oid[] := before || ARRAY(SELECT relation FROM pg_onecopy.hidden_indexes());
BEGIN
  IF tables = '{}' THEN RETURN; END IF;
  IF EXISTS (SELECT FROM pg_onecopy.hidden_indexes() WHERE index = ANY (subjects)) THEN
    PERFORM pg_onecopy.refuse('cannot replicate a command about an index whose name starts with onecopy_build_',
      'Such a name is for an index that is being built. Leave it out, or choose another name.');
  END IF;
  PERFORM pg_onecopy.meet_hidden_index(oid) FROM pg_onecopy.locked()
    WHERE oid = ANY (tables) AND (altered OR (tag ~ '^CREATE (TABLE|SCHEMA)$' AND statement ~* '\mlike\M'));
END $$;

-- A digest of an index's definition, without its name and its table's.
CREATE OR REPLACE FUNCTION pg_onecopy.index_digest(index oid) RETURNS text LANGUAGE sql STABLE SET image_settings
RETURN encode(sha256(convert_to(regexp_replace(pg_get_indexdef(index),
  '^CREATE (UNIQUE )?INDEX (?:"[^"]*"|[^" ])+ ON (?:"[^"]*"|[^" ])+ ', '\1'), 'UTF8')), 'hex');

CREATE OR REPLACE FUNCTION pg_onecopy.run_own(statement text) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  catalog_writes bigint := pg_onecopy.catalog_writes();
  muted jsonb := pg_onecopy.mute_event_triggers();
BEGIN
  PERFORM pg_onecopy.open_command(true);
  EXECUTE statement;
  PERFORM pg_onecopy.close_command(), pg_onecopy.unmute_event_triggers(muted);
  PERFORM pg_onecopy.explain_writes_since(catalog_writes);
END $$;

-- Makes an empty table beside `relation`, with the same owner, and the same columns under the same numbers. CREATE INDEX takes
-- no time on it, and holds up nobody. It never outlives its transaction.
CREATE OR REPLACE FUNCTION pg_onecopy.make_stand_in(relation regclass, stand_in text) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
  -- For its lock, which LOCK cannot take on a materialized view.
  PERFORM pg_onecopy.run_own(format('CREATE TABLE %1$s (LIKE %2$s); DROP TABLE %1$s', stand_in, relation));
  PERFORM pg_onecopy.run_own(concat(
      format('CREATE TABLE %s (%s) USING heap; ALTER TABLE %1$s OWNER TO %3$s', stand_in, string_agg(format('%I %s', col,
        CASE WHEN attisdropped THEN 'int' ELSE concat(format_type(atttypid, atttypmod), ' COLLATE ' || nullif(attcollation, 0)::regcollation) END),
        ', ' ORDER BY attnum), (SELECT relowner::regrole FROM pg_class WHERE oid = relation)),
      string_agg(format(', DROP %I', col), '') FILTER (WHERE attisdropped)))
    FROM pg_attribute, LATERAL (SELECT CASE WHEN attisdropped THEN 'onecopy_dropped_' || attnum ELSE attname END) AS named (col)
    WHERE attrelid = relation AND attnum > 0;
  -- An index takes over the first two, and cannot have a virtual column.
  PERFORM pg_onecopy.run_own(format($edit$UPDATE pg_attribute a SET (attstorage, attcompression, attgenerated) =
      (SELECT attstorage, attcompression, CASE attgenerated WHEN 'v' THEN attgenerated ELSE '' END FROM pg_attribute WHERE attrelid = %s AND attnum = a.attnum)
    WHERE attrelid = %L::regclass AND attnum > 0 AND NOT attisdropped$edit$, relation::oid, stand_in));
END $$;

-- Moves the stand-in's index to the table, as a dead one: no statement uses it or writes to it until REINDEX has built it.
CREATE OR REPLACE FUNCTION pg_onecopy.move_from_stand_in(relation regclass, stand_in text, hidden name) RETURNS void LANGUAGE plpgsql
SET image_settings AS $$
DECLARE
  moved oid;
BEGIN
  UPDATE pg_index SET indrelid = relation, indisvalid = false, indisready = false, indislive = false
    WHERE indrelid = stand_in::regclass AND concat(indexprs, indpred) !~ ':varattno 0 ' RETURNING indexrelid INTO STRICT moved;
  UPDATE pg_depend SET refobjid = relation WHERE (classid, objid, refclassid, refobjid) = ('pg_class'::regclass, moved, 'pg_class'::regclass, stand_in::regclass);
  PERFORM pg_onecopy.run_own(format('DROP TABLE %s', stand_in));
  UPDATE pg_class SET relname = hidden WHERE oid = moved;
END $$;

-- Gives a table a hidden index that has yet to be built. The role's own statement defines it, and is confined like any other DDL,
-- as CREATE INDEX CONCURRENTLY could not be. REINDEX then parses nothing, and runs the index's code as the table's owner.
CREATE OR REPLACE FUNCTION pg_onecopy.define_hidden_index(relation regclass, stand_in text, hidden name, role name, settings jsonb, statement text)
RETURNS void LANGUAGE plpgsql SET image_settings AS $$
BEGIN
  PERFORM pg_onecopy.make_stand_in(relation, stand_in);
  PERFORM pg_onecopy.replay(role, settings, statement);
  PERFORM pg_onecopy.move_from_stand_in(relation, stand_in, hidden);
END $$;

-- The name that PostgreSQL would choose for a hidden index now, as ChooseRelationName does it.
CREATE OR REPLACE FUNCTION pg_onecopy.choose_index_name(hidden name) RETURNS text LANGUAGE plpgsql STRICT SET image_settings AS $$
DECLARE
  subject record;
  label text := 'idx';
  head text;
  rest text;
  head_bytes int;
  rest_bytes int;
BEGIN
  SELECT relname, relnamespace, (SELECT string_agg(attname, '_' ORDER BY attnum) FROM pg_attribute WHERE attrelid = index) AS columns
    INTO subject FROM pg_onecopy.hidden_indexes() JOIN pg_class t ON t.oid = relation WHERE name = hidden;
  IF NOT FOUND THEN RETURN NULL; END IF;
  FOR pass IN 1..100000 LOOP
    SELECT subject.relname, subject.columns, octet_length(subject.relname), octet_length(subject.columns) INTO head, rest, head_bytes, rest_bytes;
    WHILE head_bytes + rest_bytes > 61 - length(label) LOOP
      IF head_bytes > rest_bytes THEN head_bytes := head_bytes - 1; ELSE rest_bytes := rest_bytes - 1; END IF;
    END LOOP;
    WHILE octet_length(head) > head_bytes LOOP head := left(head, -1); END LOOP;
    WHILE octet_length(rest) > rest_bytes LOOP rest := left(rest, -1); END LOOP;
    head := concat_ws('_', head, rest, label);
    EXIT WHEN NOT EXISTS (SELECT FROM pg_class WHERE relname = head::name AND relnamespace = subject.relnamespace);
    label := 'idx' || pass;
  END LOOP;
  RETURN head;
END $$;

-- Gives a hidden index its name, if it is complete and is the one that the log describes. False if there is none.
CREATE OR REPLACE FUNCTION pg_onecopy.adopt_index(prebuilt jsonb) RETURNS boolean LANGUAGE plpgsql SET image_settings AS $$
DECLARE
  target oid := to_regclass(prebuilt ->> 'table');
  candidate record;
BEGIN
  SELECT indexrelid::regclass AS index, indisvalid INTO candidate FROM pg_index JOIN pg_class i ON i.oid = indexrelid
    WHERE indrelid = target AND relname = (prebuilt ->> 'hidden')::name;
  IF NOT FOUND THEN RETURN false; END IF;
  IF NOT candidate.indisvalid OR pg_onecopy.index_digest(candidate.index) IS DISTINCT FROM prebuilt ->> 'digest' THEN
    PERFORM pg_onecopy.meet_hidden_index(target);
  END IF;
  PERFORM pg_onecopy.run_own(format('ALTER INDEX %s RENAME TO %I', candidate.index, prebuilt ->> 'name'));
  RETURN true;
EXCEPTION WHEN undefined_table THEN
  -- It was dropped as a leftover just now.
  RETURN false;
END $$;

-- What lets other replicas build an index ahead of the log, if it has taken long enough here to be worth that.
CREATE OR REPLACE FUNCTION pg_onecopy.slow_index(tag text, subjects oid[]) RETURNS jsonb LANGUAGE plpgsql AS $$
BEGIN
  RETURN (
    SELECT jsonb_build_object('table', pg_onecopy.name_of(indrelid), 'name', relname, 'digest', pg_onecopy.index_digest(i.oid),
      'hidden', 'onecopy_build_' || right(replace(gen_random_uuid()::text, '-', ''), 16))
    FROM pg_class i JOIN pg_index ON indexrelid = i.oid
    WHERE tag = 'CREATE INDEX' AND i.oid = subjects[1] AND relkind = 'i' AND clock_timestamp() > statement_timestamp() + interval '200 ms');
END $$;

-- These two stand around the client's own CREATE INDEX CONCURRENTLY, which is run on a stand-in once the index is built.

CREATE OR REPLACE FUNCTION pg_onecopy.lend_stand_in(relation bytea, stand_in bytea) RETURNS void LANGUAGE plpgsql SECURITY DEFINER
SET image_settings SET standard_conforming_strings = on SET default_tablespace = '' AS $$
BEGIN
  IF NOT pg_onecopy.from_agent() THEN PERFORM pg_onecopy.deny(); END IF;
  PERFORM pg_onecopy.make_stand_in(convert_from(relation, 'UTF8')::regclass, convert_from(stand_in, 'UTF8'));
END $$;

-- `statement` is what the log is to have in place of the one that ran.
CREATE OR REPLACE FUNCTION pg_onecopy.replace_stand_in(relation bytea, stand_in bytea, hidden text, statement bytea) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET image_settings SET standard_conforming_strings = on AS $$
DECLARE
  lent regclass := convert_from(stand_in, 'UTF8');
  prebuilt jsonb;
BEGIN
  IF NOT pg_onecopy.from_agent() THEN PERFORM pg_onecopy.deny(); END IF;
  IF pg_relation_size(lent) > 0 OR 1 < (SELECT count(*) FROM pg_onecopy.captured c WHERE xid = pg_current_xact_id() AND c.relation IS NULL) THEN
    RAISE SQLSTATE 'OC005' USING MESSAGE = 'an event trigger has changed the schema';
  END IF;
  SELECT jsonb_build_object('table', convert_from(relation, 'UTF8'), 'name', relname, 'digest', pg_onecopy.index_digest(i.oid), 'hidden', hidden, 'concurrent', true)
    INTO prebuilt FROM pg_index JOIN pg_class i ON i.oid = indexrelid WHERE indrelid = lent;
  PERFORM pg_onecopy.run_own(format('DROP TABLE %s', lent));
  -- IF NOT EXISTS has found the name taken.
  IF prebuilt IS NULL THEN RETURN; END IF;
  IF NOT pg_onecopy.adopt_index(prebuilt) THEN RAISE SQLSTATE 'OC004' USING MESSAGE = 'the index has had to give way'; END IF;
  UPDATE pg_onecopy.captured c SET new = (new::jsonb || jsonb_build_object('sql', convert_from(statement, 'UTF8'), 'prebuilt', prebuilt))::text
    WHERE xid = pg_current_xact_id() AND c.relation IS NULL;
END $$;
