-- Three of PostgreSQL's functions do what no trigger or counter shows. In this database each is renamed, and
-- a function of ours has its name, so that we hear of every call, however it is hidden. Ours pass the call on
-- unless it comes from a client's backend, and go on doing so if our schema is dropped.

-- Null in a backend that is not the agent's.
CREATE OR REPLACE FUNCTION pg_onecopy.held_pass() RETURNS bigint LANGUAGE plpgsql AS $$
BEGIN
  RETURN pg_catalog.currval('pg_onecopy.pass');
EXCEPTION WHEN object_not_in_prerequisite_state THEN
  RETURN NULL;
END $$;

-- Definitions that call one of these functions by its object id, as SQL that calls it by its name.
CREATE OR REPLACE FUNCTION pg_onecopy.callers_of(functions oid[]) RETURNS text[] LANGUAGE sql STABLE
RETURN ARRAY(
  WITH calls (pattern) AS (SELECT format(':funcid (%s) ', array_to_string(functions, '|')))
  SELECT pg_get_functiondef(oid) FROM pg_proc, calls
    WHERE oid >= 16384 AND pronamespace <> 'pg_onecopy'::regnamespace AND prosqlbody::text ~ pattern
  UNION ALL SELECT pg_get_ruledef(oid) FROM pg_rewrite, calls WHERE oid >= 16384 AND ev_type <> '1' AND ev_action::text ~ pattern
  UNION ALL SELECT format('CREATE VIEW %s%s AS %s', ev_class::regclass, ' WITH (' || array_to_string(reloptions, ', ') || ')', pg_get_viewdef(ev_class))
    FROM pg_rewrite w JOIN pg_class c ON c.oid = ev_class, calls
    WHERE w.oid >= 16384 AND ev_type = '1' AND relkind = 'v' AND relpersistence <> 't' AND ev_action::text ~ pattern);

CREATE OR REPLACE FUNCTION pg_onecopy.redefine(definitions text[]) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  definition text;
BEGIN
  FOREACH definition IN ARRAY definitions LOOP
    EXECUTE regexp_replace(definition, '^CREATE (OR REPLACE )?', 'CREATE OR REPLACE ');
  END LOOP;
END $$;

-- With `ours`, the functions that stand in for them.
CREATE OR REPLACE FUNCTION pg_onecopy.wrapped(ours boolean) RETURNS oid[] LANGUAGE sql STABLE
RETURN ARRAY(SELECT oid FROM pg_proc WHERE pronamespace = 'pg_catalog'::regnamespace AND (oid >= 16384) = ours
  AND proname = ANY ('{setval, pg_terminate_backend, pg_cancel_backend}'));

-- The agent's own connections, which scripts that end all other connections must not reach.
CREATE OR REPLACE FUNCTION pg_onecopy.is_agent(backend int) RETURNS boolean LANGUAGE sql STABLE
RETURN EXISTS (SELECT FROM pg_stat_get_activity(backend) a
  WHERE application_name ^@ 'onecopy ' AND usesysid = (SELECT nspowner FROM pg_namespace WHERE nspname = 'pg_onecopy'));

-- Null if it is for PostgreSQL to send the signal. It has the caller's rights.
CREATE OR REPLACE FUNCTION pg_onecopy.signal_client(pid int, terminates boolean, timeout bigint) RETURNS boolean LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  IF pg_onecopy.is_agent(pid) THEN RETURN CASE WHEN pg_onecopy.held_pass() >= 0 THEN false END; END IF;
  IF onecopy_client(1) IS NULL THEN RETURN NULL; END IF;
  RETURN (SELECT pg_onecopy.signal(role, proof, pid, terminates, timeout) FROM pg_onecopy.caller);
END $$;

-- A script that resets every sequence it can find meets ours too. No such script asks for a negative value, as the
-- applier's pass is, so that is still refused.
CREATE OR REPLACE FUNCTION pg_onecopy.ignores_setval(seq regclass, value bigint) RETURNS boolean LANGUAGE sql
RETURN CASE WHEN value >= 0 AND (SELECT relnamespace = 'pg_onecopy'::regnamespace AND relkind = 'S' FROM pg_class WHERE oid = seq)
  THEN pg_onecopy.held_pass() >= 0 END IS TRUE;

