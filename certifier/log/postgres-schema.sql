CREATE SCHEMA onecopy_log;

-- One row. A leader owns the log while `epoch` is the one that it set, and proves that it lives by
-- raising `beat`. Every append updates this row, so it cannot pass a takeover.
CREATE TABLE onecopy_log.head (
  format integer NOT NULL,
  epoch bigint NOT NULL DEFAULT 0,
  beat bigint NOT NULL DEFAULT 0,
  leased boolean NOT NULL DEFAULT false,
  first_version bigint NOT NULL DEFAULT 1,
  last_version bigint NOT NULL DEFAULT 0,
  state bytea
) WITH (fillfactor = 10);
ALTER TABLE onecopy_log.head ALTER state SET STORAGE EXTERNAL;

CREATE TABLE onecopy_log.chunks (
  last_version bigint,
  part integer,
  first_version bigint NOT NULL,
  data bytea NOT NULL,
  PRIMARY KEY (last_version, part)
);
-- Compression would put its time into every commit.
ALTER TABLE onecopy_log.chunks ALTER data SET STORAGE EXTERNAL;

CREATE TABLE onecopy_log.memos (
  register smallint,
  serial bigint,
  name text COLLATE "C" NOT NULL,
  value text NOT NULL,
  PRIMARY KEY (register, serial)
);
CREATE INDEX ON onecopy_log.memos (name);
