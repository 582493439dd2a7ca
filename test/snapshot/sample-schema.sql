-- One of each kind of object that a digest or a copy has to get right.
CREATE ROLE readers;
CREATE ROLE "Ann O'Hara" LOGIN PASSWORD 'her-secret' CONNECTION LIMIT 9 IN ROLE readers;
ALTER ROLE "Ann O'Hara" SET search_path = "$user", "Odd Schema", public;
ALTER ROLE readers IN DATABASE postgres SET work_mem = '8192';
ALTER DATABASE postgres SET DateStyle = 'SQL, DMY';
GRANT CREATE ON DATABASE postgres TO readers;
REVOKE TEMPORARY ON DATABASE postgres FROM PUBLIC;
CREATE EXTENSION citext;
CREATE SCHEMA "Odd Schema" AUTHORIZATION readers;
CREATE TYPE mood AS ENUM ('low', 'high');
ALTER TYPE mood ADD VALUE 'middling' BEFORE 'high';
CREATE TYPE span AS RANGE (subtype = float8);
CREATE TYPE pair AS (a int, b text);
CREATE DOMAIN positive AS int NOT NULL CHECK (VALUE > 0);
CREATE SEQUENCE tickets INCREMENT BY 5;
CREATE TABLE people (
  id serial PRIMARY KEY,
  gone int,
  email citext UNIQUE,
  status varchar(9) NOT NULL DEFAULT 'new' CHECK (status IN ('new', 'old')),
  age positive DEFAULT 1 CHECK (age BETWEEN 1 AND 150 AND age <> 13),
  born timestamptz DEFAULT '2001-02-03 04:05+06',
  twice int GENERATED ALWAYS AS (age * 2) STORED
);
ALTER TABLE people DROP COLUMN gone;
CREATE INDEX new_people ON people (lower(email)) WHERE status IN ('new', 'old');
CREATE TABLE "Odd Schema"."t.t" (t text, x float8);
CREATE TABLE events (at int, person int REFERENCES people) PARTITION BY RANGE (at);
CREATE TABLE early_events PARTITION OF events FOR VALUES FROM (0) TO (100);
CREATE VIEW adults AS SELECT id, email FROM people WHERE age >= 18;
CREATE VIEW mixed AS SELECT 'a' AS kind, p.id FROM people p UNION SELECT 'b', e.at FROM events e;
CREATE FUNCTION touch() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NEW; END';
CREATE TRIGGER touched BEFORE UPDATE ON people FOR EACH ROW EXECUTE FUNCTION touch();
CREATE AGGREGATE total(int) (sfunc = int4pl, stype = int);
ALTER TABLE people ENABLE ROW LEVEL SECURITY;
CREATE POLICY own ON people TO readers USING (email = current_user::citext);
GRANT SELECT, UPDATE (status) ON people TO readers;
ALTER DEFAULT PRIVILEGES GRANT SELECT ON TABLES TO readers;
INSERT INTO people (email, age) VALUES ('Ann@example.org', 30), ('bob@example.org', 8);
INSERT INTO "Odd Schema"."t.t" VALUES (E'a\tb\n"', '-0'), (NULL, 0.1), (NULL, 0.1);
INSERT INTO events VALUES (1, 1);
CREATE MATERIALIZED VIEW headcount AS SELECT count(*), '2001-02-03'::date AS day FROM people;
CREATE UNIQUE INDEX ON headcount (count);
CREATE MATERIALIZED VIEW unfilled AS SELECT 1 AS one WITH NO DATA;
INSERT INTO people (email) VALUES ('after-the-refresh@example.org');
SELECT lo_from_bytea(7, 'start'), lo_put(7, 5000, 'after a hole'), lo_truncate(lo_open(7, 131072), 8192);
GRANT SELECT ON LARGE OBJECT 7 TO readers;
CREATE TABLE scans (image oid DEFAULT lo_create(0));
GRANT INSERT ON scans TO readers;
