-- What the applier calls, besides the functions that confine users' code.

CREATE OR REPLACE FUNCTION pg_onecopy.miscounted(what text, actual bigint, expected bigint) RETURNS text
LANGUAGE plpgsql AS $$
BEGIN
  RAISE data_corrupted USING MESSAGE = pg_catalog.format('%s found %s rows where the log has %s', what, actual, expected);
END $$;

CREATE OR REPLACE FUNCTION pg_onecopy.misread(what text) RETURNS text LANGUAGE plpgsql AS $$
BEGIN
  RAISE data_exception USING MESSAGE = pg_catalog.format('%s stored other values than the origin has', what);
END $$;

-- What the applier needs to know about a table, as JSON. Columns are counted as in an image.
CREATE OR REPLACE FUNCTION pg_onecopy.describe_target(relation regclass) RETURNS jsonb LANGUAGE plpgsql STABLE AS $$
DECLARE
  plain boolean := pg_onecopy.is_plain(relation);
  runs_code boolean := NOT plain AND pg_onecopy.runs_code(relation);
  written_as_logged int2[] := pg_onecopy.impure_generated(relation);
  may_be_null int2[] := pg_onecopy.unproven_not_null(relation);
BEGIN
  RETURN jsonb_build_object(
    'plain', plain,
    'materialized', (SELECT relkind = 'm' FROM pg_class WHERE oid = relation),
    'inExtension', pg_onecopy.in_extension(relation),
    'ownersSettings', CASE WHEN runs_code THEN jsonb_build_object('search_path', pg_onecopy.path_for(relation)) END,
    'bare', NOT plain AND (runs_code OR pg_onecopy.needs_stripping(relation)),
    'image', pg_onecopy.image_sql(relation, true, runs_code),
    'columns', ARRAY(
      SELECT jsonb_build_object('name', quote_ident(attname), 'generated', attgenerated <> '' AND attnum <> ALL (written_as_logged),
        'namesObjects', pg_onecopy.names_objects(atttypid),
        -- A change to such a column cannot be made in place.
        'fixed', attidentity = 'a' OR EXISTS (SELECT FROM pg_index WHERE indrelid = relation AND (indisunique OR indisexclusion)
          AND (attnum = ANY (indkey) OR concat(indexprs, indpred) ~ (':varattno (0|' || attnum || ') '))))
      FROM pg_attribute WHERE attrelid = relation AND attnum > 0 AND NOT attisdropped ORDER BY attnum),
    -- Unique values tell a row too, where they are not null.
    'uniques', ARRAY(
      SELECT jsonb_agg(quote_ident(attname) ORDER BY place)
      FROM pg_index, generate_series(0, indnkeyatts - 1) AS place, pg_attribute
      WHERE indrelid = relation AND indisunique AND indisvalid AND indpred IS NULL AND indexprs IS NULL
        AND attrelid = relation AND attnum = indkey[place] GROUP BY indexrelid),
    'key', (
      SELECT jsonb_agg(jsonb_build_object('name', quote_ident(attname),
        -- An operator goes by its name, and only with the index's own types on both sides is it sure to be the index's.
        -- One for many types can be outbid only through a cast of the column's type.
        'equals', CASE WHEN typtype <> 'p' OR NOT EXISTS (
            SELECT FROM pg_cast JOIN pg_onecopy.types_in(relation) ON castsource = type WHERE oid >= 16384 AND castcontext = 'i')
          THEN format('OPERATOR(%s.%s)', oprnamespace::regnamespace, oprname) END,
        'type', CASE WHEN typtype <> 'p' THEN format_type(opcintype, -1) END,
        'collation', nullif(indcollation[place], 0)::regcollation) ORDER BY place)
      FROM pg_index i, generate_series(0, indnkeyatts - 1) AS place
        LEFT JOIN LATERAL (SELECT * FROM pg_attribute WHERE attrelid = relation AND attnum = indkey[place]
          AND attnotnull AND attnum <> ALL (may_be_null) AND NOT pg_onecopy.names_objects(atttypid)) a ON true
        LEFT JOIN LATERAL (SELECT o.*, opcintype, typtype FROM pg_opclass c JOIN pg_amop ON amopfamily = opcfamily AND amopstrategy = 3
            AND amoplefttype = opcintype AND amoprighttype = opcintype JOIN pg_operator o ON o.oid = amopopr
            JOIN pg_type t ON t.oid = opcintype
          WHERE c.oid = indclass[place] AND opcmethod = 403) o ON true
      WHERE indrelid = relation AND indisunique AND indimmediate AND indisvalid AND indpred IS NULL
      GROUP BY indexrelid, indisprimary
      -- PostgreSQL has no equality for a domain over an enum.
      HAVING bool_and(attname IS NOT NULL AND oprname IS NOT NULL AND (typtype <> 'p' OR NOT EXISTS (
        SELECT FROM pg_type t WHERE t.oid = atttypid AND t.typtype = 'd')))
      ORDER BY indisprimary DESC, indexrelid LIMIT 1));
