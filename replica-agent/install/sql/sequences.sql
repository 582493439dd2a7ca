-- A sequence has an owner, or is shared. Its owner draws from it as declared, and on every other replica it is
-- barred. Of a shared one each replica draws its own share: the increment is multiplied by the number of replicas,
-- and the position is kept on this replica's values. Arithmetic is numeric, which cannot overflow.

-- Reads a sequence's own row and lets go of the lock, so that a reader's lock is always the client's.
CREATE OR REPLACE FUNCTION pg_onecopy.peek_sequence(seq regclass, OUT last_value bigint, OUT is_called boolean) LANGUAGE plpgsql AS $$
BEGIN
  EXECUTE format('SELECT last_value, is_called FROM %s', seq) INTO last_value, is_called;
  RAISE no_data_found;
EXCEPTION WHEN no_data_found THEN
  RETURN;
END $$;

-- `last` is the last value that is taken, which before the first draw lies outside the sequence.
CREATE OR REPLACE FUNCTION pg_onecopy.sequence_position(
  seq regclass, OUT value bigint, OUT called boolean, OUT last numeric, OUT next numeric, OUT ahead bigint
) LANGUAGE plpgsql AS $$
DECLARE
  s pg_onecopy.sequence_states;
BEGIN
  SELECT * INTO s FROM pg_onecopy.sequence_states WHERE sequence = seq;
  IF s.barred THEN
    value := s.last_value;
    called := s.is_called;
  ELSE
    EXECUTE format('SELECT last_value, is_called, log_cnt FROM %s', seq) INTO value, called, ahead;
  END IF;
  last := CASE WHEN called THEN value ELSE value::numeric - s.declared END;
  next := CASE WHEN called THEN value::numeric + s.stride ELSE value END;
END $$;

CREATE OR REPLACE FUNCTION pg_onecopy.steps_to(value numeric, declared numeric) RETURNS numeric LANGUAGE sql IMMUTABLE
RETURN div(value, declared) - (mod(value, declared) * declared < 0)::int;

-- The first value from `candidate` on, in steps of the declared increment, that this replica may draw.
CREATE OR REPLACE FUNCTION pg_onecopy.own_value(s pg_onecopy.sequence_states, candidate numeric) RETURNS numeric LANGUAGE sql STABLE
RETURN (SELECT CASE WHEN s.owner IS NOT NULL THEN candidate
  ELSE candidate + s.declared * mod(mod(share + s.shift + 1 - pg_onecopy.steps_to(candidate, s.declared), shares) + shares, shares) END
  FROM pg_onecopy.node);

CREATE OR REPLACE FUNCTION pg_onecopy.stride_of(declared bigint) RETURNS bigint LANGUAGE sql STABLE
RETURN (SELECT least(greatest(declared::numeric * shares, -9223372036854775807), 9223372036854775807) FROM pg_onecopy.node);

-- What setval must be given for `next` to come next, or for nothing to come if that lies past the end.
CREATE OR REPLACE FUNCTION pg_onecopy.position_before(seq regclass, next numeric, OUT value bigint, OUT called boolean)
LANGUAGE sql STABLE BEGIN ATOMIC
  SELECT least(greatest(next, seqmin), seqmax), CASE WHEN seqincrement > 0 THEN next > seqmax ELSE next < seqmin END
  FROM pg_sequence WHERE seqrelid = seq;
END;

-- Keeps every other transaction from drawing until this one ends. The sequence gets a new file, so
-- that whatever is done to it from here on is undone by a rollback.
CREATE OR REPLACE FUNCTION pg_onecopy.lock_sequence(seq regclass, increment bigint, cycles boolean) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  muted jsonb := pg_onecopy.mute_event_triggers();
BEGIN
  PERFORM pg_onecopy.open_command(true);
  EXECUTE format('ALTER SEQUENCE %s INCREMENT BY %s %s CYCLE', seq, increment, CASE WHEN NOT cycles THEN 'NO' END);
  PERFORM pg_onecopy.close_command(), pg_onecopy.unmute_event_triggers(muted);
END $$;

-- Makes a sequence on this replica what `s` says. `s.last_value` and `s.is_called` are its position on one
-- server; where they are null it goes on from its position here.
CREATE OR REPLACE FUNCTION pg_onecopy.arrange_sequence(s pg_onecopy.sequence_states) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  was pg_onecopy.sequence_states;
  p pg_sequence;
  aimed record;
