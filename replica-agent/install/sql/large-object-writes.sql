-- Changes to large objects travel as what was done: create, write, truncate and unlink. Ordinary roles may not run
-- PostgreSQL's functions for these. One function of ours checks the caller's rights, makes the change and records it.

-- Now and then it clears the lower numbers away, but never waits or fails for that.
CREATE OR REPLACE FUNCTION pg_onecopy.keep_draw(drawn bigint) RETURNS void LANGUAGE plpgsql STRICT SET onecopy.inside = on AS $$
BEGIN
  INSERT INTO pg_onecopy.large_object_draws VALUES (drawn);
  IF (SELECT min(number) FROM pg_onecopy.large_object_draws) > drawn - 1000 THEN RETURN; END IF;
  BEGIN
    DELETE FROM pg_onecopy.large_object_draws
      WHERE ctid = ANY (ARRAY(SELECT ctid FROM pg_onecopy.large_object_draws WHERE number < drawn FOR UPDATE SKIP LOCKED));
  EXCEPTION WHEN serialization_failure THEN
    NULL;
  END;
END $$;

-- PostgreSQL could give it no other owner than the present role, except by DDL.
CREATE OR REPLACE FUNCTION pg_onecopy.create_large_object(id oid, owner oid, number bigint) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  privileges aclitem[] := (SELECT defaclacl FROM pg_default_acl WHERE (defaclrole, defaclnamespace, defaclobjtype) = (owner, 0, 'L'));
  first_unpinned constant oid := 12000;
BEGIN
  INSERT INTO pg_largeobject_metadata (oid, lomowner, lomacl) VALUES (id, owner, privileges);
  INSERT INTO pg_shdepend (dbid, classid, objid, objsubid, refclassid, refobjid, deptype)
    SELECT d.oid, 'pg_largeobject'::regclass, id, 0, 'pg_authid'::regclass, role, CASE role WHEN owner THEN 'o' ELSE 'a' END::"char"
    FROM pg_database d, (SELECT owner UNION SELECT grantee FROM aclexplode(nullif(privileges, '{}'))) AS roles (role)
    WHERE datname = current_database() AND role >= first_unpinned;
  PERFORM pg_onecopy.keep_draw(number);
END $$;

-- For the applier. lo_unlink would hold a lock for each object, and a replica could run out of those.
CREATE OR REPLACE FUNCTION pg_onecopy.remove_large_object(id oid) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  class constant oid := 'pg_largeobject'::regclass;
BEGIN
  DELETE FROM pg_largeobject_metadata WHERE oid = id;
  DELETE FROM pg_largeobject WHERE loid = id;
  DELETE FROM pg_description WHERE (objoid, classoid) = (id, class);
  DELETE FROM pg_seclabel WHERE (objoid, classoid) = (id, class);
  DELETE FROM pg_shdepend WHERE (dbid, classid, objid) = ((SELECT oid FROM pg_database WHERE datname = current_database()), class, id);
END $$;

CREATE OR REPLACE FUNCTION pg_onecopy.apply_large_objects(changes pg_onecopy.large_object_change[]) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  change pg_onecopy.large_object_change;
  writer int;
BEGIN
  FOREACH change IN ARRAY changes LOOP
    IF (change.action = 'create') = EXISTS (SELECT FROM pg_largeobject_metadata WHERE oid = change.id) THEN
      RAISE data_corrupted USING MESSAGE = format('large object %s %s', change.id,
        CASE change.action WHEN 'create' THEN 'already exists' ELSE 'does not exist' END);
    END IF;
    CASE change.action
      WHEN 'create' THEN PERFORM pg_onecopy.create_large_object(change.id, quote_ident(change.value)::regrole, change.place);
      WHEN 'write' THEN PERFORM onecopy_lo_put(change.id, change.place, decode(change.value, 'base64'));
      WHEN 'unlink' THEN PERFORM pg_onecopy.remove_large_object(change.id);
      WHEN 'truncate' THEN
        writer := onecopy_lo_open(change.id, x'20000'::int);
        PERFORM onecopy_lo_truncate64(writer, change.place), lo_close(writer);
    END CASE;
  END LOOP;
END $$;

-- With n replicas each takes every n-th number, above all that have been committed. The id is its low 32 bits.
CREATE OR REPLACE FUNCTION pg_onecopy.draw_large_object() RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
  -- Far from the ids that dumps of plain servers bring, and with room below 2^31.
  lowest constant bigint := 1000000000;
  number bigint;
BEGIN
  LOOP
    -- nextval would change the client's lastval. The rollback lets go of the lock, and undoes no setval.
    BEGIN
      PERFORM pg_advisory_xact_lock('pg_onecopy.drawn'::regclass::oid::int, 'pg_largeobject'::regclass::oid::int);
      SELECT onecopy_setval('pg_onecopy.drawn', next + (share - next % shares + shares) % shares) INTO STRICT number
        FROM pg_onecopy.node, pg_onecopy.drawn, greatest(lowest, last_value + 1, (SELECT max(d.number) + 1 FROM pg_onecopy.large_object_draws d)) AS next;
      RAISE SQLSTATE 'OC002';
    EXCEPTION WHEN SQLSTATE 'OC002' THEN
      EXIT WHEN number & 4294967295 >= 16384 AND pg_describe_object('pg_largeobject'::regclass, (number & 4294967295)::oid, 0) IS NULL;
    END;
  END LOOP;
  RETURN number;
