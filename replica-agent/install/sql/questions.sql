-- How a client's backend learns, in the middle of a statement, what only its agent knows: see session/questions.ts.
-- It asks in a notice, which the agent keeps from the client. The answer comes in a file, since a snapshot would hide a row.
-- A client may have plans printed, and those quote variables, so functions that handle secrets turn that off.

CREATE OR REPLACE FUNCTION pg_onecopy.signed(message text) RETURNS text LANGUAGE plpgsql STABLE AS $$
BEGIN
  RETURN (SELECT encode(sha256(convert_to(concat(onecopy_pg_backend_pid(), ' ', message), 'UTF8') || secret_hash), 'hex') FROM pg_onecopy.node);
END $$;

-- Tells one statement of this backend from its others.
CREATE OR REPLACE FUNCTION pg_onecopy.statement_stamp() RETURNS text LANGUAGE sql STABLE
RETURN extract(epoch FROM statement_timestamp())::text;

CREATE OR REPLACE FUNCTION pg_onecopy.answer_in(path text) RETURNS text[] LANGUAGE sql
RETURN CASE WHEN (pg_stat_file(path, true)).size > 0 THEN string_to_array(pg_read_file(path), ' ') END;

-- A statement that has asked the same within `reuse` seconds gets that answer again.
CREATE OR REPLACE FUNCTION pg_onecopy.ask(question jsonb, reuse numeric DEFAULT 0) RETURNS bytea LANGUAGE plpgsql AS $$
DECLARE
  -- Backends take over one another's files, so there are no more than the server has connections.
  slot int := (SELECT split_part(virtualtransaction, '/', 1) FROM pg_lock_status() WHERE pid = onecopy_pg_backend_pid() AND locktype = 'virtualxid' LIMIT 1);
  path text := 'pg_stat_tmp/onecopy.' || slot;
  subject text := concat_ws('/', onecopy_pg_backend_pid(), pg_onecopy.statement_stamp(), hashtextextended(question::text, 0));
  asked numeric := extract(epoch FROM clock_timestamp());
  message text := (question || jsonb_build_object('slot', slot, 'label', subject || ' ' || asked))::text;
  -- The subject, when it was asked, the answer in base64, and a mark that it is whole.
  line text[];
BEGIN
  IF reuse > 0 THEN
    line := pg_onecopy.answer_in(path);
    IF line[1] = subject AND line[4] ^@ 'end' AND line[2]::numeric > asked - reuse THEN RETURN decode(line[3], 'base64'); END IF;
  END IF;
  RAISE INFO USING ERRCODE = 'OC100', MESSAGE = encode(convert_to(message, 'UTF8'), 'hex'), DETAIL = pg_onecopy.signed(message);
  -- The agent does not read a notice while its client is not reading the rows before it.
  FOR attempt IN 1..2500 LOOP
    PERFORM pg_sleep(least(attempt * 0.0002, 0.05));
    line := pg_onecopy.answer_in(path);
    IF line[1] = subject AND line[2] = asked::text AND line[4] ^@ 'end' THEN RETURN decode(line[3], 'base64'); END IF;
  END LOOP;
  RAISE cannot_connect_now USING MESSAGE = 'the onecopy agent did not answer in time';
END $$;

CREATE OR REPLACE FUNCTION pg_onecopy.ask_json(question jsonb, reuse numeric DEFAULT 0) RETURNS jsonb LANGUAGE sql
RETURN convert_from(pg_onecopy.ask(question || jsonb_build_object('ascii', getdatabaseencoding() <> 'UTF8'), reuse), 'UTF8')::jsonb;

-- A security definer cannot see who called it. A view reads with its owner's rights and still knows the current user,
-- so this one hands out a proof of that, which is good for one statement.
CREATE OR REPLACE VIEW pg_onecopy.caller AS
SELECT current_user AS role, sha256(secret_hash || convert_to(
  concat_ws(' ', current_user, onecopy_pg_backend_pid(), extract(epoch FROM statement_timestamp())), 'UTF8') || secret_hash) AS proof
FROM pg_onecopy.node;

CREATE OR REPLACE FUNCTION pg_onecopy.require_proof(role name, proof bytea) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
  IF pg_catalog.onecopy_client(1) IS NULL OR NOT EXISTS (SELECT FROM pg_onecopy.node WHERE proof = sha256(secret_hash || convert_to(
      concat_ws(' ', role, onecopy_pg_backend_pid(), pg_onecopy.statement_stamp()), 'UTF8') || secret_hash)) THEN
    PERFORM pg_onecopy.deny();
  END IF;
END $$;