DO $install$
DECLARE
  callers text[] := CASE WHEN pg_onecopy.wrapped(false) = '{}' THEN '{}' ELSE pg_onecopy.callers_of(pg_onecopy.wrapped(false)) END;
BEGIN
  UPDATE pg_proc SET proname = 'onecopy_' || proname WHERE oid = ANY (pg_onecopy.wrapped(false));

  -- They run with the caller's rights and settings, so every name in them is qualified.
  CREATE OR REPLACE FUNCTION pg_catalog.setval(regclass, bigint, boolean) RETURNS bigint STRICT LANGUAGE plpgsql AS $$
  DECLARE
    aimed record;
  BEGIN
    IF pg_catalog.to_regnamespace('pg_onecopy') IS NULL THEN RETURN pg_catalog.onecopy_setval($1, $2, $3); END IF;
    IF pg_onecopy.ignores_setval($1, $2) THEN RETURN $2; END IF;
    IF pg_catalog.has_sequence_privilege($1, 'UPDATE') IS NOT TRUE THEN RETURN pg_catalog.onecopy_setval($1, $2, $3); END IF;
    aimed := pg_onecopy.aim_setval($1, $2, $3);
    PERFORM pg_catalog.onecopy_setval($1, aimed.value, aimed.called);
    RETURN $2;
  END $$;

  CREATE OR REPLACE FUNCTION pg_catalog.setval(regclass, bigint) RETURNS bigint STRICT LANGUAGE plpgsql AS $$
  BEGIN
    RETURN pg_catalog.setval($1, $2, true);
  END $$;

  CREATE OR REPLACE FUNCTION pg_catalog.pg_terminate_backend(pid int, timeout bigint DEFAULT 0) RETURNS boolean STRICT LANGUAGE plpgsql AS $$
  DECLARE
    done pg_catalog.bool;
  BEGIN
    IF pg_catalog.to_regnamespace('pg_onecopy') IS NOT NULL AND timeout OPERATOR(pg_catalog.>=) 0 THEN
      done := pg_onecopy.signal_client(pid, true, timeout);
    END IF;
    RETURN coalesce(done, pg_catalog.onecopy_pg_terminate_backend(pid, timeout));
  END $$;

  CREATE OR REPLACE FUNCTION pg_catalog.pg_cancel_backend(int) RETURNS boolean STRICT LANGUAGE plpgsql AS $$
  DECLARE
    done pg_catalog.bool;
  BEGIN
    IF pg_catalog.to_regnamespace('pg_onecopy') IS NOT NULL THEN done := pg_onecopy.signal_client($1, false, 0); END IF;
    RETURN coalesce(done, pg_catalog.onecopy_pg_cancel_backend($1));
  END $$;

  -- Default privileges of the agent's role have no say, and dumps must find nothing to report.
  UPDATE pg_proc SET proacl = NULL WHERE oid = ANY (pg_onecopy.wrapped(true)) AND proacl IS NOT NULL;
  PERFORM pg_onecopy.redefine(callers);
END $install$;

-- Gives PostgreSQL's functions their names back.
CREATE OR REPLACE FUNCTION pg_onecopy.unwrap_builtins() RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  ours oid[] := pg_onecopy.wrapped(true);
  callers text[] := pg_onecopy.callers_of(ours);
  wrapper oid;
BEGIN
  PERFORM pg_onecopy.unwrap_large_objects();
  UPDATE pg_proc SET proname = 'former_' || proname WHERE oid = ANY (ours);
  UPDATE pg_proc SET proname = substr(proname, length('onecopy_') + 1) WHERE oid < 16384 AND proname ^@ 'onecopy_';
  PERFORM pg_onecopy.redefine(callers);
  FOREACH wrapper IN ARRAY ours LOOP
    EXECUTE format('DROP FUNCTION %s', wrapper::regprocedure);
  END LOOP;
  PERFORM pg_onecopy.remove_overlays();
END $$;
