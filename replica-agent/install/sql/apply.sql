-- What the applier calls. It is a superuser, so it must never run code that a lesser role wrote.

CREATE OR REPLACE FUNCTION pg_onecopy.miscounted(what text, actual bigint, expected bigint) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
  RAISE data_corrupted USING MESSAGE = format('%s found %s rows where the log has %s', what, actual, expected);
END $$;

-- Whether an expression calls anything but immutable functions written in C.
CREATE OR REPLACE FUNCTION pg_onecopy.has_foreign_code(tree pg_node_tree) RETURNS boolean LANGUAGE sql STABLE
RETURN tree::text ~ '\{SQLVALUEFUNCTION ' OR EXISTS (
  SELECT FROM regexp_matches(tree::text, 'funcid (\d+)', 'g') AS calls (id)
    JOIN pg_proc p ON p.oid = id[1]::oid JOIN pg_language l ON l.oid = prolang
  WHERE provolatile <> 'i' OR (lanname NOT IN ('internal', 'c') AND p.oid >= 16384));

-- Checks of domains that a row of the relation may fail today though it passed, or was exempt, when written.
CREATE OR REPLACE FUNCTION pg_onecopy.doubtful_domain_checks(relation regclass) RETURNS oid[] LANGUAGE sql STABLE
RETURN ARRAY(
  SELECT oid FROM pg_constraint
  WHERE contypid >= 16384 AND contype = 'c' AND (NOT convalidated OR pg_onecopy.has_foreign_code(conbin))
    AND EXISTS (SELECT FROM pg_attribute JOIN pg_type t ON t.oid = atttypid WHERE attrelid = relation AND t.oid >= 16384 AND typtype <> 'e'));

CREATE OR REPLACE FUNCTION pg_onecopy.foreign_generated(relation regclass) RETURNS int2[] LANGUAGE sql STABLE
RETURN ARRAY(
  SELECT attnum FROM pg_attrdef JOIN pg_attribute ON (attrelid, attnum) = (adrelid, adnum)
  WHERE adrelid = relation AND attgenerated = 's' AND pg_onecopy.has_foreign_code(adbin));

-- What the applier needs to know about a table, as JSON. Columns are counted as in an image.
CREATE OR REPLACE FUNCTION pg_onecopy.describe_target(relation regclass) RETURNS jsonb LANGUAGE plpgsql STABLE AS $$
DECLARE
  t pg_class;
  written_as_logged int2[] := pg_onecopy.foreign_generated(relation);
  -- Users' code that cannot be stripped away.
  runs_code boolean := EXISTS (SELECT FROM (
      SELECT indexprs FROM pg_index WHERE indrelid = relation
      UNION ALL SELECT indpred FROM pg_index WHERE indrelid = relation
      UNION ALL SELECT partexprs FROM pg_partitioned_table WHERE partrelid IN (SELECT pg_partition_ancestors(relation))
    ) AS code (tree) WHERE pg_onecopy.has_foreign_code(tree));
