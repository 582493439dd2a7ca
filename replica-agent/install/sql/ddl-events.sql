-- Event triggers capture DDL wherever it runs: at the top level, in DO blocks and in functions.

-- Writes to catalogs that only DDL makes. The few others change with maintenance too, or replicate by state.
DO $$
BEGIN
  EXECUTE format('CREATE OR REPLACE FUNCTION pg_onecopy.catalog_writes() RETURNS bigint LANGUAGE plpgsql AS %L',
    (SELECT format('BEGIN RETURN %s; END', string_agg(format('pg_onecopy.rows_written(%s)', oid), ' + ' ORDER BY oid))
     FROM pg_class WHERE relnamespace = 'pg_catalog'::regnamespace AND relkind = 'r' AND oid < 16384 AND relname <> ALL (
       '{pg_class, pg_index, pg_statistic, pg_statistic_ext_data, pg_shdepend,
         pg_authid, pg_auth_members, pg_db_role_setting, pg_database, pg_shdescription}')));
END $$;

-- The catalog writes since `before` were our own.
CREATE OR REPLACE FUNCTION pg_onecopy.explain_writes_since(before bigint) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
  IF pg_onecopy.held_pass() = pg_onecopy.transaction_pass() THEN
    PERFORM onecopy_setval('pg_onecopy.explained', explained + pg_onecopy.catalog_writes() - before)
      FROM currval('pg_onecopy.explained') AS explained WHERE explained <> -1;
  END IF;
END $$;

-- Accounts for all that has happened to the catalogs since the last command, or refuses it.
CREATE OR REPLACE FUNCTION pg_onecopy.account_for_catalogs() RETURNS void LANGUAGE plpgsql AS $$
BEGIN
  IF currval('pg_onecopy.explained') NOT IN (-1, pg_onecopy.catalog_writes()) THEN
    PERFORM pg_onecopy.refuse('cannot replicate a change to the system catalogs made in this way',
      'Run REASSIGN OWNED and statements about event triggers on their own, outside functions.');
  END IF;
  PERFORM pg_onecopy.record_facts();
END $$;

-- Runs with the caller's rights and settings, so its names are resolved now. The settings are spelled out, so that it is inlined.
DO $$
BEGIN
  EXECUTE (SELECT format($origin$CREATE OR REPLACE FUNCTION pg_onecopy.origin() RETURNS text LANGUAGE sql STABLE
      RETURN jsonb_build_object('role', current_user, 'settings', jsonb_build_object(%s))::text$origin$,
    string_agg(format('%1$L, current_setting(%1$L)', name), ', '))
  FROM unnest('{search_path, DateStyle, IntervalStyle, TimeZone,
    timezone_abbreviations, extra_float_digits, bytea_output, lc_monetary, lc_numeric, lc_time, xmloption, xmlbinary,
    standard_conforming_strings, backslash_quote, transform_null_equals, array_nulls,
    default_table_access_method, default_toast_compression, default_text_search_config}'::text[]) AS name);
END $$;

-- Fires just before on_command_start, which as a security definer cannot see who its caller is.
CREATE OR REPLACE FUNCTION pg_onecopy.on_command_origin() RETURNS event_trigger LANGUAGE plpgsql AS $$
BEGIN
  PERFORM pg_catalog.set_config('onecopy.origin', pg_onecopy.origin(), true);
END $$;

CREATE OR REPLACE FUNCTION pg_onecopy.open_command(
  covers boolean, origin jsonb DEFAULT NULL, first_step bigint DEFAULT NULL, widths jsonb DEFAULT NULL, validity jsonb DEFAULT NULL
) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
  INSERT INTO pg_onecopy.commands (depth, covers, origin, first_step, widths, validity)
  SELECT count(*), $1 OR coalesce(bool_or(c.covers), false), $2, $3, $4, $5 FROM pg_onecopy.commands c;
END $$;

CREATE OR REPLACE FUNCTION pg_onecopy.close_command() RETURNS pg_onecopy.commands LANGUAGE plpgsql AS $$
DECLARE
  closed pg_onecopy.commands;
BEGIN
  DELETE FROM pg_onecopy.commands WHERE depth = (SELECT max(depth) FROM pg_onecopy.commands) RETURNING * INTO closed;
  RETURN closed;
END $$;

-- Whether the command that is running is a part of one of our own, which has no origin.
CREATE OR REPLACE FUNCTION pg_onecopy.in_own_command() RETURNS boolean LANGUAGE plpgsql AS $$
BEGIN
  RETURN EXISTS (SELECT FROM pg_onecopy.commands WHERE covers AND origin IS NULL);
END $$;

CREATE OR REPLACE FUNCTION pg_onecopy.on_command_start() RETURNS event_trigger LANGUAGE plpgsql SECURITY DEFINER
SET image_settings SET by_key AS $$
DECLARE
  context text;
  altering oid[];
  first_step bigint;
  widths jsonb;
  validity jsonb;
  outer_commands record;
BEGIN
  -- REINDEX changes nothing that replicas share, and may run outside a transaction.
  IF TG_TAG = 'REINDEX' OR pg_onecopy.in_own_command() THEN RETURN; END IF;
  -- It commits as it goes, so refusing it at its end would be too late. The agent never sends one.
  IF TG_TAG ~ 'INDEX|ALTER TABLE' AND onecopy_current_query() ~* '\mconcurrently\M' THEN PERFORM pg_onecopy.recording(); END IF;
  SELECT count(*), coalesce(bool_or(covers), false) AS cover, bool_or(confines) AS confine INTO outer_commands FROM pg_onecopy.commands;
  IF outer_commands.confine AND outer_commands.count > 1 AND NOT outer_commands.cover THEN PERFORM pg_onecopy.refuse_side_effect(); END IF;
  IF pg_onecopy.held_pass() = pg_onecopy.transaction_pass() AND NOT outer_commands.cover THEN
    PERFORM pg_onecopy.account_for_catalogs();
    PERFORM onecopy_setval('pg_onecopy.explained', -1);
    first_step := pg_onecopy.advance(1);
    IF outer_commands.count = 0 THEN PERFORM pg_onecopy.count_large_object_writes(false); END IF;
    IF TG_TAG IN ('ALTER TABLE', 'ALTER FOREIGN TABLE', 'ALTER TYPE', 'ALTER DOMAIN') THEN
      GET DIAGNOSTICS context = PG_CONTEXT;
      -- Inside a function the context has a further line, and the query is not this command.
      altering := pg_onecopy.about_to_alter(CASE WHEN strpos(context, chr(10)) = 0 THEN onecopy_current_query() END);
      widths := (SELECT jsonb_object_agg(oid, relnatts) FROM pg_class WHERE oid = ANY (altering) AND relkind = 'r');
      validity := (SELECT coalesce(jsonb_object_agg(oid, convalidated), '{}') FROM pg_constraint
        WHERE conrelid = ANY (altering || 0::oid) AND contype IN ('c', 'f'));
    END IF;
  END IF;
  PERFORM pg_onecopy.open_command(TG_TAG ~ '^(CREATE EXTENSION|ALTER EXTENSION|REFRESH)',
    current_setting('onecopy.origin')::jsonb, first_step, widths, validity);
  UPDATE pg_onecopy.commands SET building = tables FROM (SELECT array_agg(relation) FROM pg_onecopy.hidden_indexes()) AS hidden (tables)
    WHERE depth = outer_commands.count AND tables IS NOT NULL;
END $$;

CREATE OR REPLACE FUNCTION pg_onecopy.on_rewrite() RETURNS event_trigger LANGUAGE plpgsql SECURITY DEFINER
SET image_settings AS $$
BEGIN
  UPDATE pg_onecopy.commands SET rewritten = rewritten || pg_event_trigger_table_rewrite_oid(),
    rewrite_reasons = rewrite_reasons | pg_event_trigger_table_rewrite_reason()
  WHERE depth = (SELECT max(depth) FROM pg_onecopy.commands);
END $$;

CREATE OR REPLACE FUNCTION pg_onecopy.on_drop() RETURNS event_trigger LANGUAGE plpgsql SECURITY DEFINER
SET image_settings AS $$
BEGIN
  IF pg_onecopy.in_own_command() THEN RETURN; END IF;
  IF EXISTS (SELECT FROM onecopy_pg_event_trigger_dropped_objects() WHERE schema_name = 'pg_onecopy') THEN
    PERFORM pg_onecopy.refuse('cannot drop an object that onecopy needs', 'To leave onecopy, see docs/operations.md.');
  END IF;
  UPDATE pg_onecopy.commands SET (dropped_temporary, dropped_lasting) = (
    SELECT coalesce(bool_or(temporary), false), coalesce(bool_or(NOT temporary), false)
    FROM onecopy_pg_event_trigger_dropped_objects(), LATERAL (SELECT is_temporary OR pg_onecopy.is_temporary(schema_name, object_identity)) AS t (temporary)
    WHERE original)
  WHERE depth = (SELECT max(depth) FROM pg_onecopy.commands);
END $$;

-- Users' event triggers must fire neither for our own DDL nor again where theirs is replayed.
-- Until they are unmuted, in this transaction, they fire only for a command that is no DDL.
CREATE OR REPLACE FUNCTION pg_onecopy.mute_event_triggers() RETURNS jsonb LANGUAGE plpgsql AS $$
DECLARE
  muted jsonb := (SELECT jsonb_object_agg(e.oid, evttags::text) FROM pg_event_trigger e
                  WHERE (SELECT pronamespace FROM pg_proc WHERE oid = evtfoid) <> 'pg_onecopy'::regnamespace AND evtevent <> 'login');
BEGIN
  IF muted IS NOT NULL THEN UPDATE pg_event_trigger SET evttags = '{SHOW}' WHERE muted ? oid::text; END IF;
  RETURN muted;
END $$;

CREATE OR REPLACE FUNCTION pg_onecopy.unmute_event_triggers(muted jsonb) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
  IF muted IS NOT NULL THEN UPDATE pg_event_trigger SET evttags = (muted ->> oid::text)::text[] WHERE muted ? oid::text; END IF;
END $$;

-- Brings relations under replication after `statement`. Returns the steps that place new and restarted sequences.
CREATE OR REPLACE FUNCTION pg_onecopy.protect(relations oid[], statement text, origin boolean) RETURNS jsonb[]
LANGUAGE plpgsql AS $$
DECLARE
  relation record;
  placed jsonb[];
  muted jsonb := pg_onecopy.mute_event_triggers();
BEGIN
  PERFORM pg_onecopy.open_command(true);
  DELETE FROM pg_onecopy.sequence_states WHERE sequence = ANY (relations) AND NOT EXISTS (SELECT FROM pg_sequence WHERE seqrelid = sequence);
  -- A crash would empty an unlogged table on one replica alone. Referenced tables must go first.
  FOR relation IN SELECT oid::regclass, relkind FROM pg_onecopy.replicated() r
                  WHERE oid = ANY (relations) AND relpersistence = 'u' AND relkind IN ('r', 'S')
                  ORDER BY relkind DESC, EXISTS (SELECT FROM pg_constraint WHERE conrelid = r.oid AND contype = 'f'), oid LOOP
    EXECUTE format('ALTER %s %s SET LOGGED', CASE relation.relkind WHEN 'r' THEN 'TABLE' ELSE 'SEQUENCE' END, relation.oid);
    RAISE NOTICE '% is logged, since replicas must not differ after a crash', relation.oid;
  END LOOP;
  PERFORM pg_onecopy.protect_table(oid) FROM pg_onecopy.replicated() WHERE oid = ANY (relations) AND relkind = 'r';
  placed := ARRAY(SELECT pg_onecopy.protect_sequence(oid, statement, origin) FROM pg_onecopy.replicated()
    WHERE oid = ANY (relations) AND relkind = 'S');
  PERFORM pg_onecopy.close_command(), pg_onecopy.unmute_event_triggers(muted);
  RETURN array_remove(placed, NULL);
END $$;

-- The lc_messages setting keeps the words of PG_CONTEXT, where the text of a nested command is, in English.
CREATE OR REPLACE FUNCTION pg_onecopy.on_command_end() RETURNS event_trigger LANGUAGE plpgsql SECURITY DEFINER
SET image_settings SET by_key SET lc_messages = 'C' AS $$
DECLARE
  command pg_onecopy.commands;
  context text;
  statement text;
  granted_on text;
  step jsonb;
  temporary boolean;
  lasting boolean;
  subjects oid[];
  ours boolean;
  logged boolean;
  placed jsonb[];
  drop_twins jsonb;
BEGIN
  IF TG_TAG = 'REINDEX' OR pg_onecopy.in_own_command() THEN RETURN; END IF;
  command := pg_onecopy.close_command();
  IF EXISTS (SELECT FROM pg_onecopy.commands WHERE covers) THEN RETURN; END IF;

  GET DIAGNOSTICS context = PG_CONTEXT;
  context := substring(context FROM '\n(.*)');
  statement := coalesce(substring(context FROM '^SQL statement "(.*?)"\nPL/pgSQL function '), context, onecopy_current_query());
  granted_on := coalesce(substring(statement FROM '(?i)(\mon\M.*?\m(?:to|from)\M)'), '');
  SELECT command.dropped_temporary OR coalesce(bool_or(t.temporary), false), command.dropped_lasting OR coalesce(bool_or(NOT t.temporary), false),
      array_agg(DISTINCT objid) FILTER (WHERE classid = 'pg_class'::regclass), bool_or(schema_name = 'pg_onecopy' OR object_identity = 'pg_onecopy')
    INTO temporary, lasting, subjects, ours
    FROM pg_event_trigger_ddl_commands(), LATERAL (SELECT pg_onecopy.is_temporary(schema_name, object_identity)
      -- GRANT and REVOKE do not say what they were about.
      OR (objid IS NULL AND pg_onecopy.mentions_temporary(granted_on))) AS t (temporary);
  lasting := lasting OR (TG_TAG IN ('GRANT', 'REVOKE') AND granted_on ~ ',');
  -- A command that reports nothing did nothing, unless it is one of those that never report.
  lasting := lasting OR (NOT temporary AND statement !~* '\mif\s+(not\s+)?exists\M');

  -- A script that restarts every sequence it can find meets ours too, which are each replica's own.
  IF ours AND TG_TAG = 'ALTER SEQUENCE' AND pg_onecopy.only_restarted(subjects[1]) THEN
    PERFORM pg_onecopy.recording();
    lasting := false;
    temporary := true;
  END IF;
  IF command.first_step IS NOT NULL THEN PERFORM pg_onecopy.count_large_object_writes(TG_TAG <> 'DROP OWNED'); END IF;
  IF TG_TAG ~ 'EXTENSION' THEN PERFORM pg_onecopy.wrap_lo_manage(); END IF;
  IF temporary AND TG_TAG ~ 'TABLE' THEN PERFORM pg_onecopy.vet_emptied(statement, subjects); END IF;
  IF temporary AND TG_TAG = 'CREATE TABLE' THEN PERFORM pg_onecopy.unstripe_temporary(statement, subjects); END IF;
  logged := lasting AND pg_onecopy.recording();
  IF logged THEN
    IF ours OR (TG_TAG IN ('GRANT', 'REVOKE') AND granted_on ~ '\mpg_onecopy\M') THEN PERFORM pg_onecopy.refuse_own(); END IF;
    PERFORM pg_onecopy.vet_command(TG_TAG, statement, context, temporary);
  END IF;
  IF logged OR (lasting AND EXISTS (SELECT FROM pg_onecopy.commands WHERE confines)) THEN
    PERFORM pg_onecopy.vet_hidden_indexes(TG_TAG, statement, command.building, subjects);
  END IF;
  IF lasting THEN
    placed := pg_onecopy.protect(pg_onecopy.altered_relations(), statement, logged);
  END IF;

  step := jsonb_build_object('kind', 'ddl', 'origin', command.origin, 'context', context);
  IF logged THEN
    step := jsonb_set(step, '{origin,settings}', (pg_onecopy.custom_settings(TG_TAG, statement) - ARRAY(
      SELECT lower(key) FROM jsonb_object_keys(command.origin -> 'settings') AS key)) || (command.origin -> 'settings'));
    drop_twins := pg_onecopy.record_twins(TG_TAG, statement, command.origin ->> 'role');
    PERFORM pg_onecopy.record_command(command, TG_TAG, statement,
      step || jsonb_build_object('query', CASE WHEN context IS NULL THEN statement END, 'prebuilt', pg_onecopy.slow_index(TG_TAG, subjects)),
      subjects, placed);
    IF drop_twins IS NOT NULL THEN PERFORM pg_onecopy.record_step(drop_twins); END IF;
  ELSIF command.first_step IS NOT NULL THEN
    -- The agent counts the commands of a string that holds several.
    PERFORM pg_onecopy.record_step(step || jsonb_build_object('skip', true, 'temporary', temporary));
  END IF;

  IF command.first_step IS NOT NULL AND NOT EXISTS (SELECT FROM pg_onecopy.commands) THEN
    PERFORM onecopy_setval('pg_onecopy.explained', pg_onecopy.catalog_writes());
  END IF;
END $$;
