-- CREATE TABLE … (LIKE a temporary table). Other replicas make an empty twin of that table, run the command, and drop the twin.

-- Whether a part of a temporary table needs another temporary object, as the default of a serial column does. The twin goes
-- without it: a command that has copied such a part is refused.
CREATE OR REPLACE FUNCTION pg_onecopy.needs_more_than(relation oid, catalog regclass, part oid) RETURNS boolean LANGUAGE sql STABLE
RETURN EXISTS (SELECT FROM pg_depend, pg_identify_object(refclassid, refobjid, 0) needed
  WHERE (classid, objid) = (catalog, part) AND deptype = 'n' AND (refclassid, refobjid) <> ('pg_class'::regclass, relation)
    AND refclassid <> 'pg_namespace'::regclass AND pg_onecopy.is_temporary(needed.schema, needed.identity));

CREATE OR REPLACE FUNCTION pg_onecopy.twin_columns(relation oid) RETURNS text LANGUAGE sql STABLE
RETURN (
  SELECT string_agg(concat_ws(' ', quote_ident(attname),
      CASE WHEN typnamespace = pg_my_temp_schema() THEN 'text' ELSE format_type(atttypid, atttypmod) END,
      'COMPRESSION ' || CASE attcompression WHEN 'p' THEN 'pglz' WHEN 'l' THEN 'lz4' END,
      CASE WHEN attcollation <> typcollation THEN 'COLLATE ' || attcollation::regcollation END,
      (SELECT format('CONSTRAINT %I', conname) FROM pg_constraint WHERE conrelid = relation AND contype = 'n' AND conkey[1] = attnum AND attnotnull),
      CASE WHEN attnotnull THEN 'NOT NULL' END,
      (SELECT format(CASE attgenerated WHEN '' THEN 'DEFAULT (%s)' WHEN 's' THEN 'GENERATED ALWAYS AS (%s) STORED' ELSE 'GENERATED ALWAYS AS (%s)' END,
           pg_get_expr(adbin, adrelid))
         FROM pg_attrdef d WHERE (adrelid, adnum) = (relation, attnum) AND NOT pg_onecopy.needs_more_than(relation, 'pg_attrdef', d.oid)),
      (SELECT format('GENERATED %s AS IDENTITY (INCREMENT %s MINVALUE %s MAXVALUE %s START %s CACHE %s %s)',
           CASE attidentity WHEN 'a' THEN 'ALWAYS' ELSE 'BY DEFAULT' END, seqincrement, seqmin, seqmax, seqstart, seqcache, CASE WHEN seqcycle THEN 'CYCLE' END)
         FROM pg_depend JOIN pg_sequence ON (classid, objid) = ('pg_class'::regclass, seqrelid)
         WHERE (refclassid, refobjid, refobjsubid, deptype) = ('pg_class'::regclass, relation, attnum, 'i'))), ', ' ORDER BY attnum)
  FROM pg_attribute JOIN pg_type t ON t.oid = atttypid WHERE attrelid = relation AND attnum > 0 AND NOT attisdropped);

