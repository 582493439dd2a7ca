-- Each replica draws from its own share of a sequence: the increment is multiplied by the number of
-- replicas, and the position is kept on this replica's values. Arithmetic is numeric, which cannot overflow.

-- `next` is what nextval would return; `own` says whether that value is in this replica's share.
CREATE OR REPLACE FUNCTION pg_onecopy.sequence_state(
  seq regclass, OUT next numeric, OUT last numeric, OUT own boolean, OUT called boolean, OUT untouched boolean,
  OUT declared numeric, OUT stride numeric, OUT bound numeric, OUT cycles boolean, OUT share int, OUT shares int
) LANGUAGE plpgsql AS $$
DECLARE
  value bigint;
BEGIN
  SELECT s.declared, s.stride, CASE WHEN s.stride > 0 THEN seqmax ELSE seqmin END, seqcycle, n.share, n.shares
    INTO declared, stride, bound, cycles, share, shares
    FROM pg_onecopy.strides s JOIN pg_sequence ON seqrelid = s.sequence, pg_onecopy.node n WHERE s.sequence = seq;
  EXECUTE format('SELECT last_value, is_called, log_cnt = 0 FROM %s', seq) INTO value, called, untouched;
  next := CASE WHEN called THEN value + stride ELSE value END;
  last := CASE WHEN called THEN value ELSE value - declared END;
  own := pg_onecopy.own_value(next, declared, share, shares) = next OR (called AND value = bound);
END $$;

-- The first value from `candidate` on, in steps of `declared`, that belongs to `share`.
CREATE OR REPLACE FUNCTION pg_onecopy.own_value(candidate numeric, declared numeric, share int, shares int)
RETURNS numeric LANGUAGE sql IMMUTABLE
RETURN candidate + declared * mod(mod(share + 1
  - (div(candidate, declared) - (mod(candidate, declared) * declared < 0)::int), shares) + shares, shares);

-- Takes every value up to `last` out of use. Only with `reset` may the sequence move backwards.
CREATE OR REPLACE FUNCTION pg_onecopy.take_values(seq regclass, last numeric, reset boolean) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
  s record := pg_onecopy.sequence_state(seq);
  direction int := sign(s.stride);
  target numeric;
BEGIN
  IF NOT reset AND (s.last - last) * direction > 0 THEN last := s.last; END IF;
  target := pg_onecopy.own_value(last + s.declared, s.declared, s.share, s.shares);
  IF NOT reset AND s.own AND (s.cycles OR (s.next - target) * direction >= 0) THEN RETURN; END IF;
  IF (target - s.bound) * direction > 0 THEN
    PERFORM setval(seq, s.bound::bigint, true);
  ELSIF reset OR NOT s.own OR (target - s.next) / s.stride > 100000 THEN
    PERFORM setval(seq, target::bigint, false);
  ELSE
    -- setval could undo a nextval that a client makes meanwhile. Drawing the values cannot.
    DECLARE
      enough bigint := target - s.stride;
    BEGIN
      WHILE CASE WHEN direction > 0 THEN nextval(seq) < enough ELSE nextval(seq) > enough END LOOP END LOOP;
    EXCEPTION WHEN sequence_generator_limit_exceeded THEN
      NULL;
    END;
  END IF;
END $$;

-- The last value that any replica may have logged: each keeps its own next value past all of those.
CREATE OR REPLACE FUNCTION pg_onecopy.sequence_row(seq regclass, OUT last_value bigint, OUT log_cnt bigint, OUT is_called boolean)
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  EXECUTE format('SELECT last_value, log_cnt, is_called FROM %s', seq) INTO last_value, log_cnt, is_called;
  last_value := coalesce((
    SELECT least(greatest(last_value::numeric + stride - declared, seqmin), seqmax)
    FROM pg_onecopy.strides JOIN pg_sequence ON seqrelid = sequence WHERE sequence = seq AND is_called), last_value);
END $$;

CREATE OR REPLACE FUNCTION pg_onecopy.pg_get_sequence_data(seq regclass, OUT last_value bigint, OUT is_called boolean)
LANGUAGE sql STABLE BEGIN ATOMIC
  SELECT r.last_value, r.is_called
  FROM (SELECT seq FROM pg_class WHERE oid = seq AND has_sequence_privilege(seq, 'SELECT')
          AND (relpersistence <> 't' OR relnamespace = pg_my_temp_schema())) AS readable (seq),
    pg_onecopy.sequence_row(readable.seq) r;
