-- What onecopy stores in a replica, format 1. The other files hold only code and are run at every start.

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
  -- This replica draws every `shares`-th value of each sequence, starting at place `share`.
  share int NOT NULL DEFAULT 0,
  shares int NOT NULL DEFAULT 1,
  -- Written with a synchronous commit, which makes every earlier commit durable too.
  durable bigint NOT NULL DEFAULT 0
);

-- A publication FOR ALL TABLES would otherwise forbid updating it.
ALTER TABLE pg_onecopy.node REPLICA IDENTITY FULL;

-- Each commit inserts its version: an update would conflict under REPEATABLE READ.
CREATE TABLE pg_onecopy.applied (version bigint PRIMARY KEY);

CREATE TABLE pg_onecopy.strides (sequence oid PRIMARY KEY, declared bigint NOT NULL, stride bigint NOT NULL);

CREATE TABLE pg_onecopy.known_facts (key text PRIMARY KEY, rank int NOT NULL, role name, put text, undo text);

-- A transaction's changes so far. Being rows, they roll back with savepoints and exception blocks.
-- A row with no relation is a step other than a row change, as JSON in `new`.
CREATE UNLOGGED TABLE pg_onecopy.captured
  (xid xid8 NOT NULL, step bigint NOT NULL, relation oid, name text, old text, new text)
  WITH (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 10000, vacuum_truncate = off);
CREATE INDEX ON pg_onecopy.captured (xid, step);

-- The DDL commands that are running, outermost first.
CREATE UNLOGGED TABLE pg_onecopy.commands (
  xid xid8 NOT NULL,
  depth int NOT NULL,
  -- Commands inside it are part of it, and are not logged.
  covers boolean NOT NULL,
  origin jsonb,
  first_step bigint,
  dropped_temporary boolean NOT NULL DEFAULT false,
  dropped_lasting boolean NOT NULL DEFAULT false,
  rewritten oid[] NOT NULL DEFAULT '{}',
  rewrite_reasons int NOT NULL DEFAULT 0
);

-- What the applier has changed in the catalogs, and must put back before it commits.
CREATE UNLOGGED TABLE pg_onecopy.stripped (
  relation oid, relkind "char", relhastriggers boolean, relhasrules boolean, relchecks int2, relrowsecurity boolean,
  relreplident "char", relacl text[], generated int2[], domain_checks oid[]
);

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
ALTER TABLE pg_onecopy.strides ENABLE ROW LEVEL SECURITY;
CREATE POLICY readable ON pg_onecopy.strides FOR SELECT USING (true);
ALTER TABLE pg_onecopy.known_facts ENABLE ROW LEVEL SECURITY;
ALTER TABLE pg_onecopy.captured ENABLE ROW LEVEL SECURITY;
ALTER TABLE pg_onecopy.commands ENABLE ROW LEVEL SECURITY;
ALTER TABLE pg_onecopy.stripped ENABLE ROW LEVEL SECURITY;
