-- Makes PostgreSQL's functions and views about sessions tell of clients' connections, and not of the backends that
-- serve them. To any backend but a client's they show what they always did.

-- The functions of pg_catalog run with the caller's rights and settings, so every name in them is qualified.

-- A field of what the balancer said at login: see shared/client-identity.ts. A client can set that, but not what it is reset to.
CREATE OR REPLACE FUNCTION pg_catalog.onecopy_client(field int) RETURNS text LANGUAGE plpgsql STABLE AS $$
DECLARE
  given pg_catalog.text;
BEGIN
  IF pg_catalog.current_setting('onecopy.client', true) IS NULL THEN RETURN NULL; END IF;
  given := pg_catalog.split_part(pg_catalog.set_config('onecopy.client', NULL, true), ' ', field);
  RETURN CASE WHEN given OPERATOR(pg_catalog.<>) '' THEN given END;
END $$;

CREATE OR REPLACE FUNCTION pg_catalog.onecopy_client_query() RETURNS text LANGUAGE plpgsql AS $$
BEGIN
  IF pg_catalog.onecopy_client(1) IS NULL THEN RETURN pg_catalog.onecopy_current_query(); END IF;
  RETURN pg_onecopy.client_query();
END $$;

CREATE OR REPLACE FUNCTION pg_catalog.onecopy_client_level() RETURNS text LANGUAGE plpgsql STABLE AS $$
BEGIN
  IF pg_catalog.onecopy_client(1) IS NULL THEN RETURN pg_catalog.current_setting('transaction_isolation'); END IF;
  RETURN pg_onecopy.client_fact('level') OPERATOR(pg_catalog.->>) 0;
END $$;

CREATE OR REPLACE FUNCTION pg_catalog.onecopy_client_rows(listing text) RETURNS jsonb LANGUAGE plpgsql AS $$
BEGIN
  IF pg_catalog.onecopy_client(1) IS NULL THEN RETURN NULL; END IF;
  IF listing OPERATOR(pg_catalog.=) 'activity' THEN RETURN (SELECT pg_onecopy.activity(role, proof) FROM pg_onecopy.caller); END IF;
  IF listing OPERATOR(pg_catalog.=) 'prepared' THEN RETURN pg_onecopy.prepared(); END IF;
  RETURN pg_onecopy.client_fact('pids');
END $$;

CREATE OR REPLACE FUNCTION pg_catalog.onecopy_client_blockers(pid int) RETURNS int[] STRICT LANGUAGE plpgsql AS $$
BEGIN
  IF pg_catalog.onecopy_client(1) IS NULL THEN RETURN pg_catalog.onecopy_pg_blocking_pids(pid); END IF;
  RETURN pg_onecopy.blockers(pid);
END $$;

-- An audit trigger asks for each row, so the answer is kept, with a signature since anyone can change a setting.
CREATE OR REPLACE FUNCTION pg_onecopy.client_query() RETURNS text LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET debug_print_plan = off AS $$
DECLARE
  kept text := current_setting('onecopy.query', true);
  said text := substr(kept, 65);
BEGIN
  IF left(kept, 64) = pg_onecopy.signed(pg_onecopy.statement_stamp() || ' ' || said) THEN RETURN said; END IF;
  said := convert_from(pg_onecopy.ask('{"about": "query"}'), pg_client_encoding());
  PERFORM set_config('onecopy.query', pg_onecopy.signed(pg_onecopy.statement_stamp() || ' ' || said) || said, true);
  RETURN said;
END $$;

-- What any role may know.
CREATE OR REPLACE FUNCTION pg_onecopy.client_fact(about text) RETURNS jsonb LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET debug_print_plan = off AS $$
BEGIN
  IF about IN ('level', 'pids') THEN RETURN pg_onecopy.ask_json(jsonb_build_object('about', about), 0.1); END IF;
  PERFORM pg_onecopy.deny();
END $$;

-- The agent puts this in the place of current_setting('transaction_isolation'), whose column is to keep its name.
CREATE OR REPLACE FUNCTION pg_onecopy.current_setting(setting text, missing_ok boolean DEFAULT false) RETURNS text STRICT STABLE LANGUAGE sql
RETURN pg_catalog.onecopy_client_level();

