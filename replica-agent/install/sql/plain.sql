-- Decides which tables are plain: any replica can write their rows from the images alone, with no setting
-- of the writer's and no code of users'. Each list here names what is known to be safe.

CREATE OR REPLACE FUNCTION pg_onecopy.is_compiled(routine oid) RETURNS boolean LANGUAGE sql STABLE
RETURN routine < 16384 OR EXISTS (
  SELECT FROM pg_proc p JOIN pg_language l ON l.oid = prolang WHERE p.oid = routine AND lanname IN ('internal', 'c'));

CREATE OR REPLACE FUNCTION pg_onecopy.is_member(catalog regclass, object oid) RETURNS boolean LANGUAGE sql STABLE
RETURN EXISTS (SELECT FROM pg_depend WHERE classid = catalog AND objid = object AND deptype = 'e');

-- Whether making a value of this type checks no domain and compares no bounds: it is not of users' composing.
CREATE OR REPLACE FUNCTION pg_onecopy.is_simple(type oid) RETURNS boolean LANGUAGE sql STABLE
RETURN type < 16384 OR EXISTS (SELECT FROM pg_type t LEFT JOIN pg_type element ON element.oid = t.typelem
  WHERE t.oid = type AND t.typtype IN ('b', 'e') AND coalesce(element.typtype, 'b') IN ('b', 'e'));

