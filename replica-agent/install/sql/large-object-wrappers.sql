-- In this database PostgreSQL's functions for large objects are renamed, and functions of ours have their names.
-- Drivers look their object ids up once for a connection, so ours have fixed ids, from a range that pg_proc never uses.

-- `closed` is for an original that only a superuser may run. The others are in SQL, to be inlined. No id may ever change.
CREATE OR REPLACE FUNCTION pg_onecopy.large_object_wrappers() RETURNS TABLE (wrapper oid, original oid, closed boolean, source text)
LANGUAGE sql IMMUTABLE BEGIN ATOMIC
  SELECT wrapper::oid, original::oid, false, format('SELECT pg_onecopy.%s, pg_onecopy.large_object_activity())%s', call, result) FROM (VALUES
    (11000, 952, 'lo_open($1, $2', ''),
    (11001, 954, 'loread($1, $2', ''),
    (11002, 956, 'lo_lseek($1, $2, $3, false', '::pg_catalog.int4'),
    (11003, 3170, 'lo_lseek($1, $2, $3, true', ''),
    (11004, 3458, 'lo_get($1, true, 0, 0', ''),
    (11005, 3459, 'lo_get($1, false, $2, $3', '')) AS readers (wrapper, original, call, result)
  UNION ALL
  SELECT wrapper, original, true, format('BEGIN %s (SELECT pg_onecopy.write_large_object(%L, %s)); END',
    CASE WHEN signature ^@ 'lo_put' THEN 'PERFORM' ELSE 'RETURN' END, signature, arguments) FROM (VALUES
    (11006, 957, 'lo_creat(int)', '0, NULL, NULL'),
    (11007, 715, 'lo_create(oid)', '$1::pg_catalog.int8, NULL, NULL'),
    (11008, 3457, 'lo_from_bytea(oid, bytea)', '$1::pg_catalog.int8, NULL, $2'),
    (11009, 764, 'lo_import(text)', $$0, NULL, pg_catalog.convert_to($1, 'UTF8')$$),
    (11010, 767, 'lo_import(text, oid)', $$$2::pg_catalog.int8, NULL, pg_catalog.convert_to($1, 'UTF8')$$),
    (11011, 3460, 'lo_put(oid, bigint, bytea)', '$1::pg_catalog.int8, $2, $3'),
    (11012, 955, 'lowrite(int, bytea)', '$1, NULL, $2'),
    (11013, 1004, 'lo_truncate(int, int)', '$1, $2, NULL'),
    (11014, 3172, 'lo_truncate64(int, bigint)', '$1, $2, NULL'),
    (11015, 964, 'lo_unlink(oid)', '$1::pg_catalog.int8, NULL, NULL')) AS writers (wrapper, original, signature, arguments);
END;

-- No input function takes a stored expression. This one only copies the bytes.
CREATE OR REPLACE FUNCTION pg_onecopy.as_tree(text) RETURNS pg_node_tree LANGUAGE internal IMMUTABLE STRICT AS 'byteasend';

-- Defaults, views and the like call a function by its id. From here on they call the other, which has its privileges too.
CREATE OR REPLACE FUNCTION pg_onecopy.redirect_function(old oid, new oid) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  stored record;
BEGIN
  FOR stored IN SELECT attrelid::regclass AS catalog, attname FROM pg_attribute JOIN pg_class c ON c.oid = attrelid
      WHERE atttypid = 'pg_node_tree'::regtype AND c.oid < 16384 AND relkind = 'r' LOOP
    EXECUTE format('UPDATE %1$s SET %2$I = pg_onecopy.as_tree(replace(%2$I::text, $1, $2)) WHERE %3$s strpos(%2$I::text, $1) > 0',
      stored.catalog, stored.attname, CASE WHEN stored.catalog IN ('pg_rewrite'::regclass, 'pg_proc'::regclass) THEN 'oid >= 16384 AND' END)
      USING format(':funcid %s ', old), format(':funcid %s ', new);
  END LOOP;
  UPDATE pg_proc SET proacl = (SELECT proacl FROM pg_proc WHERE oid = old) WHERE oid = new;
  DELETE FROM pg_init_privs WHERE (classoid, objoid) = ('pg_proc'::regclass, new);
  UPDATE pg_init_privs SET objoid = new WHERE (classoid, objoid) = ('pg_proc'::regclass, old);
  UPDATE pg_description SET objoid = new WHERE (classoid, objoid) = ('pg_proc'::regclass, old);
  UPDATE pg_shdepend SET objid = new
    WHERE (dbid, classid, objid) = ((SELECT oid FROM pg_database WHERE datname = current_database()), 'pg_proc'::regclass, old);
