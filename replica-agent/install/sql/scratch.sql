-- Tables that are empty whenever a transaction has ended.

-- A transaction's changes so far. Being rows, they roll back with savepoints and exception blocks.
-- A row with no relation is a step other than a row change, as JSON in `new`.
CREATE UNLOGGED TABLE pg_onecopy.captured
  (xid xid8 NOT NULL, step bigint NOT NULL, relation oid, name text, old text, new text)
  WITH (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 10000, vacuum_truncate = off);
-- Compressing what lives for a moment would cost more than it saves.
ALTER TABLE pg_onecopy.captured ALTER old SET STORAGE EXTERNAL, ALTER new SET STORAGE EXTERNAL;
CREATE INDEX ON pg_onecopy.captured (xid, step);

-- The DDL commands that are running, outermost first.
CREATE UNLOGGED TABLE pg_onecopy.commands (
  depth int NOT NULL,
  -- Commands inside it are part of it, and are not logged.
  covers boolean NOT NULL,
  -- No command, but the applier's call of users' code, which may change nothing that the log does not have.
  confines boolean NOT NULL DEFAULT false,
  origin jsonb,
  first_step bigint,
  -- As they were before an ALTER: each table's number of columns, and whether each constraint was valid.
  widths jsonb,
  validity jsonb,
  -- The tables that had a hidden index as it began.
  building oid[] NOT NULL DEFAULT '{}',
  dropped_temporary boolean NOT NULL DEFAULT false,
  dropped_lasting boolean NOT NULL DEFAULT false,
  -- The [name, id] of each type that it has made.
  type_ids jsonb NOT NULL DEFAULT '[]',
  rewritten oid[] NOT NULL DEFAULT '{}',
  rewrite_reasons int NOT NULL DEFAULT 0
);

-- What the applier has changed in the catalogs, and must put back before it commits.
CREATE UNLOGGED TABLE pg_onecopy.stripped (
  relation oid, relkind "char", relhastriggers boolean, relhasrules boolean, relchecks int2, relrowsecurity boolean,
  relreplident "char", relacl text[], generated int2[], not_null int2[], domain_checks oid[], not_null_domains oid[]
);

-- Has a row while our own deferred trigger waits at the head of the transaction's queue.
CREATE UNLOGGED TABLE pg_onecopy.deferrals (xid xid8 NOT NULL DEFAULT pg_current_xact_id());

-- Has a row while a procedure that commits is in the transaction. Its deferred trigger stops the COMMIT for the agent.
CREATE UNLOGGED TABLE pg_onecopy.batches (
  xid xid8 NOT NULL DEFAULT pg_current_xact_id(),
  slot int NOT NULL,
  serving boolean NOT NULL,
  called_at timestamptz NOT NULL DEFAULT statement_timestamp(),
  -- As they were when the trigger last fired for a COMMIT.
  counters jsonb
);

ALTER TABLE pg_onecopy.batches ENABLE ROW LEVEL SECURITY;
ALTER TABLE pg_onecopy.captured ENABLE ROW LEVEL SECURITY;
ALTER TABLE pg_onecopy.commands ENABLE ROW LEVEL SECURITY;
ALTER TABLE pg_onecopy.stripped ENABLE ROW LEVEL SECURITY;
ALTER TABLE pg_onecopy.deferrals ENABLE ROW LEVEL SECURITY;