END $$;

-- Makes a relation a plain table to this transaction alone. Its triggers, rules, checks, policies and
-- generated columns have had their say on the origin, where they may have depended on the time, on other
-- tables or on the writer's settings. The catalogs are put back before anybody else can see them.
CREATE OR REPLACE FUNCTION pg_onecopy.strip(target regclass) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  was pg_onecopy.stripped;
  domains oid[] := pg_onecopy.doubtful_domains(target);
BEGIN
  -- First, or we would wait for DDL while holding the catalog rows that it needs.
  PERFORM pg_relation_size(target);
  INSERT INTO pg_onecopy.stripped
    SELECT oid, relkind, relhastriggers, relhasrules, relchecks, relrowsecurity, relreplident, relacl::text[],
      pg_onecopy.impure_generated(target), pg_onecopy.unproven_not_null(target),
      ARRAY(SELECT k.oid FROM pg_constraint k WHERE contypid = ANY (domains) AND contype = 'c'),
      ARRAY(SELECT t.oid FROM pg_type t WHERE t.oid = ANY (domains) AND typnotnull)
    FROM pg_class WHERE oid = target RETURNING * INTO was;
  UPDATE pg_class SET relkind = 'r', relhastriggers = false, relhasrules = false, relchecks = 0, relrowsecurity = false,
    relacl = NULL, relispopulated = true,
    relreplident = CASE WHEN relkind = 'm' OR pg_onecopy.lacks_replica_identity(target) THEN 'f' ELSE relreplident END
  WHERE oid = target;
  UPDATE pg_attribute SET attgenerated = '' WHERE attrelid = target AND attnum = ANY (was.generated);
  UPDATE pg_attribute SET attnotnull = false WHERE attrelid = target AND attnum = ANY (was.not_null);
  UPDATE pg_constraint SET contype = 't' WHERE oid = ANY (was.domain_checks);
  UPDATE pg_type SET typnotnull = false WHERE oid = ANY (was.not_null_domains);
END $$;

CREATE OR REPLACE FUNCTION pg_onecopy.restore() RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  was pg_onecopy.stripped;
BEGIN
  DELETE FROM pg_onecopy.stripped RETURNING * INTO STRICT was;
  UPDATE pg_type SET typnotnull = true WHERE oid = ANY (was.not_null_domains);
  UPDATE pg_constraint SET contype = 'c' WHERE oid = ANY (was.domain_checks);
  UPDATE pg_attribute SET attnotnull = true WHERE attrelid = was.relation AND attnum = ANY (was.not_null);
  UPDATE pg_attribute SET attgenerated = 's' WHERE attrelid = was.relation AND attnum = ANY (was.generated);
  UPDATE pg_class SET (relkind, relhastriggers, relhasrules, relchecks, relrowsecurity, relreplident, relacl) =
    (was.relkind, was.relhastriggers, was.relhasrules, was.relchecks, was.relrowsecurity, was.relreplident, was.relacl::aclitem[])
  WHERE oid = was.relation;
END $$;

-- Gives the rows that a table had before a column was added the value that they have on the origin.
CREATE OR REPLACE FUNCTION pg_onecopy.put_missing_value(relation regclass, col name, value text) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
  number int2;
  index regclass;
