-- Turns a finished DDL command into steps that give every replica the same result.

-- Temporary and system relations are each replica's own.
CREATE OR REPLACE FUNCTION pg_onecopy.replicated() RETURNS TABLE (oid oid, relkind "char", relpersistence "char", name text)
LANGUAGE sql STABLE BEGIN ATOMIC
  SELECT c.oid, relkind, relpersistence, format('%I.%I', nspname, relname)
  FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
  WHERE relkind IN ('r', 'p', 'v', 'm', 'S', 'f') AND NOT starts_with(nspname, 'pg_') AND nspname <> 'information_schema';
END;

-- Relations that this transaction has locked. An index stands for its table. Of the catalogs, pg_class and pg_index
-- are listed if SQL has changed them: PostgreSQL's own code lets go of those locks at once.
CREATE OR REPLACE FUNCTION pg_onecopy.locked() RETURNS TABLE (oid oid, altered boolean, selected boolean) LANGUAGE sql STABLE BEGIN ATOMIC
  SELECT coalesce((SELECT indrelid FROM pg_index WHERE indexrelid = relation), relation) AS oid,
    bool_or(mode NOT IN ('AccessShareLock', 'RowShareLock', 'RowExclusiveLock')) AS altered, bool_or(mode = 'AccessShareLock') AS selected
  FROM pg_lock_status()
  WHERE locktype = 'relation' AND pid = onecopy_pg_backend_pid()
    AND (relation >= 16384 OR (relation IN ('pg_class'::regclass, 'pg_index'::regclass) AND mode = 'RowExclusiveLock')) GROUP BY 1;
END;

CREATE OR REPLACE FUNCTION pg_onecopy.altered_relations() RETURNS oid[] LANGUAGE plpgsql STABLE AS $$
BEGIN
  RETURN ARRAY(SELECT oid FROM pg_onecopy.locked() WHERE altered);
END $$;

-- The relations of which an ALTER may change columns or constraints, or in which the transaction has done so before.
-- Where the text does not plainly name one table, they are all of them.
CREATE OR REPLACE FUNCTION pg_onecopy.about_to_alter(statement text) RETURNS oid[] LANGUAGE plpgsql STABLE AS $$
DECLARE
  named text := substring(statement FROM
    '(?i)^\s*alter\s+table\s+(?:if\s+exists\s+)?(?:only\s+)?(?:(?:\w+|"[^"]+")\.)?(?!if\M|only\M)([a-z0-9_]+|"[^"]+")\s+(?!attach|detach)[a-z]' COLLATE "C");
BEGIN
  IF named IS NULL THEN RETURN ARRAY(SELECT oid FROM pg_class WHERE oid >= 16384 AND relkind IN ('r', 'p', 'f')); END IF;
  RETURN pg_onecopy.altered_relations() || ARRAY(
    WITH RECURSIVE family (oid) AS (
      SELECT oid FROM pg_class WHERE relname = (parse_ident(named))[1]::name
      UNION SELECT inhrelid FROM family JOIN pg_inherits ON inhparent = oid)
    SELECT oid FROM family);
END $$;

-- A regular expression for a name as SQL would have it, without the outer quotes.
CREATE OR REPLACE FUNCTION pg_onecopy.pattern_of(identifier name) RETURNS text LANGUAGE sql IMMUTABLE
RETURN regexp_replace(replace(identifier, '"', '""'), '([ -/:-@[-^`{-~])', '\\\1', 'g');

-- A table made from a query gets its definition from the catalog, so that no replica runs the query.
CREATE OR REPLACE FUNCTION pg_onecopy.table_definition(relation oid) RETURNS text LANGUAGE sql STABLE
RETURN (
  SELECT format('CREATE TABLE %s (%s) USING %I%s', c.oid::regclass,
    (SELECT string_agg(format('%I %s%s', attname, format_type(atttypid, atttypmod),
       CASE WHEN attcollation <> typcollation THEN ' COLLATE ' || attcollation::regcollation END), ', ' ORDER BY attnum)
     FROM pg_attribute JOIN pg_type t ON t.oid = atttypid WHERE attrelid = c.oid AND attnum > 0),
    amname, ' WITH (' || array_to_string(reloptions, ', ') || ')')
  FROM pg_class c JOIN pg_am am ON am.oid = relam WHERE c.oid = relation);

