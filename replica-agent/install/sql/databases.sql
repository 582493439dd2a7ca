-- The cluster's databases on this server. Each but the first has a row in pg_db_role_setting for role 1, which does not exist.
-- That catalog is shared by all databases and is transactional, and its rows follow a renaming and go with a drop.
-- `databases/marks.ts` reads the same rows.

CREATE OR REPLACE FUNCTION pg_onecopy.databases() RETURNS TABLE (id text, oid oid, name name, "allowsConnections" boolean)
LANGUAGE sql STABLE BEGIN ATOMIC
  WITH marks AS (
    SELECT d.oid, datname, substr(setconfig[1], 15)::jsonb AS mark
    FROM pg_db_role_setting JOIN pg_database d ON d.oid = setdatabase WHERE setrole = 1),
  first (name) AS (SELECT coalesce((SELECT mark ->> 'first' FROM marks WHERE datname = current_database()), current_database()))
  SELECT '', d.oid, datname, true FROM pg_database d JOIN first ON datname = name
  UNION ALL
  SELECT mark ->> 'id', marks.oid, datname, (mark -> 'allowsConnections')::boolean FROM marks JOIN first ON mark ->> 'first' = name;
END;

-- The applier's, in the first database. Whatever takes long, or cannot be rolled back, is done before or after: a new database
-- is ready under another name, and one that is dropped only loses its own. ALTER DATABASE would fail for any connection to it.
CREATE OR REPLACE FUNCTION pg_onecopy.change_database(step jsonb) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  action text := step ->> 'action';
  subject record;
BEGIN
  IF action = 'create' THEN
    SELECT oid, true AS "allowsConnections" INTO STRICT subject FROM pg_database WHERE datname = 'onecopy_new_' || (step ->> 'id');
  ELSE
    SELECT oid, "allowsConnections" INTO STRICT subject FROM pg_onecopy.databases() WHERE id = step ->> 'id';
  END IF;
  UPDATE pg_database SET datname = CASE action WHEN 'drop' THEN 'onecopy_dropped_' || (step ->> 'id') ELSE step ->> 'name' END
    WHERE oid = subject.oid AND action <> 'admit';
  DELETE FROM pg_db_role_setting WHERE (setdatabase, setrole) = (subject.oid, 1);
  INSERT INTO pg_db_role_setting SELECT subject.oid, 1, ARRAY['onecopy.marks='::text || jsonb_build_object('first', current_database(),
    'id', step -> 'id', 'name', step -> 'name', 'allowsConnections', coalesce((step -> 'allowsConnections')::boolean, subject."allowsConnections"))]
    WHERE action <> 'drop';
END $$;

-- All of a database's properties that can be changed inside a transaction, with roles by name.
CREATE OR REPLACE FUNCTION pg_onecopy.properties_of(database oid) RETURNS jsonb LANGUAGE sql STABLE
RETURN (
  SELECT jsonb_build_object('owner', pg_get_userbyid(datdba), 'limit', datconnlimit, 'template', datistemplate,
    'comment', shobj_description(d.oid, 'pg_database'),
    'grants', ARRAY(
      SELECT DISTINCT jsonb_build_array(CASE WHEN grantee <> 0 THEN pg_get_userbyid(grantee) END, privilege_type, is_grantable)
      FROM aclexplode(nullif(coalesce(datacl, acldefault('d', datdba)), '{}')) ORDER BY 1),
    'settings', ARRAY(
      SELECT jsonb_build_array(CASE WHEN setrole <> 0 THEN pg_get_userbyid(setrole) END, setconfig)
      FROM pg_db_role_setting WHERE setdatabase = d.oid AND setrole <> 1 ORDER BY 1))
  FROM pg_database d WHERE d.oid = database);

-- It passes over roles that do not exist yet, so that it can also come first, to free a role that is to be dropped.
CREATE OR REPLACE FUNCTION pg_onecopy.put_properties(database text, wanted jsonb) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  d record;
  held jsonb;
  statement text;
