-- How sequences follow DDL, changes of owner and changes of membership.

-- The identity that LIKE has copied, as it is here: with a stride, or without its CYCLE.
CREATE OR REPLACE FUNCTION pg_onecopy.copied_from(seq regclass, statement text) RETURNS pg_onecopy.sequence_states LANGUAGE sql STABLE
RETURN (
  WITH identities AS (
    SELECT objid, attrelid, attname FROM pg_depend JOIN pg_attribute ON (attrelid, attnum) = (refobjid, refobjsubid)
    WHERE classid = 'pg_class'::regclass AND refclassid = 'pg_class'::regclass AND deptype = 'i' AND attidentity <> '')
  SELECT s FROM identities copy JOIN identities model USING (attname) JOIN pg_class c ON c.oid = model.attrelid
    JOIN pg_onecopy.sequence_states s ON sequence = model.objid JOIN pg_sequence ON seqrelid = seq AND seqincrement = stride
  WHERE statement ~* '\mincluding\s+(all|identity)\M' AND copy.objid = seq AND model.attrelid IN (SELECT oid FROM pg_onecopy.locked())
    AND statement ~* ('\mlike\M[^,]*' || pg_onecopy.pattern_of(relname) || '"?\s+(in|ex)cluding\M')
  LIMIT 1);

-- A temporary sequence is not ours to keep, so one that LIKE has copied gets the declared increment at once.
CREATE OR REPLACE FUNCTION pg_onecopy.unstripe_temporary(statement text, subjects oid[]) RETURNS void LANGUAGE sql BEGIN ATOMIC
  UPDATE pg_sequence SET seqincrement = model.declared, seqcycle = model.cycles
  FROM pg_class c, pg_onecopy.copied_from(c.oid, statement) AS model
  WHERE c.oid = ANY (subjects) AND (c.relkind, c.relpersistence) = ('S', 't') AND seqrelid = c.oid AND model.sequence IS NOT NULL;
END;

-- Takes note of what a command, or TRUNCATE, has done to a sequence. One that is new or restarted becomes the
-- origin's own, and then this returns the arguments with which other replicas call place_sequence. Where the
-- command is replayed, it is shared until they do: logs of format 1 know no owners.
CREATE OR REPLACE FUNCTION pg_onecopy.protect_sequence(seq regclass, statement text, origin boolean) RETURNS jsonb
LANGUAGE plpgsql AS $$
DECLARE
  s pg_onecopy.sequence_states;
  model pg_onecopy.sequence_states;
  p pg_sequence;
  value bigint;
  called boolean;
  afresh boolean;
BEGIN
  SELECT * INTO s FROM pg_onecopy.sequence_states WHERE sequence = seq;
  IF s.filenode = pg_relation_filenode(seq) THEN RETURN NULL; END IF;
  SELECT * INTO p FROM pg_sequence WHERE seqrelid = seq;
  SELECT here.last_value, here.is_called INTO value, called FROM pg_onecopy.peek_sequence(seq) here;
  afresh := s.sequence IS NULL OR (NOT called AND statement ~* '\mrestart\M');
  IF s.sequence IS NULL THEN
    IF statement ~* '\mlike\M' THEN model := pg_onecopy.copied_from(seq, statement); END IF;
    s.declared := coalesce(model.declared, p.seqincrement);
    s.cycles := coalesce(model.cycles, p.seqcycle);
  ELSE
    IF p.seqincrement <> s.stride OR statement ~* '\mincrement\s+(by\M|[-+\d])' THEN s.declared := p.seqincrement; END IF;
    s.cycles := p.seqcycle OR (s.barred AND s.cycles AND statement !~* '\mno\s+cycle\M');
  END IF;
  IF NOT afresh THEN
    PERFORM pg_onecopy.arrange_sequence(s);
    RETURN NULL;
  END IF;
  s.owner := CASE WHEN origin THEN (SELECT name FROM pg_onecopy.node) END;
  PERFORM pg_onecopy.place_sequence(seq, s.declared, s.cycles, s.owner, 0, value, called);
  RETURN jsonb_build_object('name', pg_onecopy.name_of(seq), 'declared', s.declared::text, 'cycles', s.cycles, 'owner', s.owner, 'shift', 0,
    'value', value::text, 'called', called);
END $$;

-- TRUNCATE ... RESTART IDENTITY fires no event trigger.
CREATE OR REPLACE FUNCTION pg_onecopy.record_restarts() RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  catalog_writes bigint := pg_onecopy.catalog_writes();
  restarted oid;
BEGIN
  FOR restarted IN SELECT sequence FROM pg_onecopy.sequence_states
      WHERE filenode <> pg_relation_filenode(sequence) AND pg_onecopy.mine((SELECT xmin FROM pg_class WHERE oid = sequence)) LOOP
    PERFORM pg_onecopy.record_step(placed || '{"kind": "owner"}')
      FROM pg_onecopy.protect_sequence(restarted, 'restart', true) AS placed WHERE placed IS NOT NULL;
  END LOOP;
  PERFORM pg_onecopy.explain_writes_since(catalog_writes);