BEGIN
  s.barred := s.owner IS NOT NULL AND (s.owner IS DISTINCT FROM (SELECT name FROM pg_onecopy.node) OR (s.yielded AND s.barred));
  s.stride := CASE WHEN s.owner IS NULL OR (s.yielded AND NOT s.barred) THEN pg_onecopy.stride_of(s.declared) ELSE s.declared END;
  PERFORM pg_onecopy.lock_sequence(s.sequence, s.stride, s.cycles AND NOT s.barred);
  SELECT * INTO p FROM pg_sequence WHERE seqrelid = s.sequence;
  IF s.last_value IS NULL THEN
    SELECT * INTO was FROM pg_onecopy.sequence_states WHERE sequence = s.sequence;
    SELECT value, called INTO s.last_value, s.is_called FROM pg_onecopy.sequence_position(s.sequence);
    -- Other replicas may have logged any value short of our next.
    IF s.is_called AND was.owner IS NULL AND sign(was.stride) = sign(s.declared) THEN
      s.last_value := least(greatest(s.last_value::numeric + was.stride - was.declared, p.seqmin), p.seqmax);
    END IF;
  END IF;
  s.is_called := s.is_called OR s.last_value NOT BETWEEN p.seqmin AND p.seqmax;
  s.last_value := least(greatest(s.last_value, p.seqmin), p.seqmax);
  IF s.barred THEN
    PERFORM onecopy_setval(s.sequence, CASE WHEN s.stride > 0 THEN p.seqmax ELSE p.seqmin END, true);
  ELSIF s.owner IS NOT NULL OR s.stride = s.declared THEN
    PERFORM onecopy_setval(s.sequence, s.last_value, s.is_called);
  ELSE
    aimed := pg_onecopy.position_before(s.sequence,
      pg_onecopy.own_value(s, s.last_value::numeric + CASE WHEN s.is_called THEN s.declared ELSE 0 END));
    PERFORM onecopy_setval(s.sequence, aimed.value, aimed.called);
  END IF;
  IF NOT s.barred THEN s.last_value := NULL; s.is_called := NULL; END IF;
  s.underlogged := false;
  s.filenode := pg_relation_filenode(s.sequence);
  DELETE FROM pg_onecopy.sequence_states WHERE sequence = s.sequence;
  INSERT INTO pg_onecopy.sequence_states SELECT s.*;
END $$;

-- Starts a sequence afresh at a position: it is new or restarted, or has changed hands.
CREATE OR REPLACE FUNCTION pg_onecopy.place_sequence(
  seq regclass, declared bigint, cycles boolean, owner text, shift int, value bigint, called boolean)
RETURNS void LANGUAGE sql
RETURN pg_onecopy.arrange_sequence(ROW(seq, declared, declared, owner, shift, false, value, called, false, false, NULL, cycles));

-- The applier's: takes every value up to `last` out of use. Only with `reset` may the sequence move backwards.
CREATE OR REPLACE FUNCTION pg_onecopy.take_values(seq regclass, last numeric, called boolean, reset boolean) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
  s pg_onecopy.sequence_states;
  here record;
  aimed record;
  target numeric;
  enough numeric;
BEGIN
  SELECT * INTO s FROM pg_onecopy.sequence_states WHERE sequence = seq;
  IF NOT FOUND THEN RETURN; END IF;
  here := pg_onecopy.sequence_position(seq);
  -- Its owner's position is the true one.
  -- And whoever set it back knew nothing of the values that open transactions have drawn here.
  reset := CASE WHEN s.barred THEN reset OR s.cycles ELSE reset AND s.owner IS NULL AND NOT EXISTS (
    SELECT FROM pg_lock_status() WHERE relation = seq AND mode = 'RowExclusiveLock' AND pid <> onecopy_pg_backend_pid()
      AND database = (SELECT oid FROM pg_database WHERE datname = current_database())) END;
  IF NOT reset AND s.cycles THEN
    -- Each replica goes round by itself. A restore has only the log, in which a step of over half the range backwards is a new round.
    IF (SELECT name FROM pg_onecopy.node) IS DISTINCT FROM '(restore)' THEN RETURN; END IF;
    reset := (here.last - last) * sign(s.declared) > (SELECT (seqmax::numeric - seqmin) / 2 FROM pg_sequence WHERE seqrelid = seq);
  END IF;
  IF NOT reset AND (here.last - last) * sign(s.declared) >= 0 THEN RETURN; END IF;
  IF s.barred THEN
    UPDATE pg_onecopy.sequence_states SET last_value = CASE WHEN called THEN last ELSE last + declared END, is_called = called
      WHERE sequence = seq;
    RETURN;
  END IF;
  target := CASE WHEN s.owner IS NULL THEN pg_onecopy.own_value(s, last + s.declared)
    ELSE here.next + ceil((last + s.declared - here.next) / s.stride) * s.stride END;
  IF NOT reset AND (here.next - target) * sign(s.declared) >= 0 THEN RETURN; END IF;
  aimed := pg_onecopy.position_before(seq, target);
  IF reset OR (target - here.next) / s.stride > 100000 THEN
    PERFORM onecopy_setval(seq, aimed.value, aimed.called);
    RETURN;
  END IF;
  -- setval could undo a nextval that a client makes meanwhile. Drawing the values cannot.
  enough := target - s.stride;
  BEGIN
    WHILE (enough - nextval(seq)) * sign(s.stride) > 0 LOOP END LOOP;
  EXCEPTION WHEN sequence_generator_limit_exceeded THEN
    NULL;
  END;
