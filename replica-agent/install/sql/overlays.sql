-- An overlay changes what one of PostgreSQL's own functions or views shows in this database. Its name and object id
-- stay, so it holds in users' functions, views and defaults too, whenever they were made, and no dump tells of it.
-- Overlays call only functions of pg_catalog, whose names start with onecopy_, and so outlive our schema.

-- Each function that gets an overlay remains as onecopy_NAME. Our own SQL calls that, and reads the functions behind the views.
DO $$
DECLARE
  builtin regproc;
BEGIN
  FOREACH builtin IN ARRAY '{current_query, inet_client_addr, inet_client_port, pg_backend_pid, pg_blocking_pids,
      pg_event_trigger_dropped_objects}'::regproc[] LOOP
    CONTINUE WHEN to_regproc('pg_catalog.onecopy_' || builtin) IS NOT NULL;
    EXECUTE replace(pg_get_functiondef(builtin), 'FUNCTION pg_catalog.', 'FUNCTION pg_catalog.onecopy_');
  END LOOP;
END $$;

-- A built-in function is run by its object id, whatever pg_proc says. But if that says SQL, the planner first puts
-- the body in the place of each call.
CREATE OR REPLACE FUNCTION pg_onecopy.overlay_function(builtin regproc, body text) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
  -- The planner leaves a strict function alone unless its body is strict too.
  UPDATE pg_proc SET prolang = (SELECT oid FROM pg_language WHERE lanname = 'sql'), prosrc = body, proparallel = 'u',
    proisstrict = pronargs > 0
  WHERE oid = builtin AND prosrc <> body;
END $$;

CREATE OR REPLACE FUNCTION pg_onecopy.define_view(view regclass, query text) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
  EXECUTE format('CREATE OR REPLACE VIEW %s%s AS %s', view,
    (SELECT ' WITH (' || array_to_string(reloptions, ', ') || ')' FROM pg_class WHERE oid = view), query);
END $$;

-- Keeps the rows that are `shown`, with expressions for the columns in `changed`, and adds those of the JSON array `added`.
CREATE OR REPLACE FUNCTION pg_onecopy.overlay_view(view regclass, shown text, changed jsonb DEFAULT '{}', added text DEFAULT NULL)
RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  columns record;
BEGIN
  IF (SELECT strpos(ev_action::text, 'onecopy_original') > 0 FROM pg_rewrite WHERE ev_class = view AND ev_type = '1') THEN RETURN; END IF;
  SELECT string_agg(concat(changed ->> attname || ' AS ', quote_ident(attname)), ', ' ORDER BY attnum) AS outputs,
      string_agg(format('%I %s', attname, atttypid::regtype), ', ' ORDER BY attnum) AS types
    INTO columns FROM pg_attribute WHERE attrelid = view AND attnum > 0;
  PERFORM pg_onecopy.define_view(view, concat(
    format('SELECT %s FROM (%s) AS onecopy_original WHERE %s', columns.outputs, rtrim(pg_get_viewdef(view), ';'), shown),
    ' UNION ALL SELECT * FROM jsonb_to_recordset(' || added || ') AS added (' || columns.types || ')'));
END $$;

CREATE OR REPLACE FUNCTION pg_onecopy.remove_overlays() RETURNS void LANGUAGE plpgsql SET client_min_messages = warning AS $$
DECLARE
  ours regprocedure;
BEGIN
  PERFORM pg_onecopy.define_view(ev_class, substring(pg_get_viewdef(ev_class) FROM 'FROM \((.*)\) onecopy_original(?!\.)'))
    FROM pg_rewrite WHERE ev_class < 16384 AND ev_type = '1' AND strpos(ev_action::text, 'onecopy_original') > 0;
  UPDATE pg_proc p SET (prolang, prosrc, proparallel, proisstrict) = (kept.prolang, kept.prosrc, kept.proparallel, kept.proisstrict)
    FROM pg_proc kept WHERE p.oid < 16384 AND (kept.pronamespace, kept.proname) = (p.pronamespace, ('onecopy_' || p.proname)::name);
  FOR ours IN SELECT oid FROM pg_proc WHERE oid >= 16384 AND pronamespace = 'pg_catalog'::regnamespace AND proname ^@ 'onecopy_' LOOP
    EXECUTE format('DROP FUNCTION %s CASCADE', ours);
  END LOOP;
END $$;