END $$;

-- An owner's first step when another replica wants values. If `whole`, and no open transaction has drawn, the
-- sequence is barred here, to be handed over. Otherwise it gets its stride, to be shared. That takes no lock and
-- leaves the position alone, so clients go on drawing: the share that we then find ourselves on becomes ours.
CREATE OR REPLACE FUNCTION pg_onecopy.yield_sequence(seq regclass, whole boolean) RETURNS void
LANGUAGE plpgsql SET lock_timeout = '100ms' AS $$
DECLARE
  s pg_onecopy.sequence_states;
BEGIN
  SELECT * INTO s FROM pg_onecopy.sequence_states
    WHERE sequence = seq AND owner = (SELECT name FROM pg_onecopy.node) AND NOT yielded FOR UPDATE;
  IF NOT FOUND THEN RETURN; END IF;
  IF whole THEN
    BEGIN
      SET LOCAL lock_timeout = '1ms';
      s.yielded := true;
      s.barred := true;
      PERFORM pg_onecopy.arrange_sequence(s);
      RETURN;
    EXCEPTION WHEN lock_not_available THEN
      NULL;
    END;
  END IF;
  UPDATE pg_onecopy.sequence_states SET yielded = true, underlogged = true, stride = pg_onecopy.stride_of(declared) WHERE sequence = seq;
  UPDATE pg_sequence SET seqincrement = pg_onecopy.stride_of(s.declared) WHERE seqrelid = seq;
END $$;

-- The step that the log needs to take a sequence from its present owner. It is shared unless it is barred here.
CREATE OR REPLACE FUNCTION pg_onecopy.next_owner(seq regclass, taker text) RETURNS jsonb LANGUAGE sql
RETURN (
  SELECT jsonb_build_object('kind', 'owner', 'name', pg_onecopy.name_of(seq), 'declared', declared::text, 'cycles', cycles,
    'owner', CASE WHEN barred THEN taker END, 'value', value::text, 'called', called,
    'shift', CASE WHEN barred THEN 0 ELSE mod(mod(pg_onecopy.steps_to(next, declared) - share - 1, shares) + shares, shares) END)
  FROM pg_onecopy.sequence_states, pg_onecopy.node, pg_onecopy.sequence_position(seq) WHERE sequence = seq AND (barred OR yielded));

-- The applier's, for a step from next_owner or protect_sequence.
CREATE OR REPLACE FUNCTION pg_onecopy.change_owner(step jsonb) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  seq regclass := step ->> 'name';
  taker text := step ->> 'owner';
  value bigint := step ->> 'value';
  called boolean := step -> 'called';
  s pg_onecopy.sequence_states;
  here record;
BEGIN
  SELECT * INTO s FROM pg_onecopy.sequence_states WHERE sequence = seq;
  -- The owner did not answer, so the taker knew only the log, which may have gone on since.
  IF step ? 'forced' AND NOT s.cycles THEN
    here := pg_onecopy.sequence_position(seq);
    IF (here.value - value::numeric) * sign(s.declared) >= 0 THEN value := here.value; called := here.called; END IF;
  END IF;
  IF s.barred AND taker <> (SELECT name FROM pg_onecopy.node) AND s.declared = (step ->> 'declared')::bigint THEN
    UPDATE pg_onecopy.sequence_states SET owner = taker, last_value = value, is_called = called, yielded = false WHERE sequence = seq;
  ELSIF s.yielded AND NOT s.barred AND taker IS NULL AND step ->> 'from' = s.owner THEN
    -- We are on our share already, and clients are drawing from it.
    UPDATE pg_onecopy.sequence_states SET owner = NULL, shift = (step ->> 'shift')::int, yielded = false WHERE sequence = seq;
  ELSE
    PERFORM pg_onecopy.place_sequence(seq, (step ->> 'declared')::bigint, (step -> 'cycles')::boolean, taker, (step ->> 'shift')::int, value, called);
  END IF;
END $$;

CREATE OR REPLACE FUNCTION pg_onecopy.set_members(names jsonb) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  s pg_onecopy.sequence_states;
BEGIN
  -- A replica that is not yet a member serves nobody, so any share will do for it.
  UPDATE pg_onecopy.node SET shares = greatest(jsonb_array_length(names), 1), share = coalesce(
    (SELECT place - 1 FROM jsonb_array_elements_text(names) WITH ORDINALITY AS members (member, place) WHERE member = name), 0);
  -- No step that an owner had on its way can follow this one.
  FOR s IN SELECT * FROM pg_onecopy.sequence_states WHERE owner IS NULL OR yielded ORDER BY sequence LOOP
    s.yielded := false;
    s.shift := 0;
    PERFORM pg_onecopy.arrange_sequence(s);
  END LOOP;