BEGIN
  SELECT * INTO t FROM pg_class WHERE oid = relation;
  RETURN jsonb_build_object(
    'materialized', t.relkind = 'm',
    'runAs', (SELECT rolname FROM pg_authid WHERE oid = t.relowner AND NOT rolsuper AND runs_code),
    -- Such code often names other functions without their schema.
    'searchPath', (
      SELECT string_agg(quote_ident(nspname), ', ' ORDER BY n.oid <> t.relnamespace, nspname <> 'public', nspname) || ', pg_temp'
      FROM pg_namespace n JOIN pg_authid owner ON owner.oid = nspowner
      WHERE runs_code AND nspname !~ '^pg_' AND (n.oid = t.relnamespace OR nspname = 'public' OR rolsuper OR nspowner = t.relowner)),
    'bare', t.relkind = 'm' OR runs_code OR written_as_logged <> '{}' OR pg_onecopy.doubtful_domain_checks(relation) <> '{}'
      OR EXISTS (SELECT FROM pg_trigger WHERE tgrelid = relation AND tgenabled IN ('A', 'R') AND tgfoid <> 'pg_onecopy.capture'::regproc)
      OR EXISTS (SELECT FROM pg_rewrite WHERE ev_class = relation AND ev_enabled IN ('A', 'R'))
      OR EXISTS (SELECT FROM pg_constraint WHERE conrelid = relation AND contype = 'c'
                   AND (NOT convalidated OR pg_onecopy.has_foreign_code(conbin))),
    'columns', ARRAY(
      SELECT jsonb_build_object('name', quote_ident(attname), 'generated', attgenerated <> '' AND attnum <> ALL (written_as_logged),
        -- A change to such a column cannot be made in place.
        'fixed', attidentity = 'a' OR EXISTS (SELECT FROM pg_index WHERE indrelid = relation AND (indisunique OR indisexclusion)
          AND (attnum = ANY (indkey) OR concat(indexprs, indpred) ~ (':varattno (0|' || attnum || ') '))))
      FROM pg_attribute WHERE attrelid = relation AND attnum > 0 AND NOT attisdropped ORDER BY attnum),
    'key', (
      SELECT jsonb_agg(jsonb_build_object('name', quote_ident(attname), 'equals', format('OPERATOR(%s.%s)', oprnamespace::regnamespace, oprname)))
      FROM pg_index i, generate_series(0, indnkeyatts - 1) AS place
        LEFT JOIN LATERAL (SELECT * FROM pg_attribute WHERE attrelid = relation AND attnum = indkey[place] AND attnotnull) a ON true
        LEFT JOIN LATERAL (SELECT o.* FROM pg_opclass c JOIN pg_amop ON amopfamily = opcfamily AND amopstrategy = 3
            AND amoplefttype = opcintype AND amoprighttype = opcintype JOIN pg_operator o ON o.oid = amopopr
          WHERE c.oid = indclass[place] AND opcmethod = 403) o ON true
      WHERE indrelid = relation AND indisunique AND indimmediate AND indisvalid AND indpred IS NULL
      GROUP BY indexrelid, indisprimary HAVING bool_and(attname IS NOT NULL AND oprname IS NOT NULL)
      ORDER BY indisprimary DESC, indexrelid LIMIT 1));
END $$;

-- Makes a relation a plain table to this transaction alone. Its triggers, rules, checks, policies and
-- generated columns have had their say on the origin, where they may have depended on the time, on other
-- tables or on the writer's settings. The catalogs are put back before anybody else can see them.
CREATE OR REPLACE FUNCTION pg_onecopy.strip(target regclass) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  was pg_onecopy.stripped;
BEGIN
  INSERT INTO pg_onecopy.stripped
    SELECT oid, relkind, relhastriggers, relhasrules, relchecks, relrowsecurity, relreplident, relacl::text[],
      pg_onecopy.foreign_generated(target), pg_onecopy.doubtful_domain_checks(target)
    FROM pg_class WHERE oid = target RETURNING * INTO was;
  UPDATE pg_attribute SET attgenerated = '' WHERE attrelid = target AND attnum = ANY (was.generated);
  UPDATE pg_constraint SET contype = 't' WHERE oid = ANY (was.domain_checks);
  UPDATE pg_class SET relkind = 'r', relhastriggers = false, relhasrules = false, relchecks = 0, relrowsecurity = false,
    relacl = NULL, relispopulated = true, relreplident = CASE relkind WHEN 'm' THEN 'f' ELSE relreplident END
  WHERE oid = target;
END $$;

