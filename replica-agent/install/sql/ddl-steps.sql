-- Turns a finished DDL command into steps that give every replica the same result.

-- Temporary and system relations are each replica's own.
CREATE OR REPLACE FUNCTION pg_onecopy.replicated() RETURNS TABLE (oid oid, relkind "char", relpersistence "char")
LANGUAGE sql STABLE BEGIN ATOMIC
  SELECT c.oid, relkind, relpersistence
  FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
  WHERE relkind IN ('r', 'p', 'v', 'm', 'S', 'f') AND nspname !~ '^pg_' AND nspname <> 'information_schema';
END;

-- Relations that this transaction has locked. An index stands for its table.
CREATE OR REPLACE FUNCTION pg_onecopy.locked() RETURNS TABLE (oid oid, altered boolean) LANGUAGE sql STABLE BEGIN ATOMIC
  SELECT coalesce(indrelid, relation) AS oid,
    bool_or(mode NOT IN ('AccessShareLock', 'RowShareLock', 'RowExclusiveLock')) AS altered
  FROM pg_locks LEFT JOIN pg_index ON indexrelid = relation
  WHERE locktype = 'relation' AND pid = pg_backend_pid() AND relation >= 16384 GROUP BY 1;
END;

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

-- Columns that the statement has added with a default that is computed once, for all existing rows.
-- Where it calls nothing but the clock, replicas compute it too and then get our value in place of theirs.
CREATE OR REPLACE FUNCTION pg_onecopy.computed_defaults(statement text)
RETURNS TABLE (relation oid, col name, value text, patchable boolean) LANGUAGE sql STABLE BEGIN ATOMIC
  SELECT attrelid, attname, attmissingval::text,
    atthasmissing AND atttypid < 16384
      AND NOT EXISTS (SELECT FROM pg_index WHERE indrelid = attrelid AND (attnum = ANY (indkey) OR indexprs IS NOT NULL OR indpred IS NOT NULL)
                        AND age(xmin) <= 0)
      AND NOT EXISTS (SELECT FROM regexp_matches(tree, 'funcid (\d+)', 'g') AS calls (id) JOIN pg_proc p ON p.oid = id[1]::oid
                      WHERE p.oid >= 16384 OR (provolatile <> 'i' AND proname !~ '^(now|date.*|extract|.*time.*|to_char|current_(date|user))$'))
  FROM pg_onecopy.locked() l JOIN pg_onecopy.replicated() USING (oid) JOIN pg_attribute a ON attrelid = l.oid
    JOIN pg_type t ON t.oid = atttypid LEFT JOIN pg_attrdef ON (adrelid, adnum) = (attrelid, attnum),
    coalesce(adbin::text, typdefaultbin::text) AS tree
  WHERE altered AND relkind = 'r' AND attnum > 0 AND attgenerated = '' AND age(a.xmin) <= 0
    AND (tree ~ '\{(SQLVALUEFUNCTION|COERCEVIAIO) ' OR EXISTS (
      SELECT FROM regexp_matches(tree, 'funcid (\d+)', 'g') AS calls (id) JOIN pg_proc p ON p.oid = id[1]::oid
      WHERE provolatile <> 'i' OR p.oid >= 16384))
    AND statement ~* ('\m(add|column|attribute|exists)\M(\s|/\*.*\*/|--[^\n]*\n)*(u&)?"?' || pg_onecopy.pattern_of(attname));
END;