BEGIN
  SELECT * INTO d FROM pg_onecopy.databases() WHERE id = database;
  IF NOT FOUND OR pg_onecopy.properties_of(d.oid) = wanted THEN RETURN; END IF;
  IF EXISTS (SELECT FROM pg_authid WHERE rolname = wanted ->> 'owner') THEN
    EXECUTE format('ALTER DATABASE %I OWNER TO %I', d.name, wanted ->> 'owner');
  END IF;
  EXECUTE format('ALTER DATABASE %I CONNECTION LIMIT %s IS_TEMPLATE %s', d.name, (wanted -> 'limit')::int, (wanted -> 'template')::boolean::text);
  EXECUTE format('COMMENT ON DATABASE %I IS %L', d.name, wanted ->> 'comment');
  held := pg_onecopy.properties_of(d.oid) -> 'grants';
  FOR statement IN
    SELECT format(CASE WHEN NOT gives THEN 'REVOKE %s ON DATABASE %I FROM %s CASCADE'
        WHEN (item -> 2)::boolean THEN 'GRANT %s ON DATABASE %I TO %s WITH GRANT OPTION' ELSE 'GRANT %s ON DATABASE %I TO %s' END,
      item ->> 1, d.name, coalesce(quote_ident(item ->> 0), 'PUBLIC'))
    FROM (VALUES (false, held), (true, wanted -> 'grants')) AS lists (gives, items), jsonb_array_elements(items) AS item
    WHERE held <> wanted -> 'grants' AND (item ->> 0 IS NULL OR item ->> 0 IN (SELECT rolname FROM pg_authid)) ORDER BY gives
  LOOP
    EXECUTE statement;
  END LOOP;
  DELETE FROM pg_db_role_setting WHERE setdatabase = d.oid AND setrole <> 1;
  INSERT INTO pg_db_role_setting SELECT d.oid, coalesce(a.oid, 0), ARRAY(SELECT jsonb_array_elements_text(item -> 1))
    FROM jsonb_array_elements(wanted -> 'settings') AS item LEFT JOIN pg_authid a ON rolname = item ->> 0
    WHERE item ->> 0 IS NULL OR a.oid IS NOT NULL;
END $$;

CREATE OR REPLACE FUNCTION pg_onecopy.guard_databases() RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  other name;
BEGIN
  SELECT datname INTO other FROM pg_database d WHERE d.oid NOT IN (SELECT oid FROM pg_onecopy.databases()) AND (pg_onecopy.mine(d.xmin)
    OR EXISTS (SELECT FROM pg_db_role_setting s WHERE setdatabase = d.oid AND pg_onecopy.mine(s.xmin))
    OR EXISTS (SELECT FROM pg_shdescription s WHERE (classoid, objoid) = (d.tableoid, d.oid) AND pg_onecopy.mine(s.xmin)));
  IF FOUND THEN
    PERFORM pg_onecopy.refuse(format('cannot change database "%s", which is not the cluster''s', other), 'Change it on each server.');
  END IF;
  IF EXISTS (SELECT FROM pg_database d LEFT JOIN pg_db_role_setting ON (setdatabase, setrole) = (d.oid, 1)
      WHERE pg_onecopy.mine(d.xmin) AND (NOT datallowconn OR datname <> substr(setconfig[1], 15)::jsonb ->> 'name')) THEN
    PERFORM pg_onecopy.refuse('cannot rename or close a database inside a function', 'Run the command on its own.');
  END IF;
END $$;

-- What clients see of pg_database: the databases that they can log in to.
CREATE OR REPLACE FUNCTION pg_onecopy.pg_database() RETURNS SETOF pg_database LANGUAGE sql STABLE BEGIN ATOMIC
  SELECT shown.* FROM pg_database d LEFT JOIN pg_onecopy.databases() ours ON ours.oid = d.oid,
    jsonb_populate_record(d, CASE WHEN NOT "allowsConnections" THEN '{"datallowconn": false}'::jsonb ELSE '{}' END) AS shown
  WHERE d.datname IN ('template0', 'template1') OR (ours.id IS NOT NULL AND d.datname <> 'onecopy_template1');
END;
