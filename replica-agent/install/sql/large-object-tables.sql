-- What large objects add to format 2.

-- The numbers from which committed transactions took ids. Only the greatest matters.
CREATE TABLE pg_onecopy.large_object_draws (number bigint NOT NULL);
CREATE INDEX ON pg_onecopy.large_object_draws (number);
ALTER TABLE pg_onecopy.large_object_draws REPLICA IDENTITY FULL, ENABLE ROW LEVEL SECURITY;

-- The last number that any transaction on this replica has taken. It may be lost, as those that matter are above.
CREATE UNLOGGED SEQUENCE pg_onecopy.drawn MINVALUE 0;

-- One change, as the log has it.
--   create:   `value` is the owner, and `place` the number that the id came from, unless the client chose it.
--   write:    `value`, in base 64, goes to offset `place`.
--   truncate: `place` is the length.
--   unlink
CREATE TYPE pg_onecopy.large_object_change AS (id oid, action text, place bigint, value text);

-- A call of a function that writes, by its signature. `subject` is an object's id or a descriptor.
CREATE TYPE pg_onecopy.large_object_call AS
  (function text, subject bigint, place bigint, data bytea, caller oid, activity bigint);