-- Whether a stored expression only computes from its row's own columns, by PostgreSQL's and extensions' compiled code.
-- With `printing` it may also cast through text in ways that heed settings, as from a float or to a date.
CREATE OR REPLACE FUNCTION pg_onecopy.is_pure(tree pg_node_tree, printing boolean) RETURNS boolean LANGUAGE sql STABLE
RETURN tree IS NULL OR (
  tree::text !~ ':varattno -'
  AND NOT EXISTS (SELECT FROM regexp_matches(tree::text, '\{([A-Z_]+)', 'g') AS nodes (kind)
    WHERE kind[1] <> ALL ('{VAR, CONST, OPEXPR, FUNCEXPR, NAMEDARGEXPR, BOOLEXPR, NULLTEST, BOOLEANTEST, RELABELTYPE, COLLATEEXPR,
        SCALARARRAYOPEXPR, ARRAY, ARRAYEXPR, ARRAYCOERCEEXPR, CASE, CASEEXPR, WHEN, CASEWHEN, CASETESTEXPR, COALESCE, COALESCEEXPR,
        DISTINCTEXPR, NULLIFEXPR, MINMAX, MINMAXEXPR, SUBSCRIPTINGREF, FIELDSELECT, COERCETODOMAINVALUE, COERCEVIAIO}'))
  -- Only a cast through text has these two fields side by side.
  AND NOT EXISTS (SELECT FROM regexp_matches(tree::text, ':resulttype (\d+) :resultcollid', 'g') AS casts (target)
    WHERE target[1]::oid <> ALL ('{bool, int2, int4, int8, numeric, uuid, json, jsonb}'::regtype[]::oid[])
      AND NOT (printing AND target[1]::oid < 16384))
  AND NOT EXISTS (SELECT FROM regexp_matches(tree::text, ':(?:func|op)resulttype (\d+)', 'g') AS results (type)
    WHERE NOT pg_onecopy.is_simple(type[1]::oid))
  AND NOT EXISTS (SELECT FROM regexp_matches(tree::text, ':(funcid|opno) (\d+)', 'g') AS calls (id)
      LEFT JOIN pg_operator o ON id[1] = 'opno' AND o.oid = id[2]::oid
      LEFT JOIN pg_proc p ON p.oid = coalesce(oprcode::oid, id[2]::oid)
    -- The planner may put an operator's negator or commutator in its place.
    WHERE (provolatile = 'i' AND pg_onecopy.is_compiled(p.oid)
      AND (o.oid IS NULL OR o.oid < 16384 OR pg_onecopy.is_member('pg_operator', o.oid))) IS NOT TRUE));

-- The types that a table's values are made of. `nullable` says whether a null of that type can be among them.
CREATE OR REPLACE FUNCTION pg_onecopy.types_in(relation oid) RETURNS TABLE (type oid, nullable boolean) LANGUAGE plpgsql STABLE AS $$
BEGIN
  RETURN QUERY WITH RECURSIVE parts (type, nullable) AS (
    SELECT atttypid, NOT attnotnull FROM pg_attribute WHERE attrelid = relation AND attnum > 0 AND NOT attisdropped
    UNION SELECT part.* FROM parts p, LATERAL (SELECT * FROM pg_type WHERE oid = p.type OFFSET 0) t, LATERAL (
      SELECT typbasetype, p.nullable WHERE typtype = 'd'
      UNION ALL SELECT typelem, true WHERE typsubscript = 'array_subscript_handler'::regproc AND typtype = 'b'
      UNION ALL SELECT atttypid, true FROM pg_attribute WHERE attrelid = typrelid AND attnum > 0 AND NOT attisdropped
      UNION ALL SELECT rngsubtype, false FROM pg_range WHERE typtype = 'r' AND rngtypid = t.oid
      UNION ALL SELECT rngtypid, false FROM pg_range WHERE typtype = 'm' AND rngmultitypid = t.oid) part)
  SELECT p.type, bool_or(p.nullable) FROM parts p GROUP BY 1;
END $$;

-- Whether every value that PostgreSQL can store in this type is read back from its text. The agent looks out for
-- the one interval and the one timestamp that are not.
CREATE OR REPLACE FUNCTION pg_onecopy.reads_back(type oid) RETURNS boolean LANGUAGE sql STABLE
RETURN EXISTS (SELECT FROM pg_type t JOIN pg_proc p ON p.oid = typinput WHERE t.oid = type AND (
  typtype IN ('c', 'd', 'e', 'm', 'r') OR (typtype = 'b' AND typsubscript = 'array_subscript_handler'::regproc)
  OR (t.oid < 16384 AND typname = ANY ('{bool, bytea, char, name, text, varchar, bpchar, int2, int4, int8, oid, numeric, float4, float8, money,
        date, time, timestamp, timestamptz, interval, json, jsonb, uuid, inet, macaddr, macaddr8, bit, varbit, point, pg_lsn, xid, xid8}'))
  OR t.oid = 'cidr'::regtype OR (typname = 'citext' AND prosrc = 'textin') OR probin = ANY ('{$libdir/hstore, $libdir/vector}')));

-- Domains of which a row may hold a value that would not pass today: it was exempt, or passed under
-- other circumstances, or is a null that an outer join or a subquery left there.
CREATE OR REPLACE FUNCTION pg_onecopy.doubtful_domains(relation oid) RETURNS oid[] LANGUAGE plpgsql STABLE AS $$
DECLARE
  domains oid[];
  nullable regtype[];
  domain regtype;
BEGIN
  SELECT array_agg(t.oid), coalesce(array_agg(t.oid) FILTER (WHERE p.nullable), '{}') INTO domains, nullable
    FROM pg_onecopy.types_in(relation) p JOIN pg_type t ON t.oid = p.type WHERE typtype = 'd';
  IF EXISTS (SELECT FROM pg_constraint WHERE contypid = ANY (domains) AND NOT (convalidated AND pg_onecopy.is_pure(conbin, false)))
    -- A row type can gain a field, and no domain over it is checked again.
    OR EXISTS (SELECT FROM pg_constraint WHERE contypid = ANY (domains) AND contype = 'c')
      AND EXISTS (SELECT FROM pg_onecopy.types_in(relation) p JOIN pg_type t ON t.oid = p.type WHERE typtype = 'c') THEN
    RETURN domains;
  END IF;
  FOREACH domain IN ARRAY nullable LOOP
    BEGIN
      EXECUTE format('SELECT NULL::%s', domain);
    EXCEPTION WHEN others THEN
      RETURN domains;
    END;
  END LOOP;
  RETURN '{}';
END $$;

-- Whether merely planning a query on it, or writing a row, may call users' code that cannot be stripped away.
CREATE OR REPLACE FUNCTION pg_onecopy.runs_code(relation oid) RETURNS boolean LANGUAGE plpgsql STABLE AS $$
BEGIN
  RETURN EXISTS (SELECT FROM (
      SELECT indexprs FROM pg_index WHERE indrelid = relation
      UNION ALL SELECT indpred FROM pg_index WHERE indrelid = relation
      UNION ALL SELECT stxexprs FROM pg_statistic_ext WHERE stxrelid = relation
      UNION ALL SELECT partexprs FROM pg_partitioned_table WHERE partrelid IN (SELECT pg_partition_ancestors(relation))
    ) AS code (tree) WHERE tree IS NOT NULL AND NOT pg_onecopy.is_pure(tree, true))
    -- Arrays, rows and ranges reach an operator class without naming it, so one such class taints every table.
    OR EXISTS (SELECT FROM pg_amproc WHERE oid >= 16384 AND NOT pg_onecopy.is_compiled(amproc))
    OR EXISTS (SELECT FROM pg_amop a JOIN pg_operator o ON o.oid = amopopr WHERE a.oid >= 16384 AND NOT pg_onecopy.is_compiled(oprcode))
    OR EXISTS (SELECT FROM pg_range WHERE rngtypid >= 16384 AND NOT (pg_onecopy.is_compiled(rngsubdiff) AND pg_onecopy.is_compiled(rngcanonical))
                 AND rngtypid IN (SELECT type FROM pg_onecopy.types_in(relation)
                   UNION ALL SELECT type FROM pg_index, pg_onecopy.types_in(indexrelid) WHERE indrelid = relation));
END $$;

CREATE OR REPLACE FUNCTION pg_onecopy.impure_generated(relation oid) RETURNS int2[] LANGUAGE sql STABLE
RETURN ARRAY(
  SELECT attnum FROM pg_attrdef JOIN pg_attribute ON (attrelid, attnum) = (adrelid, adnum)
  WHERE adrelid = relation AND attgenerated = 's' AND NOT pg_onecopy.is_pure(adbin, false));

-- Columns under NOT NULL NOT VALID, which may hold nulls all the same.
CREATE OR REPLACE FUNCTION pg_onecopy.unproven_not_null(relation oid) RETURNS int2[] LANGUAGE sql STABLE
RETURN ARRAY(SELECT conkey[1] FROM pg_constraint WHERE conrelid = relation AND contype = 'n' AND NOT convalidated);

-- The applier may delete and insert where the origin updated, and a publication may forbid the one alone.
CREATE OR REPLACE FUNCTION pg_onecopy.lacks_replica_identity(relation oid) RETURNS boolean LANGUAGE sql STABLE
RETURN EXISTS (SELECT FROM pg_publication) AND EXISTS (SELECT FROM pg_class WHERE oid = relation AND relreplident <> 'f'
  AND NOT EXISTS (SELECT FROM pg_index WHERE indrelid = relation AND indimmediate AND indisvalid
                    AND CASE relreplident WHEN 'd' THEN indisprimary WHEN 'i' THEN indisreplident END));

-- Whether anything but its columns and indexes would have a say in a write of the applier's.
CREATE OR REPLACE FUNCTION pg_onecopy.needs_stripping(relation oid) RETURNS boolean LANGUAGE plpgsql STABLE AS $$
BEGIN
  RETURN (SELECT relkind <> 'r' FROM pg_class WHERE oid = relation)
    OR EXISTS (SELECT FROM pg_trigger WHERE tgrelid = relation AND tgenabled NOT IN ('O', 'D') AND tgfoid <> 'pg_onecopy.capture'::regproc)
    OR EXISTS (SELECT FROM pg_rewrite WHERE ev_class = relation AND ev_enabled NOT IN ('O', 'D'))
    OR EXISTS (SELECT FROM pg_constraint WHERE conrelid = relation AND contype IN ('c', 'n')
                 AND NOT (convalidated AND pg_onecopy.is_pure(conbin, false)))
    OR pg_onecopy.impure_generated(relation) <> '{}' OR pg_onecopy.doubtful_domains(relation) <> '{}'
    OR pg_onecopy.lacks_replica_identity(relation);
END $$;

-- An enum hashes by its object id, which differs between replicas, also inside an array, a row or a range.
CREATE OR REPLACE FUNCTION pg_onecopy.may_hash_enum(partitioned oid) RETURNS boolean LANGUAGE sql STABLE
RETURN EXISTS (
  SELECT FROM pg_partitioned_table JOIN pg_opclass c ON c.oid = ANY (partclass) JOIN pg_type k ON k.oid = opcintype
  WHERE partrelid = partitioned AND partstrat = 'h' AND k.typtype = 'p' AND (partexprs IS NOT NULL OR EXISTS (
    SELECT FROM pg_onecopy.types_in(partrelid) JOIN pg_type t ON t.oid = type WHERE t.typtype = 'e')));

CREATE OR REPLACE FUNCTION pg_onecopy.is_plain(relation oid) RETURNS boolean LANGUAGE plpgsql STABLE AS $$
BEGIN
  RETURN EXISTS (SELECT FROM pg_class c JOIN pg_am a ON a.oid = relam WHERE c.oid = relation AND amname = 'heap')
    AND NOT EXISTS (SELECT FROM pg_onecopy.types_in(relation) WHERE NOT pg_onecopy.reads_back(type))
    AND NOT pg_onecopy.needs_stripping(relation) AND NOT pg_onecopy.runs_code(relation)
    -- Which rows collide, and which partition takes a row, must hang on no setting and no object id.
    AND NOT EXISTS (SELECT FROM pg_index WHERE indrelid = relation AND (indisunique OR indisexclusion)
      AND NOT (pg_onecopy.is_pure(indexprs, false) AND pg_onecopy.is_pure(indpred, false)))
    AND NOT EXISTS (SELECT FROM pg_partitioned_table WHERE partrelid IN (SELECT pg_partition_ancestors(relation))
      AND (pg_onecopy.may_hash_enum(partrelid) OR NOT pg_onecopy.is_pure(partexprs, false)))
    -- A publication makes demands of each kind of change that it publishes, and the applier's kind may differ.
    AND NOT EXISTS (SELECT FROM pg_publication WHERE pubupdate <> pubdelete);
END $$;

CREATE OR REPLACE FUNCTION pg_onecopy.in_extension(relation oid) RETURNS boolean LANGUAGE sql STABLE
RETURN pg_onecopy.is_member('pg_class', relation);
