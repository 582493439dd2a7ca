/** Scripts, in the form of `scripts.ts`, that another replica could not simply run again. */
export const HARD_TO_REPEAT: Record<string, string> = {
  'a value that old rows got, though its default is gone': `
    CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (1);
    CREATE TABLE began (at timestamptz);
    BEGIN; INSERT INTO began VALUES (now());
    ALTER TABLE t ADD seen timestamptz DEFAULT now(), ALTER seen SET DEFAULT NULL, ADD UNIQUE (seen), ADD pid int DEFAULT pg_backend_pid();
    COMMIT;
    ELSEWHERE;
    SET enable_seqscan = off;
    SELECT id FROM t WHERE seen = (SELECT at FROM began)`,
  'a table that is like a temporary one': `
    SET DateStyle = German; CREATE TYPE mood AS ENUM ('ok'); CREATE TABLE "the, model" (hidden int);
    CREATE TEMP TABLE "the, model" (gone int, id int GENERATED ALWAYS AS IDENTITY (START 10 INCREMENT 5) PRIMARY KEY WITH (fillfactor = 70),
      name text COMPRESSION pglz COLLATE "C" NOT NULL DEFAULT 'it''s' CONSTRAINT short CHECK (length(name) < 9), day date DEFAULT '02.01.2020',
      m mood DEFAULT 'ok', twice int GENERATED ALWAYS AS (id * 2) STORED, span int4range, EXCLUDE USING gist (span WITH &&), UNIQUE (day, m) DEFERRABLE);
    ALTER TABLE "the, model" DROP gone, ALTER name SET STORAGE EXTERNAL; CREATE UNIQUE INDEX low ON "the, model" (lower(name)) WHERE id > 0;
    CREATE INDEX ON "the, model" (lower(day - day || name) DESC); CREATE STATISTICS pg_temp."a b" (ndistinct) ON day, m FROM "the, model";
    COMMENT ON COLUMN "the, model".name IS 'column'; COMMENT ON INDEX low IS 'index'; COMMENT ON CONSTRAINT short ON "the, model" IS 'check';
    CREATE TEMP TABLE counted (n serial); CREATE TEMP VIEW seen AS SELECT 1.5::numeric(3, 1) AS x;
    CREATE TABLE whole (LIKE "the, model" INCLUDING ALL);
    CREATE TABLE bare (extra int, LIKE pg_temp."the, model" INCLUDING DEFAULTS, LIKE counted, LIKE seen) PARTITION BY LIST (extra);
    DO $$ BEGIN CREATE TEMP TABLE same (a int UNIQUE) ON COMMIT DROP; CREATE TABLE same (LIKE same INCLUDING INDEXES); INSERT INTO s.same VALUES (1); END $$;
    INSERT INTO whole DEFAULT VALUES;
    ELSEWHERE;
    INSERT INTO whole (name, day) VALUES ('b', NULL) RETURNING *;
    !INSERT INTO whole (name, day) VALUES ('B', NULL);
    SELECT * FROM whole, same ORDER BY id;
    SELECT attname, format_type(atttypid, atttypmod), attnotnull, atthasdef, attstorage, attcompression, col_description(attrelid, attnum) FROM pg_attribute WHERE attrelid IN ('whole'::regclass, 'bare'::regclass) AND attnum > 0 ORDER BY attrelid::regclass::text, attnum;
    SELECT pg_get_indexdef(indexrelid), obj_description(indexrelid, 'pg_class') FROM pg_index WHERE indrelid = 'whole'::regclass ORDER BY 1;
    SELECT conname, obj_description(oid, 'pg_constraint') FROM pg_constraint WHERE conrelid = 'whole'::regclass ORDER BY 1;
    SELECT pg_get_statisticsobjdef(oid) FROM pg_statistic_ext WHERE stxrelid = 'whole'::regclass`,
  'partition bounds from the clock': `
    CREATE TABLE began AS SELECT now() AS at;
    CREATE TABLE t (at timestamptz, n int) PARTITION BY RANGE (at);
    CREATE TABLE "one, (two)" PARTITION OF t (n DEFAULT 1) FOR VALUES FROM (now()) TO (clock_timestamp() + '1 day') WITH (fillfactor = 50);
    CREATE TABLE later (LIKE t);
    DO $$ BEGIN ALTER TABLE t ATTACH PARTITION later FOR VALUES FROM (now() + '2 days') TO (MAXVALUE); END $$;
    CREATE TABLE days (day date) PARTITION BY LIST (day);
    CREATE TABLE these PARTITION OF days FOR VALUES IN ('today', NULL, current_date + 1);
    ELSEWHERE;
    !INSERT INTO t SELECT at FROM began;
    INSERT INTO t VALUES (now()), (now() + '3 days') RETURNING tableoid::regclass`,
  'constraints that held when they were validated': `
    CREATE TABLE t (id int PRIMARY KEY, due timestamptz); INSERT INTO t VALUES (1, NULL);
    UPDATE t SET due = now(); ALTER TABLE t ADD CONSTRAINT soon CHECK (due >= now()), ADD note text;
    ALTER TABLE t DROP CONSTRAINT soon, ADD CONSTRAINT soon CHECK (due >= now()) NOT VALID;
    UPDATE t SET due = now(); ALTER TABLE t VALIDATE CONSTRAINT soon; ALTER TABLE t ALTER due TYPE timestamptz(6);
    CREATE DOMAIN moment AS timestamptz; CREATE TABLE u (at moment);
    INSERT INTO u VALUES (now()); ALTER DOMAIN moment ADD CONSTRAINT soon CHECK (VALUE >= now());
    ELSEWHERE;
    SELECT conname, convalidated FROM pg_constraint WHERE connamespace = 's'::regnamespace AND contype = 'c';
    !UPDATE t SET note = 'late'`,
  'a foreign key between tables whose policies read a setting': `
    CREATE ROLE landlord; GRANT ALL ON SCHEMA s TO landlord; SET ROLE landlord;
    CREATE TABLE p (id int PRIMARY KEY); CREATE TABLE c (p int, flat int); INSERT INTO p VALUES (1); INSERT INTO c VALUES (1, 7);
    ALTER TABLE c ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY; CREATE POLICY own ON c USING (flat = current_setting('my.flat')::int);
    SET my.flat = 7;
    ALTER TABLE c ADD FOREIGN KEY (p) REFERENCES p;
    ELSEWHERE;
    !DELETE FROM p;
    DROP OWNED BY landlord; DROP ROLE landlord`,
  'checks and indexes that need the settings of their writer': `
    CREATE FUNCTION salted(text) RETURNS text IMMUTABLE LANGUAGE sql AS $$ SELECT $1 || current_setting('my.salt') $$;
    SET my.salt = '!'; SET DateStyle = 'ISO, DMY';
    CREATE TABLE t (born text CHECK (born::date < '2000-01-01'), b bytea, printed text GENERATED ALWAYS AS (b::text) STORED);
    CREATE INDEX ON t (salted(born));
    SET my.salt = '?'; SET bytea_output = escape;
    INSERT INTO t VALUES ('31/01/1999', 'x');
    ELSEWHERE;
    SET my.salt = '?'; SET enable_seqscan = off;
    SELECT printed FROM t WHERE salted(born) = '31/01/1999?'`,
  'nulls in domains that forbid them': `
    CREATE DOMAIN strict_text AS text NOT NULL; CREATE DOMAIN checked AS int CHECK (VALUE IS NOT NULL);
    CREATE TABLE t (id int PRIMARY KEY, a strict_text, b checked);
    INSERT INTO t SELECT 1, (SELECT a FROM t), (SELECT b FROM t);
    CREATE TABLE copied AS SELECT ARRAY[a] AS a FROM t;
    ELSEWHERE;
    UPDATE t SET id = 2;
    !INSERT INTO t VALUES (3, NULL, 1);
    ELSEWHERE;
    SELECT * FROM t, copied`,
  'privileges that the origin did not need': `
    CREATE ROLE clerk; CREATE ROLE absent; CREATE SCHEMA closed; CREATE TYPE closed.grade AS ENUM ('a');
    CREATE FUNCTION folded(text) RETURNS text IMMUTABLE LANGUAGE sql RETURN lower($1);
    CREATE TABLE t (g closed.grade, name text); CREATE INDEX ON t (folded(name)); ALTER TABLE t OWNER TO absent;
    INSERT INTO t VALUES ('a', 'Ann');
    GRANT ALL ON SCHEMA s TO clerk; GRANT SELECT ON t TO clerk; SET ROLE clerk;
    ALTER DEFAULT PRIVILEGES GRANT SELECT ON TABLES TO absent;
    CREATE TABLE mine AS TABLE t;
    ELSEWHERE;
    SELECT *, has_table_privilege('absent', 'mine', 'SELECT'), (SELECT tableowner FROM pg_tables WHERE tablename = 'mine') FROM mine;
    DROP SCHEMA closed CASCADE; DROP OWNED BY clerk; DROP OWNED BY absent; DROP ROLE clerk, absent`,
  'a publication that forbids deleting and allows updating, and the reverse': `
    CREATE TABLE a (n int); CREATE TABLE b (n int); INSERT INTO a VALUES (1); INSERT INTO b VALUES (1);
    CREATE PUBLICATION pa FOR TABLE a WITH (publish = 'delete'); CREATE PUBLICATION pb FOR TABLE b WITH (publish = 'update');
    UPDATE a SET n = 2; DELETE FROM b;
    !DELETE FROM a;
    ELSEWHERE;
    TABLE a UNION ALL TABLE b;
    DROP PUBLICATION pa, pb`,
  'rows that name a table which has been dropped': `
    CREATE TABLE watched (rel regclass PRIMARY KEY, n int); CREATE TABLE gone (); CREATE TABLE kept ();
    INSERT INTO watched VALUES ('gone', 1), ('kept', 2);
    DROP TABLE gone;
    ELSEWHERE;
    DELETE FROM watched WHERE n = 1;
    UPDATE watched SET n = 3;
    ELSEWHERE;
    TABLE watched`,
  'a setting that names what has been dropped': `
    CREATE TEXT SEARCH CONFIGURATION mine (COPY = simple); SET default_text_search_config = 's.mine';
    DROP TEXT SEARCH CONFIGURATION mine;
    CREATE TABLE t ()`,
  'columns named like the variables of the capture trigger': `
    CREATE TABLE t (named int, before int, after int, bytes int, rows int, tg_relid int, found int, image int, r int, t int, c0 int PRIMARY KEY);
    DO $$ BEGIN INSERT INTO t VALUES (1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11); UPDATE t SET found = 0; END $$;
    CREATE TABLE keyless AS TABLE t;
    DELETE FROM keyless;
    ELSEWHERE;
    TABLE t`,
  'identities, and CLUSTER outside a transaction': `
    CREATE TABLE t (id int GENERATED ALWAYS AS IDENTITY (INCREMENT 5)); CREATE TABLE u (LIKE t INCLUDING ALL);
    ALTER TABLE t ALTER id DROP IDENTITY;
    CREATE TABLE p (id int PRIMARY KEY) PARTITION BY HASH (id); CREATE TABLE p0 PARTITION OF p FOR VALUES WITH (MODULUS 1, REMAINDER 0);
    CLUSTER p USING p_pkey;
    CREATE TEMP TABLE mine (id int PRIMARY KEY);
    CLUSTER mine USING mine_pkey;
    ELSEWHERE;
    INSERT INTO t VALUES (1); INSERT INTO u DEFAULT VALUES RETURNING id;
    SELECT information_schema.columns.table_name, identity_increment FROM information_schema.columns WHERE table_schema = 's' ORDER BY 1`,
  'a rule that adds a query to a write': `
    CREATE TABLE t (id int); CREATE RULE tell AS ON UPDATE TO t DO ALSO SELECT OLD.id AS was, NEW.id AS becomes;
    INSERT INTO t VALUES (1);
    UPDATE t SET id = 2;
    ELSEWHERE;
    TABLE t`,
};

