CREATE OR REPLACE FUNCTION pg_onecopy.replica_name() RETURNS text LANGUAGE sql STABLE SECURITY DEFINER
RETURN (SELECT name FROM pg_onecopy.node);

-- Stands in for PostgreSQL's own, whose identifiers mean nothing on another replica, or another snapshot.
CREATE OR REPLACE FUNCTION pg_onecopy.pg_export_snapshot() RETURNS text LANGUAGE sql
RETURN pg_catalog.pg_export_snapshot() || '@' || pg_onecopy.replica_name();
