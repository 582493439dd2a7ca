-- DDL that another replica could not run, or would run differently. It is refused once it has run
-- here, which rolls it back: only then is it known what the text meant.

CREATE OR REPLACE FUNCTION pg_onecopy.is_temporary(schema_name text, identity text) RETURNS boolean LANGUAGE sql IMMUTABLE
RETURN coalesce(schema_name ~ '^pg_(toast_)?temp', identity ~ '(^| )pg_temp(_\d+)?\.', false);

CREATE OR REPLACE FUNCTION pg_onecopy.mentions_temporary(statement text) RETURNS boolean LANGUAGE plpgsql STABLE AS $$
BEGIN
  RETURN pg_my_temp_schema() <> 0 AND (statement ~* '\mpg_temp(_\d+)?"?\s*\.' OR EXISTS (
    SELECT FROM pg_class WHERE relnamespace = pg_my_temp_schema() AND relkind <> 'i' AND statement ~*
      ('(\m(on|table|sequence|of)\s+|,\s*)"?' || pg_onecopy.pattern_of(relname) || '"?\s*([,;)"]|$|\m(to|from)\M)')));
END $$;

CREATE OR REPLACE FUNCTION pg_onecopy.needs_temporary(tag text, statement text) RETURNS boolean LANGUAGE plpgsql STABLE AS $$
BEGIN
  RETURN pg_my_temp_schema() <> 0 AND (
    (tag ~ '^ALTER (TABLE|TYPE|DOMAIN)' AND statement ~* '\mpg_temp(_\d+)?"?\s*\.')
    OR EXISTS (
      SELECT FROM (SELECT * FROM pg_depend WHERE age(xmin) <= 0 AND refobjid >= 16384 OFFSET 0) fresh,
        pg_identify_object(refclassid, refobjid, 0) needed, pg_identify_object(classid, objid, 0) needer
      WHERE pg_onecopy.is_temporary(needed.schema, needed.identity) AND NOT pg_onecopy.is_temporary(needer.schema, needer.identity)));
END $$;

-- 'now' and its kin become a constant when a definition is parsed, and each replica would parse its own.
CREATE OR REPLACE FUNCTION pg_onecopy.refuse_frozen_time(statement text) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  moving constant text := $re$'\s*(?:now|today|tomorrow|yesterday)\M[\s\d:.]*'|'\s*[[({][^']*\m(?:now|today|tomorrow|yesterday)\M[^']*'$re$;
BEGIN
  IF statement !~* moving THEN RETURN; END IF;
  IF EXISTS (
    SELECT FROM (
      SELECT adbin, xmin FROM pg_attrdef UNION ALL SELECT conbin, xmin FROM pg_constraint
      UNION ALL SELECT indpred, xmin FROM pg_index UNION ALL SELECT ev_action, xmin FROM pg_rewrite
      UNION ALL SELECT polqual, xmin FROM pg_policy UNION ALL SELECT typdefaultbin, xmin FROM pg_type
      UNION ALL SELECT indexprs, xmin FROM pg_index UNION ALL SELECT proargdefaults, xmin FROM pg_proc
      UNION ALL SELECT polwithcheck, xmin FROM pg_policy UNION ALL SELECT tgqual, xmin FROM pg_trigger
      UNION ALL SELECT prosqlbody, xmin FROM pg_proc) AS definitions (tree, xmin)
    -- A constant that is not null, of a date or a time, or of an array or a range of those.
    WHERE pg_onecopy.mine(xmin) AND tree::text ~
      ':consttype (1082|1083|1114|1184|1266|1115|1182|1183|1185|1270|3908|3910|3912|453[345]) [^}]*:constisnull false') THEN
    PERFORM pg_onecopy.refuse(format('cannot replicate a definition that freezes the time at %s', substring(statement FROM '(?i)(' || moving || ')')),
      'Use now() or CURRENT_DATE, or write the date out.');
  END IF;
END $$;

-- Whether ALTER SEQUENCE has left one of ours as we made it, but for its position. We use only its currval, which RESTART keeps.
CREATE OR REPLACE FUNCTION pg_onecopy.only_restarted(seq oid) RETURNS boolean LANGUAGE sql STABLE
RETURN EXISTS (
  SELECT FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace JOIN pg_sequence ON seqrelid = c.oid
    JOIN (VALUES ('pass', -1), ('step', 0), ('budget', -1), ('explained', -1), ('drawn', 0)) AS made (name, minimum) ON name = relname
  WHERE c.oid = seq AND nspname = 'pg_onecopy' AND relowner = nspowner AND relpersistence = 'u'
    AND (seqstart, seqincrement, seqmin, seqmax, seqcache, seqcycle) = (1, 1, minimum, 9223372036854775807, 1, false)
    AND NOT EXISTS (SELECT FROM pg_depend WHERE (classid, objid, refclassid) = ('pg_class'::regclass, seq, 'pg_class'::regclass)));

CREATE OR REPLACE FUNCTION pg_onecopy.vet_command(tag text, statement text, context text, temporary boolean) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
  IF temporary OR pg_onecopy.needs_temporary(tag, statement) THEN
    PERFORM pg_onecopy.refuse('cannot replicate a command that names both temporary and lasting objects',
      'Give the temporary objects a command of their own, or make them lasting and drop them afterwards.');
  END IF;
  IF context !~ '^SQL statement "' THEN
    PERFORM pg_onecopy.refuse('cannot replicate DDL inside a function in this language', 'Write the function in PL/pgSQL.');
  END IF;
  IF tag !~ 'FUNCTION|PROCEDURE' AND statement ~* '\m(to|from|authorization|role|user|for|by)\s+session_user\M'
    OR statement ~* '\mowner\s+to\s+session_user\M' THEN
    PERFORM pg_onecopy.refuse('cannot replicate a command that names SESSION_USER as a role', 'Use CURRENT_USER, or the name.');
  END IF;
  IF tag = 'CREATE TABLE' AND EXISTS (
    SELECT FROM pg_partitioned_table p WHERE pg_onecopy.mine(p.xmin) AND partstrat = 'h'
      AND (pg_onecopy.may_hash_enum(partrelid) OR EXISTS (SELECT FROM pg_opclass WHERE oid = ANY (partclass) AND opcintype = 'record'::regtype))) THEN
    PERFORM pg_onecopy.refuse('cannot replicate a table that is partitioned by the hash of an enum or a composite',
      'Enums hash by object id, which differs between replicas. Partition by LIST, or by another column.');
  END IF;
  PERFORM pg_onecopy.refuse_frozen_time(statement);
END $$;
