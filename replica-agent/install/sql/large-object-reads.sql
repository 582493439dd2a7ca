-- Notes which large objects a statement has used. The notes are settings, which a rollback takes away and which other ways
-- of reading never make. So they also count the work that they stand for, and any other work is a read of all objects.

CREATE OR REPLACE FUNCTION pg_onecopy.large_object_writes() RETURNS bigint LANGUAGE sql STRICT
RETURN pg_stat_get_xact_tuples_inserted('pg_largeobject'::regclass) + pg_stat_get_xact_tuples_updated('pg_largeobject'::regclass)
  + pg_stat_get_xact_tuples_deleted('pg_largeobject'::regclass) + pg_stat_get_xact_tuples_inserted('pg_largeobject_metadata'::regclass)
  + pg_stat_get_xact_tuples_deleted('pg_largeobject_metadata'::regclass);

CREATE OR REPLACE FUNCTION pg_onecopy.large_object_activity() RETURNS bigint LANGUAGE plpgsql STRICT
SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  RETURN pg_stat_get_xact_numscans('pg_largeobject'::regclass) + pg_stat_get_xact_numscans('pg_largeobject_loid_pn_index'::regclass)
    + pg_stat_get_xact_numscans('pg_largeobject_metadata'::regclass) + pg_stat_get_xact_numscans('pg_largeobject_metadata_oid_index'::regclass)
    + pg_onecopy.large_object_writes();
END $$;

CREATE OR REPLACE FUNCTION pg_onecopy.noted_number(setting text) RETURNS bigint LANGUAGE sql
RETURN coalesce(nullif(current_setting(setting, true), ''), '0')::bigint;

-- The activity since `before` was about this object. The list holds about 900, and more are left unexplained.
CREATE OR REPLACE FUNCTION pg_onecopy.note_large_object(id oid, before bigint) RETURNS void LANGUAGE plpgsql STRICT
SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  noted text := coalesce(current_setting('onecopy.large_objects', true), '');
BEGIN
  IF strpos(noted || ' ', concat(' ', id, ' ')) = 0 THEN
    IF length(noted) > 10000 THEN RETURN; END IF;
    noted := set_config('onecopy.large_objects', concat(noted, ' ', id), true);
  END IF;
  noted := set_config('onecopy.noted_activity',
    (pg_onecopy.noted_number('onecopy.noted_activity') + pg_onecopy.large_object_activity() - before)::text, true);
END $$;

-- Empties the list.
CREATE OR REPLACE FUNCTION pg_onecopy.take_large_objects() RETURNS bigint[] LANGUAGE plpgsql AS $$
DECLARE
  noted text := coalesce(current_setting('onecopy.large_objects', true), '');
BEGIN
  IF noted <> '' THEN PERFORM set_config('onecopy.large_objects', '', true); END IF;
  RETURN string_to_array(ltrim(noted), ' ')::oid[];
END $$;

-- The entry of pg_largeobject among the counters. For its scans it has the activity that no note explains.
CREATE OR REPLACE FUNCTION pg_onecopy.large_object_counters() RETURNS jsonb LANGUAGE sql
RETURN jsonb_build_object('pg_largeobject'::regclass::oid, jsonb_build_array(
  pg_onecopy.large_object_activity() - pg_onecopy.noted_number('onecopy.noted_activity'), pg_onecopy.large_object_writes(), false, 0, 0));

-- What a descriptor was opened on, as far as we know. `newest` is for one that sees past the transaction's only snapshot.
CREATE OR REPLACE FUNCTION pg_onecopy.descriptor(descriptor int, OUT id oid, OUT newest boolean) LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  noted text[] := string_to_array(current_setting('onecopy.descriptor_' || descriptor, true), ' ');
BEGIN
  id := noted[1];
  newest := noted[2];
END $$;

CREATE OR REPLACE FUNCTION pg_onecopy.lose_large_object() RETURNS void LANGUAGE plpgsql AS $$
BEGIN
  RAISE serialization_failure USING MESSAGE = 'could not serialize access due to concurrent update', CONSTRAINT = 'onecopy_large_object';