-- Custom settings that the statement's expressions may read, as in DEFAULT current_setting('app.tenant').
CREATE OR REPLACE FUNCTION pg_onecopy.custom_settings(tag text, statement text) RETURNS jsonb LANGUAGE sql STABLE
RETURN (
  SELECT coalesce(jsonb_object_agg(lower(name), value), '{}')
  FROM (SELECT statement UNION ALL SELECT prosrc FROM pg_proc WHERE oid >= 16384 AND tag ~ '^ALTER|INDEX') AS sources (source),
    regexp_matches(source, $re$current_setting\s*\(\s*'+(\w+\.[\w.]+)'|\mset\s+([\w.]+)\s+from\s+current\M$re$, 'gi') AS found,
    coalesce(found[1], found[2]) AS name, current_setting(name, true) AS value
  WHERE value IS NOT NULL AND (found[2] IS NOT NULL OR tag !~ 'FUNCTION|PROCEDURE|POLICY|VIEW'));

CREATE OR REPLACE FUNCTION pg_onecopy.put_missing_value(relation regclass, col name, value text) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
  UPDATE pg_attribute SET attmissingval = array_in(value::cstring, atttypid, atttypmod)
    WHERE attrelid = relation AND attname = col AND atthasmissing;
END $$;

-- What a command alters beyond the relations that it locks: 'everything', 'code' or nothing.
CREATE OR REPLACE FUNCTION pg_onecopy.reach(tag text, statement text, subjects oid[]) RETURNS text LANGUAGE sql STABLE
RETURN CASE
  WHEN tag = 'ALTER TYPE' AND statement ~* '\madd\s+value\M' AND statement !~* '\mrename\M' THEN NULL
  WHEN tag ~ '^ALTER (TYPE|DOMAIN|SCHEMA|EXTENSION|COLLATION|TEXT SEARCH|OPERATOR)' THEN
    CASE WHEN statement !~* '\mowner\s+to\M' THEN 'everything' END
  -- Other tables hold values of this one's row type, and their images change with it.
  WHEN tag ~ '^ALTER' AND EXISTS (
    SELECT FROM pg_type t JOIN pg_depend ON refclassid = 'pg_type'::regclass AND refobjid IN (t.oid, typarray)
    WHERE typrelid = ANY (subjects) AND deptype = 'n' AND classid IN ('pg_class'::regclass, 'pg_type'::regclass)) THEN 'everything'
  WHEN tag ~ '(FUNCTION|PROCEDURE|ROUTINE|AGGREGATE|OPERATOR|CAST|EXTENSION|OWNED|DROP SCHEMA)'
    AND (tag !~ '^CREATE (FUNCTION|PROCEDURE|EXTENSION)' OR statement ~* '\mreplace\M') THEN 'code'
END;

-- `step` says where the text is and who ran it; `subjects` are the relations that the command names.
CREATE OR REPLACE FUNCTION pg_onecopy.record_command(
  command pg_onecopy.commands, tag text, statement text, step jsonb, subjects oid[]
) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  by_default constant int := 2;
  by_conversion constant int := 4;
  adds boolean := tag IN ('ALTER TABLE', 'ALTER TYPE') AND statement ~* '\madd\M';
  refilled oid[] := '{}';
  filled boolean := (SELECT relispopulated FROM pg_class WHERE oid = subjects[1]);
BEGIN
  IF tag IN ('CREATE TABLE AS', 'SELECT INTO') THEN
    step := step || jsonb_build_object('sql', pg_onecopy.table_definition(subjects[1]));
    refilled := subjects;
  ELSIF tag = 'CREATE MATERIALIZED VIEW' AND filled THEN
    step := step || '{"withoutData": true}';
    refilled := subjects;
  ELSIF tag = 'REFRESH MATERIALIZED VIEW' AND filled THEN
    step := step || '{"skip": true}';
    refilled := subjects;
  ELSIF tag ~ '^ALTER' THEN
    IF adds THEN
      refilled := ARRAY(SELECT DISTINCT relation FROM pg_onecopy.computed_defaults(statement) WHERE NOT patchable);
    END IF;
    IF command.rewrite_reasons & by_default <> 0
      OR (command.rewrite_reasons & by_conversion <> 0 AND pg_onecopy.converts_unrepeatably(statement)) THEN
      refilled := ARRAY(SELECT DISTINCT unnest(refilled || command.rewritten));
    END IF;
    -- Emptied first, so that no replica computes the values again. Not for a change of type,
    -- after which foreign keys are checked again, and need the rows.
    PERFORM pg_onecopy.record_clear(emptied) FROM unnest(refilled) AS emptied WHERE statement !~* '\mtype\M' OR statement !~* '\malter\M.*\malter\M';
  END IF;

  IF tag ~ '^ALTER' AND statement ~* '\m(as|type|minvalue|maxvalue)\M' THEN
    PERFORM pg_onecopy.record_sql(format('SELECT pg_onecopy.clamp_sequence(seq, %s, %s) FROM to_regclass(%L) seq WHERE seq IS NOT NULL',
      seqmin, seqmax, seqrelid::regclass)) FROM pg_sequence WHERE seqrelid = ANY (subjects);
  END IF;
  PERFORM pg_onecopy.record_step(step || jsonb_build_object('reach', pg_onecopy.reach(tag, statement, subjects)));
  PERFORM pg_onecopy.record_contents(source) FROM unnest(refilled) AS source;
  IF adds THEN
    PERFORM pg_onecopy.record_sql(format('SELECT pg_onecopy.put_missing_value(%L, %L, %L)', relation::regclass, col, value))
      FROM pg_onecopy.computed_defaults(statement) WHERE relation <> ALL (refilled);
  END IF;
END $$;