END;

-- Gives a sequence its stride and moves it to this replica's share. `redeclared` settles the case
-- where a new INCREMENT happens to equal the old stride.
CREATE OR REPLACE FUNCTION pg_onecopy.protect_sequence(seq regclass, redeclared boolean) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
  actual bigint := (SELECT seqincrement FROM pg_sequence WHERE seqrelid = seq);
  increment bigint := coalesce(
    (SELECT declared FROM pg_onecopy.strides WHERE sequence = seq AND stride = actual AND NOT redeclared), actual);
  wanted bigint := increment * (SELECT shares FROM pg_onecopy.node);
  taken record;
BEGIN
  IF (increment, wanted) = (SELECT declared, actual FROM pg_onecopy.strides WHERE sequence = seq AND stride = wanted)
    AND (pg_onecopy.sequence_state(seq)).own THEN
    RETURN;
  END IF;
  -- Also keeps nextval out until we commit.
  EXECUTE format('ALTER SEQUENCE %s INCREMENT BY %s', seq, wanted);
  taken := pg_onecopy.sequence_row(seq);
  INSERT INTO pg_onecopy.strides VALUES (seq, increment, wanted)
    ON CONFLICT (sequence) DO UPDATE SET declared = increment, stride = wanted;
  IF wanted = increment AND NOT taken.is_called THEN RETURN; END IF;
  PERFORM pg_onecopy.take_values(seq, taken.last_value::numeric - CASE WHEN taken.is_called THEN 0 ELSE increment END, true);
END $$;

-- A replica may be further on than the one that narrowed a sequence's range.
CREATE OR REPLACE FUNCTION pg_onecopy.clamp_sequence(seq regclass, low bigint, high bigint) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
  value bigint;
BEGIN
  EXECUTE format('SELECT last_value FROM %s', seq) INTO value;
  PERFORM setval(seq, clamped) FROM pg_sequence, least(greatest(value, low), high) AS clamped
    WHERE seqrelid = seq AND clamped <> value AND clamped BETWEEN seqmin AND seqmax;
END $$;

-- The agent points clients' reads of the system's three at these, which hide the stride.
CREATE OR REPLACE FUNCTION pg_onecopy.pg_sequence() RETURNS SETOF pg_catalog.pg_sequence LANGUAGE sql STABLE BEGIN ATOMIC
  SELECT seqrelid, seqtypid, seqstart, coalesce(declared, seqincrement) AS seqincrement, seqmax, seqmin, seqcache, seqcycle
  FROM pg_catalog.pg_sequence LEFT JOIN pg_onecopy.strides ON sequence = seqrelid;
END;

CREATE OR REPLACE VIEW pg_onecopy.pg_sequence AS SELECT * FROM pg_onecopy.pg_sequence();

CREATE OR REPLACE VIEW pg_onecopy.declared_increments AS
  SELECT nspname, relname, declared
  FROM pg_onecopy.strides JOIN pg_class c ON c.oid = sequence JOIN pg_namespace n ON n.oid = relnamespace;

CREATE OR REPLACE VIEW pg_onecopy.pg_sequences AS
  SELECT schemaname, sequencename, sequenceowner, data_type, start_value, min_value, max_value,
    coalesce(declared, increment_by) AS increment_by, cycle, cache_size, last_value
  FROM pg_catalog.pg_sequences LEFT JOIN pg_onecopy.declared_increments ON (nspname, relname) = (schemaname, sequencename)
  WHERE schemaname <> 'pg_onecopy';

CREATE OR REPLACE VIEW pg_onecopy.sequences AS
  SELECT sequence_catalog, sequence_schema, sequence_name, data_type, numeric_precision, numeric_precision_radix,
    numeric_scale, start_value, minimum_value, maximum_value,
    coalesce(declared::information_schema.character_data, increment) AS increment, cycle_option
  FROM information_schema.sequences
    LEFT JOIN pg_onecopy.declared_increments ON (nspname, relname) = (sequence_schema, sequence_name)
  WHERE sequence_schema <> 'pg_onecopy';