-- Whether a USING clause could give another replica other values. It goes by the words, and errs towards yes.
CREATE OR REPLACE FUNCTION pg_onecopy.converts_unrepeatably(statement text) RETURNS boolean LANGUAGE sql STABLE
RETURN EXISTS (
  SELECT FROM regexp_matches(lower(substring(statement FROM '(?i)\musing\M(.*)')), '[[:alnum:]_$]+', 'g') AS words (word)
  WHERE word[1] ~ '^(current_.*|localtime.*|user|session_user|now|today|tomorrow|yesterday|ctid|[xc]m(in|ax)|tableoid|oid|reg.*|u)$'
    OR EXISTS (SELECT FROM pg_proc p WHERE lower(proname) = word[1]
                 AND (provolatile = 'v' OR p.oid >= 16384 OR (provolatile = 's' AND (pronargs = 0 OR proname ~ '^(age|pg_|has_|to_reg)')))));

-- Columns that a command has added and that may have a default, with the value that older rows show, if it is stored once.
CREATE OR REPLACE FUNCTION pg_onecopy.defaulted_columns(command pg_onecopy.commands, statement text)
RETURNS TABLE (relation oid, col name, value text) LANGUAGE sql STABLE BEGIN ATOMIC
  SELECT attrelid, attname, attmissingval::text
  FROM pg_onecopy.replicated() r JOIN pg_attribute ON attrelid = r.oid JOIN pg_type t ON t.oid = atttypid
  WHERE r.oid = ANY ((SELECT pg_onecopy.altered_relations())::oid[]) AND relkind = 'r' AND attnum > (command.widths ->> r.oid::text)::int AND NOT attisdropped
    AND (atthasmissing OR typdefault IS NOT NULL OR statement ~* '\mdefault\M');
END;

-- Constraints that a command has made valid. Those that it `created` include the ones that a change of type makes anew.
CREATE OR REPLACE FUNCTION pg_onecopy.validated_constraints(command pg_onecopy.commands)
RETURNS TABLE (relation oid, domain oid, name name, created boolean, referenced oid, partitioned boolean, pure boolean)
LANGUAGE sql STABLE BEGIN ATOMIC
  SELECT conrelid, contypid, conname, NOT command.validity ? k.oid::text, confrelid,
    contype = 'f' AND EXISTS (SELECT FROM pg_partitioned_table WHERE partrelid = conrelid), pg_onecopy.is_pure(conbin, false)
  FROM pg_constraint k
  WHERE conrelid = ANY ((SELECT pg_onecopy.altered_relations() || 0::oid)::oid[]) AND k.oid >= 16384 AND contype IN ('c', 'f') AND convalidated AND conparentid = 0 AND command.validity IS NOT NULL
    AND (command.validity -> k.oid::text)::boolean IS NOT TRUE AND pg_onecopy.mine(k.xmin);
END;

-- The bounds of the partitions that a command may have created or attached, as this replica computed them.
-- They become part of the command's text, so their strings are written for its `conforming` setting.
CREATE OR REPLACE FUNCTION pg_onecopy.partition_bounds(subjects oid[], conforming text) RETURNS jsonb LANGUAGE sql
SET standard_conforming_strings = on BEGIN ATOMIC
  SELECT set_config('standard_conforming_strings', conforming, true);
  SELECT jsonb_agg(jsonb_build_object('schema', nspname, 'name', relname, 'bound', pg_get_expr(relpartbound, c.oid)) ORDER BY i.cmin::text::bigint)
  FROM pg_inherits i JOIN pg_class c ON c.oid = inhrelid JOIN pg_namespace n ON n.oid = relnamespace
  WHERE (inhrelid = ANY (subjects) OR inhparent = ANY (subjects)) AND pg_onecopy.mine(i.xmin) AND relpartbound IS NOT NULL;
END;

-- Whether the role could name all of a table's types and collations. A query can yield one that it could not.
CREATE OR REPLACE FUNCTION pg_onecopy.may_define(role name, relation oid) RETURNS boolean LANGUAGE sql STABLE
RETURN NOT EXISTS (
  SELECT FROM pg_attribute JOIN pg_type t ON t.oid = atttypid LEFT JOIN pg_collation c ON c.oid = attcollation
  WHERE attrelid = relation AND attnum > 0
    AND NOT (has_schema_privilege(role, typnamespace, 'USAGE') AND has_schema_privilege(role, coalesce(collnamespace, typnamespace), 'USAGE')));