BEGIN
  UPDATE pg_attribute SET atthasmissing = value IS NOT NULL, attmissingval = array_in(textout(value), atttypid, atttypmod)
    WHERE attrelid = relation AND attname = col AND attmissingval::text IS DISTINCT FROM value RETURNING attnum INTO number;
  IF NOT FOUND THEN RETURN; END IF;
  FOR index IN SELECT indexrelid FROM pg_index WHERE indrelid = relation
      AND (number = ANY (indkey) OR concat(indexprs, indpred) ~ (':varattno (0|' || number || ') ')) LOOP
    EXECUTE format('REINDEX INDEX %s', index);
  END LOOP;
END $$;

-- Marks a constraint of a table or a domain, if it is there, so that PostgreSQL does not validate it again.
CREATE OR REPLACE FUNCTION pg_onecopy.put_validity(relation text, domain text, name name, valid boolean) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
  WITH RECURSIVE family (oid) AS (
    SELECT oid FROM pg_constraint WHERE conname = name AND (conrelid = to_regclass(relation) OR contypid = to_regtype(domain))
      AND contype IN ('c', 'f')
    UNION SELECT k.oid FROM pg_constraint k JOIN family ON conparentid = family.oid)
  UPDATE pg_constraint SET convalidated = valid WHERE oid IN (SELECT oid FROM family) AND convalidated <> valid;
  -- Only a change to its pg_class row makes backends read a table's checks again.
  IF FOUND THEN UPDATE pg_class SET relchecks = relchecks WHERE oid = to_regclass(relation); END IF;
END $$;

-- For a table whose owner could not have written its definition out.
CREATE OR REPLACE FUNCTION pg_onecopy.create_table(definition text, name text, owner regrole, privileges text[]) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
  muted jsonb := pg_onecopy.mute_event_triggers();
  statement text;
BEGIN
  EXECUTE definition;
  EXECUTE format('ALTER TABLE %s OWNER TO %s', name, owner);
  FOR statement IN
    SELECT format('REVOKE ALL ON %s FROM %s', name, coalesce(nullif(grantee, 0)::regrole::text, 'PUBLIC'))
      FROM pg_class, aclexplode(coalesce(relacl, acldefault('r', relowner))) WHERE oid = name::regclass GROUP BY grantee
    UNION ALL SELECT format('GRANT %s ON %s TO %s%s', privilege_type, name, coalesce(nullif(grantee, 0)::regrole::text, 'PUBLIC'),
        CASE WHEN is_grantable THEN ' WITH GRANT OPTION' END)
      FROM aclexplode(nullif(coalesce(privileges::aclitem[], acldefault('r', owner)), '{}'))
  LOOP
    EXECUTE statement;
  END LOOP;
  PERFORM pg_onecopy.unmute_event_triggers(muted);
END $$;

-- Turns a replica back into a plain database, but for schema pg_onecopy, which can then be dropped.
CREATE OR REPLACE FUNCTION pg_onecopy.uninstall() RETURNS void LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  statement text;
  muted jsonb := pg_onecopy.mute_event_triggers();
BEGIN
  PERFORM onecopy_setval('pg_onecopy.pass', -1);
  FOR statement IN
    SELECT format('ALTER EXTENSION plpgsql DROP EVENT TRIGGER %1$I', evtname) FROM pg_event_trigger WHERE evtname ~ '^~?0_onecopy_'
    UNION ALL SELECT format('DROP EVENT TRIGGER %I', evtname) FROM pg_event_trigger WHERE evtname ~ '^~?0_onecopy_'
    UNION ALL SELECT format('DROP TRIGGER %I ON %s', tgname, tgrelid::regclass) FROM pg_trigger WHERE tgfoid = 'pg_onecopy.capture'::regproc
    UNION ALL SELECT format('ALTER SEQUENCE %1$s INCREMENT BY %2$s %5$s; SELECT onecopy_setval(%1$L, %3$s, %4$L)',
        sequence::regclass, declared, r.last_value, r.is_called, CASE WHEN cycles THEN 'CYCLE' END)
      FROM pg_onecopy.sequence_states, pg_onecopy.sequence_row(sequence) r
  LOOP
    EXECUTE statement;
  END LOOP;
  PERFORM pg_onecopy.unwrap_builtins();
  PERFORM pg_onecopy.unmute_event_triggers(muted);
END $$;