END $$;

-- At each start: this server may be a copy of another replica's, or may have crashed.
CREATE OR REPLACE FUNCTION pg_onecopy.review_sequences() RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  s pg_onecopy.sequence_states;
  here record;
  ours boolean;
BEGIN
  FOR s IN SELECT * FROM pg_onecopy.sequence_states ORDER BY sequence LOOP
    here := pg_onecopy.sequence_position(s.sequence);
    ours := coalesce(s.owner = (SELECT name FROM pg_onecopy.node), false);
    CONTINUE WHEN NOT s.underlogged AND s.filenode = pg_relation_filenode(s.sequence) AND CASE
      WHEN s.owner IS NULL THEN s.stride = pg_onecopy.stride_of(s.declared) AND pg_onecopy.own_value(s, here.next) = here.next
      WHEN s.yielded THEN ours ELSE s.barred <> ours END;
    -- PostgreSQL logs 32 values ahead, and had done so by the smaller increment.
    IF s.underlogged AND here.ahead = 0 THEN
      SELECT least(greatest(here.value + 33::numeric * s.stride, seqmin), seqmax), true INTO s.last_value, s.is_called
        FROM pg_sequence WHERE seqrelid = s.sequence;
    END IF;
    s.yielded := s.yielded AND ours;
    PERFORM pg_onecopy.arrange_sequence(s);
  END LOOP;
END $$;

-- For the agent. `users` are the object ids of the tables, functions and types through which it can be drawn from.
-- With `objects`, only the sequences that are among them, or that one of them uses.
CREATE OR REPLACE FUNCTION pg_onecopy.owned_sequences(objects oid[]) RETURNS jsonb LANGUAGE plpgsql STABLE SET by_key AS $$
DECLARE
  classes constant oid := 'pg_class'::regclass;
  drawing constant oid[] := '{pg_attrdef, pg_rewrite, pg_proc, pg_type}'::regclass[];
  wanted oid[];
BEGIN
  IF objects IS NULL THEN
    wanted := ARRAY(SELECT sequence FROM pg_onecopy.sequence_states);
  ELSE
    wanted := objects || ARRAY(
      SELECT objid FROM (SELECT * FROM pg_depend WHERE refclassid = classes AND refobjid = ANY (objects) OFFSET 0) parts
        WHERE classid = classes AND deptype = 'i'
      UNION ALL SELECT used FROM unnest(drawing) AS catalog, unnest(objects || ARRAY(
          SELECT oid FROM pg_attrdef WHERE adrelid = ANY (objects) UNION ALL SELECT oid FROM pg_rewrite WHERE ev_class = ANY (objects))) AS part,
        LATERAL (SELECT refclassid, refobjid FROM pg_depend WHERE classid = catalog AND objid = part OFFSET 0) AS uses (kind, used) WHERE kind = classes);
  END IF;
  RETURN (
    SELECT coalesce(jsonb_agg(jsonb_build_object('oid', sequence::bigint, 'name', pg_onecopy.name_of(sequence), 'owner', owner, 'yielded', yielded,
      'users', ARRAY(
        WITH direct (id) AS (
          SELECT coalesce(relid, refobjid) FROM pg_depend LEFT JOIN pg_partition_tree(refobjid) ON true
          WHERE classid = classes AND objid = sequence AND deptype = 'i'
          UNION SELECT CASE classid
            WHEN 'pg_attrdef'::regclass THEN (SELECT adrelid FROM pg_attrdef WHERE oid = objid)
            WHEN 'pg_rewrite'::regclass THEN (SELECT ev_class FROM pg_rewrite WHERE oid = objid) ELSE objid END
          FROM (SELECT * FROM pg_depend WHERE refclassid = classes AND refobjid = sequence OFFSET 0) uses WHERE classid = ANY (drawing))
        SELECT id::bigint FROM direct
        UNION SELECT ev_class::bigint FROM direct, LATERAL (
          SELECT objid FROM pg_depend WHERE refclassid = classes AND refobjid = id AND classid = 'pg_rewrite'::regclass OFFSET 0) d
          JOIN pg_rewrite w ON w.oid = objid AND ev_type <> '1'))), '[]')
    FROM pg_onecopy.sequence_states WHERE sequence = ANY (wanted) AND owner IS NOT NULL);
END $$;

-- For a logical copy, as steps for change_owner.
CREATE OR REPLACE FUNCTION pg_onecopy.sequence_steps() RETURNS jsonb LANGUAGE sql
RETURN (
  SELECT coalesce(jsonb_agg(jsonb_build_object('name', pg_onecopy.name_of(sequence), 'declared', declared::text, 'cycles', cycles, 'owner', owner,
    'shift', shift, 'value', r.last_value::text, 'called', r.is_called)), '[]')
  FROM pg_onecopy.sequence_states, pg_onecopy.sequence_row(sequence) r);