/** Work that PostgreSQL leaves for COMMIT. */
export const LEFT_FOR_COMMIT: Record<string, string> = {
  'deferred triggers that defer further work': `
    CREATE TABLE parent (id int PRIMARY KEY); CREATE TABLE child (p int REFERENCES parent INITIALLY DEFERRED);
    CREATE TABLE jobs (id int, step int);
    CREATE FUNCTION work() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN SET CONSTRAINTS ALL DEFERRED; IF NEW.step = 1 THEN INSERT INTO s.child VALUES (NEW.id); ELSIF NEW.step = 3 AND NEW.id > 0 THEN INSERT INTO s.parent VALUES (NEW.id); END IF; IF NEW.step < 3 AND NEW.id > 0 THEN INSERT INTO s.jobs VALUES (NEW.id, NEW.step + 1); END IF; RETURN NULL; END $$;
    CREATE CONSTRAINT TRIGGER work AFTER INSERT ON jobs INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION work();
    !INSERT INTO jobs VALUES (0, 1);
    INSERT INTO jobs VALUES (1, 3);
    INSERT INTO jobs VALUES (2, 2);
    ELSEWHERE;
    SELECT *, (SELECT count(*) FROM child), (SELECT count(*) FROM parent) FROM jobs ORDER BY 1, 2`,
  'a deferred trigger that writes a child before its parent': `
    CREATE TABLE parent (id int PRIMARY KEY); CREATE TABLE child (p int REFERENCES parent INITIALLY DEFERRED); CREATE TABLE t (id int);
    CREATE FUNCTION both_() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN INSERT INTO s.child VALUES (NEW.id); INSERT INTO s.parent VALUES (NEW.id); RETURN NULL; END $$;
    CREATE CONSTRAINT TRIGGER both_ AFTER INSERT ON t INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION both_();
    BEGIN; SAVEPOINT a; INSERT INTO t VALUES (1); ROLLBACK TO a; INSERT INTO t VALUES (2), (3); COMMIT;
    ELSEWHERE;
    TABLE child ORDER BY 1`,
  'a held cursor that fails as it is filled': `
    CREATE TABLE t (n int); INSERT INTO t VALUES (2), (1), (0);
    BEGIN; DECLARE c NO SCROLL CURSOR WITH HOLD FOR SELECT 2 / a.n FROM t a JOIN t b USING (n); INSERT INTO t VALUES (7);
    !COMMIT;
    BEGIN; DECLARE d CURSOR WITH HOLD FOR SELECT n FROM t ORDER BY n; FETCH d; INSERT INTO t VALUES (8); COMMIT;
    FETCH ALL d;
    ELSEWHERE;
    TABLE t ORDER BY 1`,
};
