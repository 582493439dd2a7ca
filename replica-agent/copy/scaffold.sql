-- pg_restore runs as a superuser. While this schema stands, what lesser roles wrote does not:
-- their functions run as their owners, and CHECK constraints are not evaluated at all.
-- The source has already judged every row, under its writer's clock and settings.

-- No user can have a schema whose name starts with pg_.
SET LOCAL allow_system_table_mods = on;
CREATE SCHEMA pg_onecopy_restoring;

CREATE TABLE pg_onecopy_restoring.functions (id oid PRIMARY KEY CONSTRAINT always CHECK (true), definer boolean, settings text[]);
CREATE TABLE pg_onecopy_restoring.checks AS SELECT oid AS id, conbin FROM pg_constraint WITH NO DATA;

-- Those of tables wait until all tables exist: children copy their parents' checks, and compare them.
CREATE FUNCTION pg_onecopy_restoring.lift_checks(of_tables boolean) RETURNS void
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
  WITH lifted AS (
    INSERT INTO pg_onecopy_restoring.checks
    SELECT oid, conbin FROM pg_constraint
    WHERE contypid <> 0 AND contype = 'c' AND oid >= 16384 AND oid NOT IN (SELECT id FROM pg_onecopy_restoring.checks)
    UNION ALL
    SELECT oid, conbin FROM pg_constraint WHERE of_tables AND conrelid <> 0 AND contype = 'c' AND oid >= 16384
    RETURNING id
  )
  UPDATE pg_constraint SET conbin = (
    SELECT conbin FROM pg_constraint WHERE conrelid = 'pg_onecopy_restoring.functions'::regclass AND conname = 'always')
  WHERE oid IN (TABLE lifted)
$$;

-- pg_restore gives each function its owner before it makes anything that could call it.
CREATE FUNCTION pg_onecopy_restoring.on_command() RETURNS event_trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  IF tg_tag <> 'ALTER FUNCTION' THEN
    PERFORM pg_onecopy_restoring.lift_checks(false);
    RETURN;
  END IF;
  INSERT INTO pg_onecopy_restoring.functions SELECT oid, prosecdef, proconfig FROM pg_proc
    WHERE oid IN (SELECT objid FROM pg_event_trigger_ddl_commands()) AND probin IS NULL ON CONFLICT DO NOTHING;
  -- It restores with an empty search_path, under which a function in an index may not find those that it calls.
  UPDATE pg_proc p SET prosecdef = prosecdef OR NOT (SELECT rolsuper FROM pg_authid WHERE oid = proowner),
    proconfig = CASE WHEN EXISTS (SELECT FROM unnest(proconfig) setting WHERE setting ^@ 'search_path=') THEN proconfig
      ELSE proconfig || (
        SELECT concat('search_path=', string_agg(quote_ident(nspname) || ', ', '' ORDER BY n.oid <> pronamespace, nspname <> 'public', nspname), 'pg_temp')
        FROM pg_namespace n JOIN pg_authid owner ON owner.oid = nspowner
        WHERE nspname !~ '^pg_' AND (n.oid = pronamespace OR nspname = 'public' OR rolsuper OR nspowner = proowner)) END
  WHERE p.oid IN (SELECT objid FROM pg_event_trigger_ddl_commands()) AND probin IS NULL;
END $$;

CREATE FUNCTION pg_onecopy_restoring.undo() RETURNS void
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
  UPDATE pg_proc p SET prosecdef = definer, proconfig = settings FROM pg_onecopy_restoring.functions WHERE id = p.oid;
  UPDATE pg_constraint c SET conbin = k.conbin FROM pg_onecopy_restoring.checks k WHERE k.id = c.oid;
$$;

CREATE EVENT TRIGGER onecopy_restoring ON ddl_command_end
  WHEN TAG IN ('ALTER FUNCTION', 'CREATE DOMAIN', 'ALTER DOMAIN')
  EXECUTE FUNCTION pg_onecopy_restoring.on_command();
ALTER EVENT TRIGGER onecopy_restoring ENABLE ALWAYS;
