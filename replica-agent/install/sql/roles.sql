-- Roles, and databases' privileges and settings fire no event trigger, so they replicate by
-- state: each fact comes with the SQL that makes it true and the SQL that undoes it, and the log gets
-- the difference from the facts last known. A password thus travels only as its verifier.

CREATE OR REPLACE FUNCTION pg_onecopy.facts() RETURNS SETOF pg_onecopy.known_facts LANGUAGE sql STABLE BEGIN ATOMIC
  -- As JSON, since the options that a membership has depend on the server's version.
  WITH memberships AS (
    SELECT concat_ws(' ', roleid, member, grantor) AS key, admin_option, to_jsonb(m) AS options,
      CASE WHEN grantor = 10 THEN 2 ELSE 4 END AS rank, roleid::regrole AS granted, member::regrole AS grantee,
      CASE WHEN grantor <> 10 AND to_jsonb(m) ? 'set_option' THEN ' GRANTED BY ' || grantor::regrole END AS granted_by
    FROM pg_auth_members m)
  SELECT 'role ' || oid, 1, rolname,
    format('ALTER ROLE %I %s CONNECTION LIMIT %s PASSWORD %L%s', rolname,
      (SELECT string_agg(CASE WHEN held THEN word ELSE 'NO' || word END, ' ') FROM (VALUES
        (rolsuper, 'SUPERUSER'), (rolinherit, 'INHERIT'), (rolcreaterole, 'CREATEROLE'), (rolcreatedb, 'CREATEDB'),
        (rolcanlogin, 'LOGIN'), (rolreplication, 'REPLICATION'), (rolbypassrls, 'BYPASSRLS')) AS flags (held, word)),
      rolconnlimit, rolpassword, ' VALID UNTIL ' || quote_literal(rolvaliduntil)),
    format('DROP ROLE IF EXISTS %I', rolname)
  FROM pg_authid WHERE rolname !~ '^pg_'
  UNION ALL
  SELECT 'member ' || key, rank, NULL,
    format('GRANT %s TO %s%s%s', granted, grantee,
      ' WITH INHERIT ' || (options ->> 'inherit_option') || ', SET ' || (options ->> 'set_option'), granted_by),
    format('REVOKE %s FROM %s%s CASCADE', granted, grantee, granted_by)
  FROM memberships
  UNION ALL
  SELECT 'admin ' || key, rank + 1, NULL, format('GRANT %s TO %s WITH ADMIN OPTION%s', granted, grantee, granted_by),
    format('REVOKE ADMIN OPTION FOR %s FROM %s%s CASCADE', granted, grantee, granted_by)
  FROM memberships WHERE admin_option
  UNION ALL
  SELECT 'settings ' || setrole, 6, NULL, format('SELECT pg_onecopy.put_settings(%L, false, %L)', setrole::regrole, setconfig),
    format('SELECT pg_onecopy.put_settings(%L, false, NULL)', setrole::regrole)
  FROM pg_db_role_setting WHERE setdatabase = 0
  UNION ALL
  SELECT 'comment ' || objoid, 6, NULL, format('COMMENT ON ROLE %s IS %L', objoid::regrole, description),
    format('COMMENT ON ROLE %s IS NULL', objoid::regrole)
  FROM pg_shdescription WHERE classoid = 'pg_authid'::regclass
  UNION ALL
  SELECT 'database ' || id, 7, NULL, format('SELECT pg_onecopy.put_properties(%L, %L)', id, pg_onecopy.properties_of(oid)), NULL
  FROM pg_onecopy.databases();
END;

-- ALTER ROLE ... SET would need to know which settings are lists. The catalog has no such trouble.
-- Only logs of format 1 have `in_database`.
CREATE OR REPLACE FUNCTION pg_onecopy.put_settings(role regrole, in_database boolean, settings text[]) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
  db oid := coalesce((SELECT oid FROM pg_database WHERE in_database AND datname = current_database()), 0);
BEGIN
  DELETE FROM pg_db_role_setting WHERE setdatabase = db AND setrole = role;
  INSERT INTO pg_db_role_setting SELECT db, role, settings WHERE settings IS NOT NULL;