CREATE OR REPLACE FUNCTION pg_onecopy.restore() RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  was pg_onecopy.stripped;
BEGIN
  DELETE FROM pg_onecopy.stripped RETURNING * INTO STRICT was;
  UPDATE pg_attribute SET attgenerated = 's' WHERE attrelid = was.relation AND attnum = ANY (was.generated);
  UPDATE pg_constraint SET contype = 'c' WHERE oid = ANY (was.domain_checks);
  UPDATE pg_class SET (relkind, relhastriggers, relhasrules, relchecks, relrowsecurity, relreplident, relacl) =
    (was.relkind, was.relhastriggers, was.relhasrules, was.relchecks, was.relrowsecurity, was.relreplident, was.relacl::aclitem[])
  WHERE oid = was.relation;
END $$;

-- Runs a statement as another role. SET ROLE would not do: the role's code could reset it, which
-- PostgreSQL forbids inside a security definer. The function is made anew, as its owner could change it.
CREATE OR REPLACE FUNCTION pg_onecopy.run_as(role name, settings jsonb, statement text, argument text DEFAULT NULL)
RETURNS void LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  muted jsonb := pg_onecopy.mute_event_triggers();
BEGIN
  PERFORM pg_onecopy.open_command(true);
  CREATE FUNCTION pg_temp.onecopy_run(settings jsonb, statement text, argument text) RETURNS void
  LANGUAGE plpgsql SECURITY DEFINER AS $run$
  BEGIN
    PERFORM pg_catalog.set_config(key, value, true) FROM pg_catalog.jsonb_each_text(settings);
    EXECUTE statement USING argument;
    -- Whatever it left for the commit would run as us.
    SET CONSTRAINTS ALL IMMEDIATE;
    EXECUTE 'CLOSE ALL';
  END $run$;
  EXECUTE format('ALTER FUNCTION pg_temp.onecopy_run OWNER TO %I', role);
  PERFORM pg_onecopy.close_command();
  PERFORM pg_temp.onecopy_run(settings, statement, argument);
  SET LOCAL search_path = pg_catalog, pg_temp;
  PERFORM pg_onecopy.open_command(true);
  -- DROP OWNED may have taken it.
  DROP FUNCTION IF EXISTS pg_temp.onecopy_run(jsonb, text, text);
  PERFORM pg_onecopy.close_command(), pg_onecopy.unmute_event_triggers(muted);
END $$;

CREATE OR REPLACE FUNCTION pg_onecopy.set_members(names jsonb) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
  -- A replica that is not yet a member serves nobody, so any share will do for it.
  UPDATE pg_onecopy.node SET shares = greatest(jsonb_array_length(names), 1), share = coalesce(
    (SELECT place - 1 FROM jsonb_array_elements_text(names) WITH ORDINALITY AS members (member, place) WHERE member = name), 0);
  PERFORM pg_onecopy.protect(ARRAY(SELECT sequence FROM pg_onecopy.strides));
END $$;

-- Turns a replica back into a plain database, but for schema pg_onecopy, which can then be dropped.
CREATE OR REPLACE FUNCTION pg_onecopy.uninstall() RETURNS void LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  statement text;
BEGIN
  PERFORM setval('pg_onecopy.pass', -1);
  FOR statement IN
    SELECT format('ALTER EXTENSION plpgsql DROP EVENT TRIGGER %1$I', evtname) FROM pg_event_trigger WHERE evtname ~ '^0_onecopy_'
    UNION ALL SELECT format('DROP EVENT TRIGGER %I', evtname) FROM pg_event_trigger WHERE evtname ~ '^0_onecopy_'
    UNION ALL SELECT format('DROP TRIGGER %I ON %s', tgname, tgrelid::regclass) FROM pg_trigger WHERE tgfoid = 'pg_onecopy.capture'::regproc
    UNION ALL SELECT format('SELECT setval(%L, %s, %L)', sequence::regclass, last_value, is_called)
      FROM pg_onecopy.strides, pg_onecopy.sequence_row(sequence)
    UNION ALL SELECT format('ALTER SEQUENCE %s INCREMENT BY %s', sequence::regclass, declared) FROM pg_onecopy.strides
  LOOP
    EXECUTE statement;
  END LOOP;
END $$;