-- A backend has the agent's statements too, and has the client's only once it needs them, perhaps rewritten.
CREATE OR REPLACE FUNCTION pg_onecopy.prepared() RETURNS jsonb LANGUAGE plpgsql SECURITY DEFINER
SET image_settings SET debug_print_plan = off AS $$
BEGIN
  RETURN (
    WITH here AS (SELECT name, from_sql, to_jsonb(p) AS facts FROM pg_prepared_statement() p)
    SELECT jsonb_agg(facts) FROM (
      SELECT facts FROM here WHERE from_sql
      UNION ALL
      SELECT jsonb_build_object('prepare_time', now(), 'from_sql', false, 'generic_plans', 0, 'custom_plans', 0, 'parameter_types', own -> 'types')
        || coalesce(facts, '{}') || jsonb_build_object('name', own -> 'name', 'statement', own -> 'sql')
        -- The columns past these are images of rows.
        || CASE WHEN facts ->> 'statement' ^@ '/*onecopy:' THEN jsonb_build_object('result_types', nullif(jsonb_path_query_array(
          facts -> 'result_types', '$[0 to last - $added]', own), '[]')) ELSE '{}' END
      FROM jsonb_array_elements(pg_onecopy.ask_json('{"about": "prepared"}')) AS own LEFT JOIN here ON name = own ->> 'name'
      WHERE from_sql IS NOT TRUE) AS statements);
END $$;

CREATE OR REPLACE FUNCTION pg_onecopy.connections() RETURNS jsonb LANGUAGE plpgsql AS $$
DECLARE
  answer jsonb := pg_onecopy.ask_json('{"about": "activity"}', 0.1);
BEGIN
  IF answer -> 'silent' <> '[]' THEN
    RAISE WARNING 'the connections of some replicas are not shown' USING DETAIL = format('No answer came from %s.', answer -> 'silent');
  END IF;
  RETURN answer -> 'rows';
END $$;

-- Object ids differ between replicas, so roles and databases come by name.
CREATE OR REPLACE FUNCTION pg_onecopy.activity(role name, proof bytea) RETURNS jsonb LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET debug_print_plan = off AS $$
BEGIN
  PERFORM pg_onecopy.require_proof(role, proof);
  RETURN (
    SELECT jsonb_agg(jsonb_build_object('datid', (SELECT oid FROM pg_database WHERE datname = c ->> 'datname'), 'usesysid', owner) ||
      CASE WHEN pg_has_role(role, 'pg_read_all_stats', 'USAGE') OR pg_has_role(role, owner, 'USAGE') THEN c
      ELSE (SELECT jsonb_object_agg(key, c -> key) FROM unnest('{datname, pid, usename, application_name, backend_xid, backend_xmin}'::text[]) AS key)
        || '{"query": "<insufficient privilege>"}' END)
    FROM jsonb_array_elements(pg_onecopy.connections()) AS c, LATERAL (SELECT to_regrole(quote_ident(c ->> 'usename'))::oid) AS r (owner));
END $$;

CREATE OR REPLACE FUNCTION pg_onecopy.blockers(pid int) RETURNS int[] LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET debug_print_plan = off AS $$
BEGIN
  RETURN ARRAY(SELECT jsonb_array_elements(c -> 'blockers')::int FROM jsonb_array_elements(pg_onecopy.connections()) AS c WHERE (c -> 'pid')::int = pid);
END $$;

-- Cancels or terminates a client's connection, by PostgreSQL's rules and in its words. Null if no client has this id.
CREATE OR REPLACE FUNCTION pg_onecopy.signal(role name, proof bytea, pid int, terminates boolean, timeout bigint) RETURNS boolean
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET debug_print_plan = off AS $$
DECLARE
  target jsonb;
  owner pg_roles;
  terse boolean := current_setting('server_version_num')::int >= 160000;
  denied text := CASE WHEN terminates THEN 'permission denied to terminate process' ELSE 'permission denied to cancel query' END;