END $$;

CREATE OR REPLACE FUNCTION pg_onecopy.ensure_role(role name) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
  IF NOT EXISTS (SELECT FROM pg_authid WHERE rolname = role) THEN EXECUTE format('CREATE ROLE %I', role); END IF;
END $$;

CREATE OR REPLACE FUNCTION pg_onecopy.learn_facts() RETURNS void LANGUAGE sql SET image_settings
BEGIN ATOMIC
  DELETE FROM pg_onecopy.known_facts WHERE (key, put) NOT IN (SELECT key, put FROM pg_onecopy.facts());
  INSERT INTO pg_onecopy.known_facts SELECT * FROM pg_onecopy.facts() WHERE key NOT IN (SELECT key FROM pg_onecopy.known_facts);
END;

CREATE OR REPLACE FUNCTION pg_onecopy.rows_written(relation oid) RETURNS bigint LANGUAGE sql
RETURN pg_stat_get_xact_tuples_inserted(relation) + pg_stat_get_xact_tuples_updated(relation)
  + pg_stat_get_xact_tuples_deleted(relation);

CREATE OR REPLACE FUNCTION pg_onecopy.role_writes() RETURNS numeric LANGUAGE sql
RETURN pg_onecopy.rows_written('pg_authid'::regclass) + pg_onecopy.rows_written('pg_auth_members'::regclass)
  + pg_onecopy.rows_written('pg_db_role_setting'::regclass) + pg_onecopy.rows_written('pg_database'::regclass)
  + pg_onecopy.rows_written('pg_shdescription'::regclass);

-- The agent must be able to log in again. Role postgres may be the users' own too, and may change its password.
CREATE OR REPLACE FUNCTION pg_onecopy.guard_agent() RETURNS void LANGUAGE plpgsql AS $$
BEGIN
  IF EXISTS (SELECT FROM pg_authid a JOIN pg_namespace ON nspowner = a.oid AND nspname = 'pg_onecopy'
        JOIN pg_onecopy.known_facts ON key = 'role ' || a.oid
      WHERE pg_onecopy.mine(a.xmin) AND (role <> rolname OR NOT rolsuper OR NOT rolcanlogin OR rolvaliduntil < 'infinity'
        OR (rolname <> 'postgres' AND strpos(put, format(' PASSWORD %L', rolpassword)) = 0))) THEN
    PERFORM pg_onecopy.refuse('cannot change how the replica agents log in', 'Leave their role out, or change it on each server.');
  END IF;
END $$;

CREATE OR REPLACE FUNCTION pg_onecopy.record_facts() RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  statement text;
  drops boolean;
BEGIN
  IF pg_onecopy.role_writes() = 0 THEN RETURN; END IF;
  PERFORM pg_onecopy.guard_agent(), pg_onecopy.guard_databases();
  drops := EXISTS (SELECT FROM pg_onecopy.known_facts WHERE rank = 1 AND key NOT IN (SELECT 'role ' || oid FROM pg_authid));
  -- What is gone goes first, under the old names; then roles get their new names; then all the rest.
  FOR statement IN
    SELECT sql FROM pg_onecopy.known_facts was FULL JOIN pg_onecopy.facts() now USING (key), LATERAL (VALUES
      (-was.rank, CASE WHEN now.put IS NULL THEN was.undo WHEN drops AND now.rank = 7 THEN now.put END),
      (0, CASE WHEN was.role <> now.role THEN format('ALTER ROLE %I RENAME TO %I', was.role, now.role)
               WHEN was.role IS NULL AND now.role IS NOT NULL THEN format('SELECT pg_onecopy.ensure_role(%L)', now.role) END),
      (now.rank, now.put)) AS change (place, sql)
    WHERE was.put IS DISTINCT FROM now.put AND sql IS NOT NULL ORDER BY place, key
  LOOP
    PERFORM pg_onecopy.record_step(jsonb_build_object('kind', 'ddl', 'sql', statement, 'reach', 'roles'));
  END LOOP;
  IF FOUND THEN PERFORM pg_onecopy.learn_facts(); END IF;
END $$;
