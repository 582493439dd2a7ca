-- What onecopy stores in a replica, format 2. `scratch.sql` has what lasts no longer than a transaction.
-- The other files hold only code, and are run at every start.

-- pg_dump, psql and schema tools pass over schemas whose names start with pg_.
SET LOCAL allow_system_table_mods = on;
CREATE SCHEMA pg_onecopy;
SET LOCAL allow_system_table_mods = off;
GRANT USAGE ON SCHEMA pg_onecopy TO PUBLIC;

CREATE TABLE pg_onecopy.node (
  format int NOT NULL,
  cluster_id text,
  name text,
  secret_hash bytea,
  -- This replica's place among the members, and their number.
  share int NOT NULL DEFAULT 0,
  shares int NOT NULL DEFAULT 1,
  -- Written with a synchronous commit, which makes every earlier commit durable too.
  durable bigint NOT NULL DEFAULT 0
);

-- A publication FOR ALL TABLES would otherwise forbid updating it.
ALTER TABLE pg_onecopy.node REPLICA IDENTITY FULL;

-- Each commit inserts its version: an update would conflict under REPEATABLE READ.
CREATE TABLE pg_onecopy.applied (version bigint PRIMARY KEY);

CREATE TABLE pg_onecopy.sequence_states (
  sequence oid PRIMARY KEY,
  declared bigint NOT NULL,
  -- The increment that it has on this replica.
  stride bigint NOT NULL,
  -- The one replica that may draw from it. Null when it is shared.
  owner text,
  -- While it is shared, a replica's share of it is this much further on than the replica's place.
  shift int NOT NULL DEFAULT 0,
  -- It stands at its bound here, so that nobody can draw. Its true position is in the next two.
  barred boolean NOT NULL DEFAULT false,
  last_value bigint,
  is_called boolean,
  -- Its owner, this replica, has begun to give it up, and the log may say so at any moment.
  yielded boolean NOT NULL DEFAULT false,
  -- It got its stride while in use, so the position in PostgreSQL's own log may fall short of the true one.
  underlogged boolean NOT NULL DEFAULT false,
  -- ALTER SEQUENCE and RESTART IDENTITY give it a new file.
  filenode oid,
  -- It was declared with CYCLE, which it lacks while it is barred.
  cycles boolean NOT NULL DEFAULT false
);

CREATE TABLE pg_onecopy.known_facts (key text PRIMARY KEY, rank int NOT NULL, role name, put text, undo text);

-- Session variables. A sequence's currval is private to a backend, and unlike a setting it can be
-- changed only by whoever may call setval.
--   pass: unset outside the agent; -1 in the applier; else the start of the transaction that may write.
CREATE UNLOGGED SEQUENCE pg_onecopy.pass MINVALUE -1;
--   step: orders `captured`. The high half counts statements, the low half changes within one.
CREATE UNLOGGED SEQUENCE pg_onecopy.step MINVALUE 0;
--   budget: bytes of images that the transaction may still capture.
CREATE UNLOGGED SEQUENCE pg_onecopy.budget MINVALUE -1;
--   explained: how many catalog writes captured DDL accounts for; -1 while a command runs.
CREATE UNLOGGED SEQUENCE pg_onecopy.explained MINVALUE -1;
GRANT SELECT ON SEQUENCE pg_onecopy.pass TO PUBLIC;

-- With no policy this shuts out pg_read_all_data and pg_write_all_data as well.
ALTER TABLE pg_onecopy.node ENABLE ROW LEVEL SECURITY;
ALTER TABLE pg_onecopy.applied ENABLE ROW LEVEL SECURITY;
ALTER TABLE pg_onecopy.sequence_states ENABLE ROW LEVEL SECURITY;
ALTER TABLE pg_onecopy.known_facts ENABLE ROW LEVEL SECURITY;
