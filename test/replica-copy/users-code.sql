-- Everything here is a lesser role's, and would run during a plain pg_restore.
CREATE ROLE lesser;
CREATE SCHEMA theirs AUTHORIZATION lesser;
SET ROLE lesser;
SET search_path = theirs;
SET app.writer = 'yes';

CREATE FUNCTION unit() RETURNS int IMMUTABLE LANGUAGE sql RETURN 1;
CREATE DOMAIN written AS int CHECK (current_setting('app.writer') = 'yes');
CREATE TABLE parent (n written, ns written[] DEFAULT '{1}', CHECK (current_user = 'lesser'));
CREATE TABLE child (extra int) INHERITS (parent);
CREATE TABLE derived (id int PRIMARY KEY, twice int GENERATED ALWAYS AS (2 * id * unit()) STORED);
CREATE TABLE referring (id int REFERENCES derived);
CREATE TABLE parts (n int) PARTITION BY RANGE ((n * unit()));
CREATE TABLE part PARTITION OF parts FOR VALUES FROM (0) TO (10);
CREATE INDEX ON part ((n + unit()));

-- The loop between this check and its table makes pg_dump add it after the rows.
CREATE TABLE looped (n int);
CREATE FUNCTION counted() RETURNS bigint LANGUAGE sql RETURN (SELECT count(*) FROM looped);
ALTER TABLE looped ADD CHECK (counted() = 0 AND current_user = 'lesser');

INSERT INTO child VALUES (1, '{2}', 3);
INSERT INTO derived VALUES (1);
INSERT INTO referring VALUES (1);
INSERT INTO parts VALUES (1);
INSERT INTO looped VALUES (1);
CREATE MATERIALIZED VIEW stored AS SELECT n, NULL::text AS nothing, '' AS empty, E'\\.\n"a,\\b"\r' AS awkward FROM parent;
CREATE INDEX ON stored ((n + unit()));

-- It finds the other function only by the writer's search_path.
CREATE FUNCTION unqualified(n int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN n * unit(); END';
DO $$ BEGIN
  IF current_setting('server_version_num')::int < 170000 THEN CREATE INDEX ON referring (unqualified(id)); END IF;
END $$;

-- What the generated column holds is no longer what its expression gives.
CREATE OR REPLACE FUNCTION unit() RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$ BEGIN
  IF current_user <> 'lesser' THEN
    RAISE 'run by %', current_user;
  END IF;
  RETURN 2;
END $$;
RESET ALL;
RESET ROLE;