END $$;

-- What a client's setval must be given in place of its own arguments, so that this replica keeps to its share.
CREATE OR REPLACE FUNCTION pg_onecopy.aim_setval(seq regclass, INOUT value bigint, INOUT called boolean)
LANGUAGE plpgsql SECURITY DEFINER SET image_settings AS $$
DECLARE
  s pg_onecopy.sequence_states;
  p record;
  was numeric;
  next numeric;
  drew boolean;
BEGIN
  IF coalesce(pg_onecopy.held_pass(), -1) = -1 OR current_setting('transaction_read_only')::boolean THEN RETURN; END IF;
  IF (SELECT relnamespace FROM pg_class WHERE oid = seq) = 'pg_onecopy'::regnamespace THEN PERFORM pg_onecopy.refuse_own(); END IF;
  SELECT * INTO s FROM pg_onecopy.sequence_states WHERE sequence = seq;
  IF NOT FOUND THEN RETURN; END IF;
  drew := s.stride <> s.declared AND EXISTS (SELECT FROM pg_lock_status() WHERE relation = seq AND pid = onecopy_pg_backend_pid() AND mode = 'RowExclusiveLock');
  -- This takes the lock of a draw. What follows reads the newest catalog, where our own table is as old as the snapshot.
  PERFORM pg_sequence_last_value(seq);
  p := pg_sequence_parameters(seq);
  -- It was handed to us since the snapshot, as is done for this very statement.
  IF s.barred AND p.increment = s.declared AND pg_sequence_last_value(seq)
      IS DISTINCT FROM (CASE WHEN s.declared > 0 THEN p.maximum_value ELSE p.minimum_value END) THEN
    s.barred := false;
  ELSIF s.barred OR s.yielded OR s.stride <> p.increment
    OR (s.filenode <> pg_relation_filenode(seq) AND NOT pg_onecopy.mine((SELECT xmin FROM pg_class WHERE oid = seq))) THEN
    RAISE sequence_generator_limit_exceeded USING CONSTRAINT = 'onecopy_sequence',
      MESSAGE = format('setval: another replica has the use of sequence "%s"', (SELECT relname FROM pg_class WHERE oid = seq));
  END IF;
  IF value NOT BETWEEN p.minimum_value AND p.maximum_value THEN RETURN; END IF;
  next := pg_onecopy.own_value(s, value::numeric + CASE WHEN called THEN s.declared ELSE 0 END);
  EXECUTE format('SELECT last_value::numeric + is_called::int * $1 FROM %s', seq) INTO was USING s.stride;
  IF pg_onecopy.recording() THEN
    PERFORM pg_onecopy.record_step(jsonb_build_object('kind', 'setval', 'sequence', seq::oid::bigint, 'cycles', p.cycle_option,
      'last', (value::numeric - CASE WHEN called THEN 0 ELSE s.declared END)::text, 'next', next::text,
      -- Giving back its own last value, as setval(s, nextval(s), false) does, concerns no other replica's share.
      'backFrom', CASE WHEN (was - next) / s.stride > drew::int THEN was::text END));
  END IF;
  IF s.stride = s.declared OR (called AND next = value::numeric + s.stride) THEN RETURN; END IF;
  IF called AND next - s.stride BETWEEN p.minimum_value AND p.maximum_value THEN
    value := next - s.stride;
  ELSE
    SELECT b.value, b.called INTO value, called FROM pg_onecopy.position_before(seq, next) b;
  END IF;
END $$;

-- A sequence that cycles comes round to its start on every replica alike, and must be put back on our share.
CREATE OR REPLACE FUNCTION pg_onecopy.keep_to_share(s pg_onecopy.sequence_states) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  here record := pg_onecopy.sequence_position(s.sequence);
BEGIN
  PERFORM onecopy_setval(s.sequence, b.value, b.called)
    FROM pg_onecopy.position_before(s.sequence, pg_onecopy.own_value(s, here.last + s.declared)) b
    WHERE pg_onecopy.own_value(s, here.next) <> here.next;
END $$;

-- A replica may be further on than the one that narrowed a sequence's range, as a barred one always is.
CREATE OR REPLACE FUNCTION pg_onecopy.clamp_sequence(seq regclass, low bigint, high bigint) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
  value bigint;
BEGIN
  PERFORM pg_onecopy.lock_sequence(seq, seqincrement, seqcycle) FROM pg_sequence WHERE seqrelid = seq;
  EXECUTE format('SELECT last_value FROM %s', seq) INTO value;
  PERFORM onecopy_setval(seq, clamped) FROM pg_sequence, least(greatest(value, low), high) AS clamped
    WHERE seqrelid = seq AND clamped <> value AND clamped BETWEEN seqmin AND seqmax;
END $$;