-- Custom settings that the statement's expressions may read, as in DEFAULT current_setting('app.tenant').
CREATE OR REPLACE FUNCTION pg_onecopy.custom_settings(tag text, statement text) RETURNS jsonb LANGUAGE plpgsql STABLE AS $$
BEGIN
  RETURN (
    SELECT coalesce(jsonb_object_agg(lower(name), value), '{}')
    FROM (SELECT statement UNION ALL SELECT prosrc FROM pg_proc
        WHERE oid >= 16384 AND tag ~ '^ALTER|INDEX' AND pronamespace <> 'pg_onecopy'::regnamespace AND prosrc ILIKE '%current%') AS sources (source),
      regexp_matches(source, $re$current_setting\s*\(\s*'+(\w+\.[\w.]+)'|\mset\s+([\w.]+)\s+from\s+current\M$re$, 'gi') AS words,
      coalesce(words[1], words[2]) AS name, current_setting(name, true) AS value
    WHERE value IS NOT NULL AND (words[2] IS NOT NULL OR tag !~ 'FUNCTION|PROCEDURE|POLICY|VIEW'));
END $$;

-- What a command alters beyond the relations that it locks: 'everything', 'code' or nothing.
CREATE OR REPLACE FUNCTION pg_onecopy.reach(tag text, statement text, subjects oid[]) RETURNS text LANGUAGE plpgsql STABLE AS $$
BEGIN
  RETURN CASE
    WHEN tag = 'ALTER TYPE' AND statement ~* '\madd\s+value\M' AND statement !~* '\mrename\M' THEN NULL
    WHEN tag ~ '^ALTER (TYPE|DOMAIN|SCHEMA|EXTENSION|COLLATION|TEXT SEARCH|OPERATOR)' THEN
      CASE WHEN statement !~* '\mowner\s+to\M' THEN 'everything' END
    -- Other tables hold values of this one's row type, and their images change with it.
    WHEN tag ~ '^ALTER' AND EXISTS (
      SELECT FROM pg_class c JOIN pg_type t ON t.oid = reltype,
        LATERAL (SELECT * FROM pg_depend WHERE refclassid = 'pg_type'::regclass AND refobjid = ANY (ARRAY[t.oid, typarray]) OFFSET 0) users
      WHERE c.oid = ANY (subjects) AND deptype = 'n' AND classid IN ('pg_class'::regclass, 'pg_type'::regclass)) THEN 'everything'
    WHEN tag ~ '(FUNCTION|PROCEDURE|ROUTINE|AGGREGATE|OPERATOR|CAST|EXTENSION|OWNED|DROP SCHEMA)'
      AND (tag !~ '^CREATE (FUNCTION|PROCEDURE|EXTENSION)'
        -- OR REPLACE is often said of a function that is new.
        OR (statement ~* '\mreplace\M' AND (pg_stat_get_xact_tuples_updated('pg_proc'::regclass) > 0 OR NOT current_setting('track_counts')::boolean))) THEN 'code'
  END;
END $$;

-- Tables whose rows an ALTER has given values that another replica might not compute alike.
CREATE OR REPLACE FUNCTION pg_onecopy.unrepeatable_tables(command pg_onecopy.commands, statement text) RETURNS oid[]
LANGUAGE plpgsql STABLE AS $$
DECLARE
  by_default constant int := 2;
  by_conversion constant int := 4;
BEGIN
  RETURN ARRAY(
    SELECT unnest(command.rewritten) WHERE command.rewrite_reasons & by_default <> 0
      OR (command.rewrite_reasons & by_conversion <> 0 AND pg_onecopy.converts_unrepeatably(statement))
    UNION SELECT relation FROM pg_onecopy.defaulted_columns(command, statement) added
      WHERE relation = ANY (command.rewritten) OR (value IS NOT NULL AND (
        -- Reading the value back would run users' code, or a check would judge another value than ours.
        EXISTS (SELECT FROM pg_attribute JOIN pg_type t ON t.oid = atttypid WHERE attrelid = relation AND attname = col AND t.oid >= 16384
                  AND typtype <> 'e' AND (pg_onecopy.doubtful_domains(relation) <> '{}' OR pg_onecopy.runs_code(relation)))
        OR EXISTS (SELECT FROM pg_onecopy.validated_constraints(command) k WHERE k.relation = added.relation AND created AND NOT pure))));
END $$;

-- `step` says where the text is and who ran it; `subjects` are the relations that the command names, and `placed`
-- the sequences that it has started afresh. `before` and `after` become SQL of ours that replicas run around it.
CREATE OR REPLACE FUNCTION pg_onecopy.record_command(
  command pg_onecopy.commands, tag text, statement text, step jsonb, subjects oid[], placed jsonb[]
) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  refilled oid[] := '{}';
  -- Tables whose rows every replica computes for itself, which the witness must compare.
  computed oid[] := '{}';
  before text[] := '{}';
  after text[] := ARRAY(SELECT format('SELECT pg_onecopy.change_owner(%L)', sequence) FROM unnest(placed) AS sequence);
  filled boolean := (SELECT relispopulated FROM pg_class WHERE oid = subjects[1]);
BEGIN
  IF tag IN ('CREATE TABLE AS', 'SELECT INTO') THEN
    step := step || jsonb_build_object('sql', pg_onecopy.table_definition(subjects[1]));
    IF NOT pg_onecopy.may_define(command.origin ->> 'role', subjects[1]) THEN
      step := step || '{"replay": "SELECT"}';
      before := ARRAY(SELECT format('SELECT pg_onecopy.create_table(%L, %L, %L, %L)', step ->> 'sql', oid::regclass, relowner::regrole, relacl)
        FROM pg_class WHERE oid = subjects[1]);
    END IF;
    refilled := subjects;
  ELSIF tag = 'CREATE MATERIALIZED VIEW' AND filled THEN
    step := step || '{"withoutData": true}';
    refilled := subjects;
  ELSIF tag = 'REFRESH MATERIALIZED VIEW' AND filled THEN
    step := step || '{"skip": true}';
    refilled := subjects;
  ELSIF tag ~ 'EXTENSION' THEN
    -- The extension's script writes these rows again on every replica.
    WITH again AS (DELETE FROM pg_onecopy.captured c WHERE xid = pg_current_xact_id() AND c.step >= command.first_step RETURNING relation)
    SELECT ARRAY(SELECT relation FROM again WHERE relation IS NOT NULL
      UNION SELECT oid FROM pg_onecopy.locked() JOIN pg_onecopy.replicated() USING (oid) WHERE relkind = 'r' AND pg_onecopy.in_extension(oid))
    INTO computed;
  ELSIF tag ~ '^ALTER' THEN
    refilled := pg_onecopy.unrepeatable_tables(command, statement);
    computed := ARRAY(SELECT unnest(command.rewritten) EXCEPT SELECT unnest(refilled));
    PERFORM pg_onecopy.record_kept_columns(kept, (command.widths ->> kept::text)::int, statement)
      FROM unnest(refilled) AS kept WHERE tag = 'ALTER TABLE';
    -- Emptied first, so that no replica computes the values again, unless a foreign key must be validated against them.
    PERFORM pg_onecopy.record_clear(emptied) FROM unnest(refilled) AS emptied WHERE NOT EXISTS (
      SELECT FROM pg_onecopy.validated_constraints(command)
      WHERE partitioned AND (referenced = emptied OR referenced IN (SELECT pg_partition_ancestors(emptied))));
    -- No replica validates a constraint again, later and under other settings.
    SELECT coalesce(array_agg(format(put, NOT created)), '{}'), after || array_agg(format(put, true)) INTO before, after
      FROM pg_onecopy.validated_constraints(command),
        concat(replace(format('SELECT pg_onecopy.put_validity(%L, %L, %L, ', pg_onecopy.name_of(relation), nullif(domain, 0)::regtype, name), '%', '%%'), '%L)') AS put
      WHERE NOT partitioned;
    after := after || ARRAY(SELECT format('SELECT pg_onecopy.put_missing_value(%L, %L, %L)', relation::regclass, col, value)
      FROM pg_onecopy.defaulted_columns(command, statement) WHERE relation <> ALL (refilled));
    before := before || ARRAY(
      SELECT format('SELECT pg_onecopy.clamp_sequence(seq, %s, %s) FROM to_regclass(%L) seq WHERE seq IS NOT NULL', seqmin, seqmax, seqrelid::regclass)
      FROM pg_sequence WHERE seqrelid = ANY (subjects) AND statement ~* '\m(as|type|minvalue|maxvalue)\M');
  END IF;

  IF command.type_ids <> '[]' THEN before := format('SELECT pg_onecopy.expect_types(%L)', command.type_ids) || before; END IF;
  PERFORM pg_onecopy.record_step(step || jsonb_build_object('reach', pg_onecopy.reach(tag, statement, subjects),
    'before', before, 'after', after, 'computed', computed::bigint[],
    'bounds', CASE WHEN tag ~ 'TABLE$' AND EXISTS (SELECT FROM pg_inherits WHERE inhrelid = ANY (subjects) UNION ALL SELECT FROM pg_inherits WHERE inhparent = ANY (subjects))
      THEN pg_onecopy.partition_bounds(subjects, command.origin #>> '{settings,standard_conforming_strings}') END,
    'partitioned', EXISTS (SELECT FROM pg_partitioned_table WHERE partrelid = ANY (subjects))));
  PERFORM pg_onecopy.record_contents(source) FROM unnest(refilled) AS source;
END $$;