-- All that LIKE can copy. The copies of indexes and statistics are named in the order of their object ids.
CREATE OR REPLACE FUNCTION pg_onecopy.twin_definition(relation oid) RETURNS text LANGUAGE sql STABLE
RETURN (
  SELECT string_agg(statement, '; ' ORDER BY stage, part) FROM pg_class t, format('pg_temp.%I', t.relname) AS twin, LATERAL (
    SELECT 1, t.oid, format('CREATE TABLE %s (%s)', twin, pg_onecopy.twin_columns(relation))
    UNION ALL SELECT 2, t.oid, format('ALTER TABLE %s ALTER %I SET STORAGE %s', twin, attname,
        CASE attstorage WHEN 'p' THEN 'PLAIN' WHEN 'e' THEN 'EXTERNAL' WHEN 'm' THEN 'MAIN' ELSE 'EXTENDED' END)
      FROM pg_attribute JOIN pg_type y ON y.oid = atttypid WHERE attrelid = relation AND attnum > 0 AND attstorage <> typstorage
    UNION ALL SELECT 2, t.oid, format('COMMENT ON COLUMN %s.%I IS %L', twin, attname, comment)
      FROM pg_attribute, col_description(relation, attnum) AS comment WHERE attrelid = relation AND attnum > 0 AND comment IS NOT NULL
    UNION ALL SELECT 3, k.oid, concat_ws('; ', format('ALTER TABLE %s ADD CONSTRAINT %I %s', twin, conname, pg_get_constraintdef(k.oid)),
        format('COMMENT ON CONSTRAINT %I ON %s IS %L', conname, twin, obj_description(k.oid, 'pg_constraint')))
      FROM pg_constraint k WHERE conrelid = relation AND contype = 'c' AND NOT pg_onecopy.needs_more_than(relation, 'pg_constraint', k.oid)
    UNION ALL SELECT 4, i.oid, concat_ws('; ',
        CASE WHEN k.oid IS NULL THEN pg_get_indexdef(i.oid) ELSE format('ALTER TABLE %s ADD CONSTRAINT %I %s', twin, conname, pg_get_constraintdef(k.oid)) END,
        (SELECT format('ALTER INDEX pg_temp.%I SET (%s)', i.relname, string_agg(format('%I = %L', option_name, option_value), ', '))
           FROM pg_options_to_table(i.reloptions) HAVING count(*) > 0 AND k.oid IS NOT NULL),
        format('COMMENT ON INDEX pg_temp.%I IS %L', i.relname, obj_description(i.oid, 'pg_class')))
      FROM pg_index JOIN pg_class i ON i.oid = indexrelid LEFT JOIN pg_constraint k ON (conrelid, conindid) = (relation, i.oid) AND contype IN ('p', 'u', 'x')
      WHERE indrelid = relation AND NOT pg_onecopy.needs_more_than(relation, 'pg_class', i.oid)
    UNION ALL SELECT 5, s.oid, format('CREATE STATISTICS %1$s%2$s; COMMENT ON STATISTICS %1$s IS %3$L', 'pg_temp.onecopy_' || s.oid,
        substring(pg_get_statisticsobjdef(s.oid) FROM '^CREATE STATISTICS (?:"[^"]*"|[^" ])+(.*)'), obj_description(s.oid, 'pg_statistic_ext'))
      FROM pg_statistic_ext s WHERE stxrelid = relation AND NOT pg_onecopy.needs_more_than(relation, 'pg_statistic_ext', s.oid)
  ) AS parts (stage, part, statement)
  WHERE t.oid = relation);

-- Logs the making of the twins that a command needs, and returns the step that drops them, if there are any. A twin too many does
-- no harm: it hides only what its table hid here. They are steps of the role's, since parsing a definition can run its code.
CREATE OR REPLACE FUNCTION pg_onecopy.record_twins(tag text, statement text, role text) RETURNS jsonb LANGUAGE plpgsql AS $$
DECLARE
  step jsonb;
  models oid[];
BEGIN
  IF tag <> 'CREATE TABLE' OR pg_my_temp_schema() = 0 OR statement !~* '\mlike\M' THEN RETURN NULL; END IF;
  models := ARRAY(SELECT oid FROM pg_onecopy.locked() JOIN pg_class USING (oid)
    WHERE relnamespace = pg_my_temp_schema() AND relkind IN ('r', 'p', 'v', 'c')
      AND statement ~* ('u&"|\W' || pg_onecopy.pattern_of(relname) || '\W') ORDER BY oid);
  IF models = '{}' THEN RETURN NULL; END IF;
  step := jsonb_build_object('kind', 'ddl', 'origin', jsonb_set(pg_onecopy.origin()::jsonb, '{role}', to_jsonb(role)));
  PERFORM pg_onecopy.record_step(step || jsonb_build_object('sql', pg_onecopy.twin_definition(model))) FROM unnest(models) AS model;
  RETURN step || jsonb_build_object('sql', (SELECT 'DROP TABLE ' || string_agg(format('pg_temp.%I', relname), ', ') FROM pg_class WHERE oid = ANY (models)));
END $$;