END $$;

-- The trigger function of extension lo calls the original lo_unlink from C. Dumps and `verify` leave its definition out.
CREATE OR REPLACE FUNCTION pg_onecopy.wrap_lo_manage() RETURNS void LANGUAGE plpgsql AS $wrap$
BEGIN
  UPDATE pg_proc SET prolang = (SELECT oid FROM pg_language WHERE lanname = 'plpgsql'), probin = NULL, prosrc = $$-- lo_manage, by onecopy
    DECLARE
      was pg_catalog.oid;
      kept pg_catalog.oid;
    BEGIN
      IF TG_LEVEL OPERATOR(pg_catalog.<>) 'ROW' OR TG_ARGV[0] IS NULL THEN
        RAISE '%: must be fired for each row, with the name of a column', TG_NAME;
      END IF;
      IF TG_OP OPERATOR(pg_catalog.=) 'INSERT' THEN RETURN NEW; END IF;
      EXECUTE pg_catalog.format('SELECT ($1).%1$I, ($2).%1$I', TG_ARGV[0]) INTO was, kept USING OLD, NEW;
      IF was IS NOT NULL AND (was OPERATOR(pg_catalog.=) kept) IS NOT TRUE THEN PERFORM pg_catalog.lo_unlink(was); END IF;
      IF TG_OP OPERATOR(pg_catalog.=) 'DELETE' THEN RETURN OLD; END IF;
      RETURN NEW;
    END $$
  WHERE proname = 'lo_manage' AND prosrc = 'lo_manage' AND probin ~ '(^|/)lo$';
END $wrap$;

DO $$
DECLARE
  w record;
BEGIN
  FOR w IN SELECT * FROM pg_onecopy.large_object_wrappers() WHERE wrapper NOT IN (SELECT oid FROM pg_proc) LOOP
    UPDATE pg_proc SET proname = 'onecopy_' || proname WHERE oid = w.original;
    INSERT INTO pg_proc SELECT copy.* FROM pg_proc p, jsonb_populate_record(p, jsonb_build_object('oid', w.wrapper,
      'proname', substr(proname, length('onecopy_') + 1),
      'prolang', (SELECT oid FROM pg_language WHERE lanname = CASE WHEN w.closed THEN 'plpgsql' ELSE 'sql' END))) copy
      WHERE p.oid = w.original;
    PERFORM pg_onecopy.redirect_function(w.original, w.wrapper);
    UPDATE pg_proc SET proacl = CASE WHEN w.closed THEN ARRAY[makeaclitem(proowner, proowner, 'EXECUTE', false)] END WHERE oid = w.original;
    -- Dumps report the privileges that differ from these.
    INSERT INTO pg_init_privs SELECT oid, 'pg_proc'::regclass, 0, 'i', proacl FROM pg_proc WHERE oid = w.original AND w.closed;
  END LOOP;
  UPDATE pg_proc SET prosrc = source FROM pg_onecopy.large_object_wrappers() WHERE oid = wrapper AND prosrc <> source;
  PERFORM pg_onecopy.wrap_lo_manage();
END $$;

CREATE OR REPLACE FUNCTION pg_onecopy.unwrap_large_objects() RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  w record;
BEGIN
  FOR w IN SELECT * FROM pg_onecopy.large_object_wrappers() WHERE wrapper IN (SELECT oid FROM pg_proc) LOOP
    PERFORM pg_onecopy.redirect_function(w.wrapper, w.original);
    DELETE FROM pg_proc WHERE oid = w.wrapper;
    UPDATE pg_proc SET proname = substr(proname, length('onecopy_') + 1) WHERE oid = w.original;
  END LOOP;
  UPDATE pg_proc SET prolang = (SELECT oid FROM pg_language WHERE lanname = 'c'), probin = '$libdir/lo', prosrc = 'lo_manage'
    WHERE proname = 'lo_manage' AND prosrc ^@ '-- lo_manage, by onecopy' AND EXISTS (
      SELECT FROM pg_depend JOIN pg_extension e ON e.oid = refobjid
      WHERE (classid, objid, deptype, extname) = ('pg_proc'::regclass, pg_proc.oid, 'e', 'lo'));
END $$;