BEGIN
  PERFORM pg_onecopy.require_proof(role, proof);
  target := pg_onecopy.ask_json(jsonb_build_object('about', 'owner', 'pid', pid));
  IF target ->> 'user' IS NULL AND target -> 'silent' <> '[]' THEN
    RAISE cannot_connect_now USING MESSAGE = format('cannot tell whether PID %s is connected', pid),
      DETAIL = format('No answer came from %s.', target -> 'silent');
  END IF;
  IF target ->> 'user' IS NULL THEN RETURN NULL; END IF;
  SELECT * INTO owner FROM pg_roles WHERE rolname = target ->> 'user';
  IF NOT EXISTS (SELECT FROM pg_roles WHERE rolname = role AND rolsuper) THEN
    IF owner.rolsuper IS NOT FALSE THEN
      IF terse THEN
        RAISE insufficient_privilege USING MESSAGE = denied, DETAIL = format(
          'Only roles with the SUPERUSER attribute may %s of roles with the SUPERUSER attribute.',
          CASE WHEN terminates THEN 'terminate processes' ELSE 'cancel queries' END);
      END IF;
      RAISE insufficient_privilege USING MESSAGE =
        'must be a superuser to ' || CASE WHEN terminates THEN 'terminate superuser process' ELSE 'cancel superuser query' END;
    ELSIF NOT pg_has_role(role, owner.oid, 'USAGE') AND NOT pg_has_role(role, 'pg_signal_backend', 'USAGE') THEN
      IF terse THEN
        RAISE insufficient_privilege USING MESSAGE = denied, DETAIL = format(
          'Only roles with privileges of the role whose %s or with privileges of the "pg_signal_backend" role may %s.',
          CASE WHEN terminates THEN 'process is being terminated' ELSE 'query is being canceled' END,
          CASE WHEN terminates THEN 'terminate this process' ELSE 'cancel this query' END);
      END IF;
      RAISE insufficient_privilege USING MESSAGE = format('must be a member of the role whose %s or member of pg_signal_backend',
        CASE WHEN terminates THEN 'process is being terminated' ELSE 'query is being canceled' END);
    END IF;
  END IF;
  IF pg_onecopy.ask_json(jsonb_build_object('about', 'signal', 'pid', pid, 'terminates', terminates, 'waitMs', timeout))::boolean THEN
    RETURN true;
  END IF;
  RAISE WARNING 'backend with PID % did not terminate within % milliseconds', pid, timeout;
  RETURN false;
END $$;

SELECT pg_onecopy.overlay_function(builtin::regproc, 'SELECT ' || body) FROM (VALUES
  ('pg_backend_pid', 'coalesce(pg_catalog.onecopy_client(1)::pg_catalog.int4, pg_catalog.onecopy_pg_backend_pid())'),
  ('inet_client_addr', 'CASE WHEN pg_catalog.onecopy_client(1) IS NULL THEN pg_catalog.onecopy_inet_client_addr()
    ELSE pg_catalog.onecopy_client(3)::pg_catalog.inet END'),
  ('inet_client_port', 'CASE WHEN pg_catalog.onecopy_client(1) IS NULL THEN pg_catalog.onecopy_inet_client_port()
    ELSE pg_catalog.onecopy_client(4)::pg_catalog.int4 END'),
  ('current_query', 'pg_catalog.onecopy_client_query()'),
  ('pg_blocking_pids', 'pg_catalog.onecopy_client_blockers($1)')) AS overlays (builtin, body);

SELECT pg_onecopy.overlay_view('pg_stat_activity', '(SELECT onecopy_client(1)) IS NULL', added => $$onecopy_client_rows('activity')$$),
  pg_onecopy.overlay_view('pg_prepared_statements', '(SELECT onecopy_client(1)) IS NULL', added => $$onecopy_client_rows('prepared')$$),
  pg_onecopy.overlay_view('pg_settings', 'true', jsonb_build_object('setting',
    $$CASE WHEN name = 'transaction_isolation' THEN onecopy_client_level() ELSE setting END$$));

-- These tell of this replica alone, with clients' ids for their backends', and without the agent's, whose ids become 0.
SELECT pg_onecopy.overlay_view(oid, shown_pid || ' IS DISTINCT FROM 0' || CASE WHEN relname = 'pg_locks'
    THEN $$ AND (relation IS NULL OR database <> (SELECT oid FROM pg_database WHERE datname = current_database())
      OR NOT relation::regclass::text ^@ 'pg_onecopy.')$$ ELSE '' END, jsonb_build_object('pid', shown_pid))
FROM pg_class, (VALUES ($$coalesce(((SELECT onecopy_client_rows('pids')) ->> pid::text)::int, pid)$$)) AS mapped (shown_pid)
WHERE relnamespace = 'pg_catalog'::regnamespace AND relkind = 'v' AND relname ~ '^pg_(locks|stat_(ssl|gssapi|progress_\w+))$';

-- Default privileges of the agent's role have no say, and dumps must find nothing to report.
UPDATE pg_proc SET proacl = NULL WHERE oid >= 16384 AND pronamespace = 'pg_catalog'::regnamespace AND proname ^@ 'onecopy_' AND proacl IS NOT NULL;