END $$;

-- Whether the object exists now. PostgreSQL's functions that write go by that, and so must the transaction's snapshot.
CREATE OR REPLACE FUNCTION pg_onecopy.large_object_exists(id oid) RETURNS boolean LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  present boolean := pg_describe_object('pg_largeobject'::regclass, id, 0) IS NOT NULL;
BEGIN
  IF present <> EXISTS (SELECT FROM pg_largeobject_metadata WHERE oid = id) THEN PERFORM pg_onecopy.lose_large_object(); END IF;
  RETURN present;
END $$;

-- These two are volatile, so their snapshot has all that the transaction has written, as a descriptor for writing has.

CREATE OR REPLACE FUNCTION pg_onecopy.expect_bytes(id oid, place bigint, length int, data bytea) RETURNS void LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  IF data <> onecopy_lo_get(id, place, greatest(length, 0)) THEN PERFORM pg_onecopy.lose_large_object(); END IF;
END $$;

CREATE OR REPLACE FUNCTION pg_onecopy.expect_size(id oid, size bigint) RETURNS void LANGUAGE plpgsql
SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  reader int := onecopy_lo_open(id, x'40000'::int);
BEGIN
  IF size <> onecopy_lo_lseek64(reader, 0, 2) THEN PERFORM pg_onecopy.lose_large_object(); END IF;
  PERFORM lo_close(reader);
END $$;

-- The functions below have the caller's rights. They are declared stable to read from the snapshot of the caller's
-- statement, as PostgreSQL's own do. Their last argument, the activity so far, keeps each call volatile.

CREATE OR REPLACE FUNCTION pg_onecopy.lo_open(id oid, mode int, before bigint) RETURNS int LANGUAGE plpgsql STABLE STRICT
SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  newest boolean := mode & x'20000'::int <> 0 AND current_setting('transaction_isolation') <> 'read committed';
  descriptor int;
BEGIN
  IF newest THEN PERFORM pg_onecopy.large_object_exists(id); END IF;
  descriptor := onecopy_lo_open(id, mode);
  PERFORM set_config('onecopy.descriptor_' || descriptor, concat(id, ' ', newest), true), pg_onecopy.note_large_object(id, before);
  RETURN descriptor;
END $$;

CREATE OR REPLACE FUNCTION pg_onecopy.loread(descriptor int, length int, before bigint) RETURNS bytea LANGUAGE plpgsql STABLE STRICT
SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  opened record := pg_onecopy.descriptor(descriptor);
  place bigint := lo_tell64(descriptor);
  data bytea := onecopy_loread(descriptor, length);
BEGIN
  IF opened.newest THEN PERFORM pg_onecopy.expect_bytes(opened.id, place, length, data); END IF;
  PERFORM pg_onecopy.note_large_object(opened.id, before);
  RETURN data;
END $$;

CREATE OR REPLACE FUNCTION pg_onecopy.lo_lseek(descriptor int, distance bigint, whence int, wide boolean, before bigint) RETURNS bigint
LANGUAGE plpgsql STABLE STRICT SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  from_end constant int := 2;
  opened record := pg_onecopy.descriptor(descriptor);
  place bigint := CASE WHEN wide THEN onecopy_lo_lseek64(descriptor, distance, whence) ELSE onecopy_lo_lseek(descriptor, distance::int, whence) END;
BEGIN
  IF opened.newest AND whence = from_end THEN PERFORM pg_onecopy.expect_size(opened.id, place - distance); END IF;
  PERFORM pg_onecopy.note_large_object(opened.id, before);
  RETURN place;
END $$;

CREATE OR REPLACE FUNCTION pg_onecopy.lo_get(id oid, whole boolean, place bigint, length int, before bigint) RETURNS bytea
LANGUAGE plpgsql STABLE STRICT SET search_path = pg_catalog, pg_temp AS $$
DECLARE
  data bytea := CASE WHEN whole THEN onecopy_lo_get(id) ELSE onecopy_lo_get(id, place, length) END;
BEGIN
  PERFORM pg_onecopy.note_large_object(id, before);
  RETURN data;
END $$;