END $$;

-- In place of an old image it has the version that the change was made to.
CREATE OR REPLACE FUNCTION pg_onecopy.record_large_object(since bigint, id oid, action text, place bigint, value text) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
  image text := textin(record_out(ROW(id, action, place, value)));
BEGIN
  PERFORM pg_onecopy.spend(octet_length(image));
  INSERT INTO pg_onecopy.captured
    VALUES (pg_current_xact_id(), pg_onecopy.advance(1), 'pg_largeobject'::regclass, 'pg_onecopy.large_object_changes', since, image);
END $$;

CREATE OR REPLACE FUNCTION pg_onecopy.record_bytes(since bigint, id oid, place bigint, data bytea) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  piece constant int := 786432;
BEGIN
  FOR skipped IN 0 .. length(data) - 1 BY piece LOOP
    PERFORM pg_onecopy.record_large_object(since, id, 'write', place + skipped, replace(encode(substr(data, skipped + 1, piece), 'base64'), chr(10), ''));
  END LOOP;
END $$;

-- With 0 for the id, it chooses one.
CREATE OR REPLACE FUNCTION pg_onecopy.lo_create(since bigint, id oid, caller oid) RETURNS oid LANGUAGE plpgsql AS $$
DECLARE
  owner name := (SELECT rolname FROM pg_authid WHERE oid = caller);
  number bigint;
BEGIN
  IF owner IS NULL THEN PERFORM pg_onecopy.lose_large_object(); END IF;
  IF id = 0 THEN
    number := pg_onecopy.draw_large_object();
    id := number & 4294967295;
  -- A write that failed would be left unexplained, if the caller caught the error.
  ELSIF pg_onecopy.large_object_exists(id) THEN
    RAISE unique_violation USING MESSAGE = 'duplicate key value violates unique constraint "pg_largeobject_metadata_oid_index"',
      DETAIL = format('Key (oid)=(%s) already exists.', id), CONSTRAINT = 'pg_largeobject_metadata_oid_index',
      SCHEMA = 'pg_catalog', TABLE = 'pg_largeobject_metadata';
  END IF;
  -- The same statement may have made the owner.
  PERFORM pg_onecopy.record_facts(), pg_onecopy.record_large_object(since, id, 'create', number, owner);
  PERFORM pg_onecopy.create_large_object(id, caller, number);
  RETURN id;
END $$;

CREATE OR REPLACE FUNCTION pg_onecopy.lo_unlink(since bigint, id oid, caller oid) RETURNS int LANGUAGE plpgsql AS $$
BEGIN
  IF pg_onecopy.large_object_exists(id) AND NOT current_setting('lo_compat_privileges')::boolean
    AND NOT EXISTS (SELECT FROM pg_largeobject_metadata WHERE oid = id AND pg_has_role(caller, lomowner, 'USAGE')) THEN
    RAISE insufficient_privilege USING MESSAGE = format('must be owner of large object %s', id);
  END IF;
  PERFORM pg_onecopy.record_large_object(since, id, 'unlink', NULL, NULL);
  RETURN onecopy_lo_unlink(id);
END $$;

-- Writes `data`, or without it truncates. Whoever has the descriptor may do so. A client can change our note of which object
-- that is, so the page must turn out to have been written in that one.
CREATE OR REPLACE FUNCTION pg_onecopy.use_descriptor(since bigint, descriptor int, id oid, length bigint, data bytea) RETURNS int
LANGUAGE plpgsql AS $$
DECLARE
  place bigint := coalesce(length, lo_tell64(descriptor));
  page bigint := place / (current_setting('block_size')::int / 4);
  earlier tid[] := ARRAY(SELECT ctid FROM pg_largeobject WHERE loid = id AND pageno = page);
  result int := CASE WHEN data IS NULL THEN onecopy_lo_truncate64(descriptor, place) ELSE onecopy_lowrite(descriptor, data) END;
BEGIN
  IF data = '' THEN RETURN result; END IF;
  IF NOT EXISTS (SELECT FROM pg_largeobject WHERE loid = id AND pageno = page AND ctid <> ALL (earlier) AND pg_onecopy.mine(xmin)) THEN
    -- The snapshot may show a page that another transaction has replaced, and hide ours behind it.
    PERFORM pg_onecopy.lose_large_object() FROM pg_largeobject WHERE loid = id AND pageno = page AND xmax <> '0';
    PERFORM pg_onecopy.refuse(format('cannot tell which large object descriptor %s belongs to', descriptor),
      'Open it with lo_open, and do not run RESET ALL while it is open.');
  END IF;
  -- PostgreSQL would leave pages that belong to nothing.
  IF NOT pg_onecopy.large_object_exists(id) THEN PERFORM pg_onecopy.lose_large_object(); END IF;
  IF data IS NULL THEN PERFORM pg_onecopy.record_large_object(since, id, 'truncate', place, NULL);
  ELSE PERFORM pg_onecopy.record_bytes(since, id, place, data);
  END IF;
  RETURN result;
