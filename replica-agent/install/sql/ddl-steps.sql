-- Turns a finished DDL command into steps that give every replica the same result.

-- Temporary and system relations are each replica's own.
CREATE OR REPLACE VIEW pg_onecopy.replicated AS
  SELECT c.oid, relkind, relpersistence, reltype
  FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
  WHERE relkind IN ('r', 'p', 'v', 'm', 'S', 'f') AND nspname !~ '^pg_' AND nspname <> 'information_schema';

-- Relations that this transaction has locked. An index stands for its table.
CREATE OR REPLACE VIEW pg_onecopy.locked AS
  SELECT coalesce(indrelid, relation) AS oid,
    bool_or(mode NOT IN ('AccessShareLock', 'RowShareLock', 'RowExclusiveLock')) AS altered
  FROM pg_locks LEFT JOIN pg_index ON indexrelid = relation
  WHERE locktype = 'relation' AND pid = pg_backend_pid() AND relation >= 16384 GROUP BY 1;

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

-- 'now' and its kin become a constant when a definition is parsed, and each replica would parse its own.
CREATE OR REPLACE FUNCTION pg_onecopy.refuse_frozen_time(statement text) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  moving constant text := $re$'\s*(now|today|tomorrow|yesterday)\M[\s\d:.]*'$re$;
BEGIN
  IF statement !~* moving THEN RETURN; END IF;
  IF EXISTS (
    SELECT FROM (
      SELECT adbin, xmin FROM pg_attrdef UNION ALL SELECT conbin, xmin FROM pg_constraint
      UNION ALL SELECT indpred, xmin FROM pg_index UNION ALL SELECT ev_action, xmin FROM pg_rewrite
      UNION ALL SELECT polqual, xmin FROM pg_policy UNION ALL SELECT typdefaultbin, xmin FROM pg_type
      UNION ALL SELECT relpartbound, xmin FROM pg_class UNION ALL SELECT proargdefaults, xmin FROM pg_proc
      UNION ALL SELECT prosqlbody, xmin FROM pg_proc) AS definitions (tree, xmin)
    -- A constant of type date, time, timestamp, timestamptz or timetz that is not null.
    WHERE age(xmin) <= 0 AND tree::text ~ ':consttype (1082|1083|1114|1184|1266) [^}]*:constisnull false') THEN
    PERFORM pg_onecopy.refuse(format('cannot replicate a definition that freezes the time at %s', substring(statement FROM '(?i)(' || moving || ')')),
      'Use now() or CURRENT_DATE, or write the date out.');
  END IF;
END $$;

-- Adding a column with a default such as now() stores one value for all existing rows.
CREATE OR REPLACE FUNCTION pg_onecopy.record_missing_values(relation oid) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  added record;
BEGIN
  FOR added IN
    SELECT attname, attmissingval::text AS value,
      atttypid < 16384 AND NOT EXISTS (SELECT FROM pg_depend d WHERE refobjid = relation AND refobjsubid = attnum
        AND (classid = 'pg_class'::regclass OR objid IN (SELECT oid FROM pg_constraint WHERE contype IN ('p', 'u', 'x')))) AS patchable
    FROM pg_attribute a LEFT JOIN pg_attrdef ON (adrelid, adnum) = (attrelid, attnum)
    WHERE attrelid = relation AND atthasmissing AND age(a.xmin) <= 0
      AND coalesce(adbin::text, '') ~ '^$|\{(FUNCEXPR|OPEXPR|SQLVALUEFUNCTION|COERCEVIAIO) '
  LOOP
    IF NOT added.patchable THEN
      PERFORM pg_onecopy.record_contents(relation);
      RETURN;
    END IF;
    PERFORM pg_onecopy.record_sql(format('SELECT pg_onecopy.put_missing_value(%L, %L, %L)', relation::regclass, added.attname, added.value));
  END LOOP;
END $$;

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
  relation oid;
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
  ELSIF command.rewrite_reasons & by_conversion <> 0 THEN
    IF command.rewrite_reasons & by_default <> 0 OR statement ~* '\madd\M' OR pg_onecopy.converts_unrepeatably(statement) THEN
      refilled := command.rewritten;
    END IF;
  ELSIF command.rewrite_reasons & by_default <> 0 OR (command.rewrite_reasons <> 0 AND statement ~* '\madd\M') THEN
    -- Emptied first, so that no replica computes the defaults again.
    refilled := command.rewritten;
    PERFORM pg_onecopy.record_clear(emptied) FROM unnest(refilled) AS emptied;
  END IF;

  IF tag ~ '^ALTER' AND statement ~* '\m(as|type|minvalue|maxvalue)\M' THEN
    PERFORM pg_onecopy.record_sql(format('SELECT pg_onecopy.clamp_sequence(seq, %s, %s) FROM to_regclass(%L) seq WHERE seq IS NOT NULL',
      seqmin, seqmax, seqrelid::regclass)) FROM pg_sequence WHERE seqrelid = ANY (subjects);
  END IF;
  PERFORM pg_onecopy.refuse_frozen_time(statement);
  PERFORM pg_onecopy.record_step(step || jsonb_build_object('reach', pg_onecopy.reach(tag, statement, subjects)));
  PERFORM pg_onecopy.record_contents(source) FROM unnest(refilled) AS source;

  IF tag IN ('ALTER TABLE', 'ALTER TYPE') AND statement ~* '\madd\M' THEN
    FOR relation IN SELECT oid FROM pg_onecopy.locked JOIN pg_onecopy.replicated USING (oid)
                    WHERE altered AND relkind = 'r' AND oid <> ALL (refilled) LOOP
      PERFORM pg_onecopy.record_missing_values(relation);
    END LOOP;
  END IF;
END $$;
