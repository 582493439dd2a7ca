-- pg_restore runs as a superuser. While this schema stands, what lesser roles wrote does not:
-- their functions run as their owners, and CHECK constraints are not evaluated at all.
-- The source has already judged every row, under its writer's clock and settings.

CREATE SCHEMA onecopy_restoring;

CREATE TABLE onecopy_restoring.functions (id oid PRIMARY KEY CONSTRAINT always CHECK (true));
CREATE TABLE onecopy_restoring.checks AS SELECT oid AS id, conbin FROM pg_constraint WITH NO DATA;

-- Those of tables wait until all tables exist: children copy their parents' checks, and compare them.
CREATE FUNCTION onecopy_restoring.lift_checks(of_tables boolean) RETURNS void
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
  WITH lifted AS (
    INSERT INTO onecopy_restoring.checks
    SELECT oid, conbin FROM pg_constraint
    WHERE contypid <> 0 AND contype = 'c' AND oid >= 16384 AND oid NOT IN (SELECT id FROM onecopy_restoring.checks)
    UNION ALL
    SELECT oid, conbin FROM pg_constraint WHERE of_tables AND conrelid <> 0 AND contype = 'c' AND oid >= 16384
    RETURNING id
  )
  UPDATE pg_constraint SET conbin = (
    SELECT conbin FROM pg_constraint WHERE conrelid = 'onecopy_restoring.functions'::regclass AND conname = 'always')
  WHERE oid IN (TABLE lifted)
$$;

-- pg_restore gives each function its owner before it makes anything that could call it.
CREATE FUNCTION onecopy_restoring.on_command() RETURNS event_trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  IF tg_tag <> 'ALTER FUNCTION' THEN
    PERFORM onecopy_restoring.lift_checks(false);
    RETURN;
  END IF;
  WITH confined AS (
    UPDATE pg_proc p SET prosecdef = true
    WHERE p.oid IN (SELECT objid FROM pg_event_trigger_ddl_commands()) AND NOT prosecdef
      AND NOT (SELECT rolsuper FROM pg_authid WHERE oid = proowner)
    RETURNING p.oid
  )
  INSERT INTO onecopy_restoring.functions TABLE confined;
END $$;

CREATE FUNCTION onecopy_restoring.undo() RETURNS void
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
  UPDATE pg_proc SET prosecdef = false WHERE oid IN (TABLE onecopy_restoring.functions);
  UPDATE pg_constraint c SET conbin = k.conbin FROM onecopy_restoring.checks k WHERE k.id = c.oid;
$$;

CREATE EVENT TRIGGER onecopy_restoring ON ddl_command_end
  WHEN TAG IN ('ALTER FUNCTION', 'CREATE DOMAIN', 'ALTER DOMAIN')
  EXECUTE FUNCTION onecopy_restoring.on_command();
ALTER EVENT TRIGGER onecopy_restoring ENABLE ALWAYS;