END $$;

-- The half of a call that has the caller's rights.
CREATE OR REPLACE FUNCTION pg_onecopy.sign_large_object_call(earlier pg_onecopy.large_object_call, function text, subject bigint, place bigint, data bytea)
RETURNS pg_onecopy.large_object_call LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  activity bigint := pg_onecopy.large_object_activity();
  name text := split_part(function, '(', 1);
BEGIN
  IF has_function_privilege('pg_catalog.' || function, 'EXECUTE') IS NOT TRUE THEN
    RAISE insufficient_privilege USING MESSAGE = format('permission denied for function %s', name);
  END IF;
  IF current_setting('transaction_read_only')::boolean THEN
    RAISE read_only_sql_transaction USING MESSAGE = format('cannot execute %s() in a read-only transaction', name);
  END IF;
  IF name = 'lo_put' THEN PERFORM pg_onecopy.large_object_exists(subject::oid), lo_close(onecopy_lo_open(subject::oid, x'20000'::int)); END IF;
  RETURN ROW(name, subject, place, data, quote_ident(current_user)::regrole::oid, activity);
END $$;

CREATE OR REPLACE FUNCTION pg_onecopy.run_large_object_call(call pg_onecopy.large_object_call) RETURNS bigint
LANGUAGE plpgsql STRICT SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET jit = off AS $$
DECLARE
  -- First, so that the certifier looks at every commit that what follows may have missed.
  since bigint := pg_onecopy.version();
  catalog_writes bigint := pg_onecopy.catalog_writes();
  own_writes bigint := pg_onecopy.large_object_writes();
  id oid;
  result bigint;
BEGIN
  IF NOT pg_onecopy.recording() THEN PERFORM pg_onecopy.refuse_side_effect(); END IF;
  CASE call.function
    WHEN 'lo_creat', 'lo_create', 'lo_from_bytea', 'lo_import' THEN
      IF call.function = 'lo_import' THEN call.data := pg_read_binary_file(convert_from(call.data, 'UTF8')); END IF;
      id := pg_onecopy.lo_create(since, call.subject::oid, call.caller);
      result := id;
      IF call.data <> '' THEN PERFORM pg_onecopy.record_bytes(since, id, 0, call.data), onecopy_lo_put(id, 0, call.data); END IF;
    WHEN 'lo_put' THEN
      id := call.subject;
      PERFORM pg_onecopy.record_bytes(since, id, call.place, call.data), onecopy_lo_put(id, call.place, call.data);
    WHEN 'lo_unlink' THEN
      id := call.subject;
      result := pg_onecopy.lo_unlink(since, id, call.caller);
    WHEN 'lowrite', 'lo_truncate', 'lo_truncate64' THEN
      id := (pg_onecopy.descriptor(call.subject::int)).id;
      result := pg_onecopy.use_descriptor(since, call.subject::int, id, CASE WHEN call.data IS NULL THEN call.place END, call.data);
  END CASE;
  PERFORM pg_onecopy.explain_writes_since(catalog_writes), pg_onecopy.note_large_object(id, call.activity), set_config('onecopy.noted_writes',
    (pg_onecopy.noted_number('onecopy.noted_writes') + pg_onecopy.large_object_writes() - own_writes)::text, true);
  RETURN result;
END $$;

-- A security definer cannot see who called it, nor believe what it is told. An aggregate runs two functions that the caller
-- cannot run by themselves, and hands what the first has seen to the second.
CREATE OR REPLACE AGGREGATE pg_onecopy.write_large_object(function text, subject bigint, place bigint, data bytea) (
  STYPE = pg_onecopy.large_object_call, SFUNC = pg_onecopy.sign_large_object_call,
  FINALFUNC = pg_onecopy.run_large_object_call, FINALFUNC_MODIFY = READ_WRITE);

-- DDL explains any write to the catalogs, but for those that compiled code or a superuser makes to large objects past
-- our functions. This is called before a command, and with `vet` after it.
CREATE OR REPLACE FUNCTION pg_onecopy.count_large_object_writes(vet boolean) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
  IF vet AND pg_onecopy.large_object_writes() <> pg_onecopy.noted_number('onecopy.noted_writes') THEN
    PERFORM pg_onecopy.refuse('cannot replicate a command that changes large objects in this way', 'Change them in a statement of its own.');
  END IF;
  PERFORM set_config('onecopy.noted_writes', pg_onecopy.large_object_writes()::text, true);
END $$;
