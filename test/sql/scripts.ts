/**
 * Scripts that must give the same replies on a cluster as on one server. Statements are separated by
 * a semicolon at the end of a line, `!` marks one that must fail, and `ELSEWHERE` moves to a
 * connection on the next replica.
 */
export const HIDDEN_WORK: Record<string, string> = {
  'views, rules and INSTEAD OF triggers': `
    CREATE TABLE stock (id int PRIMARY KEY, n int); CREATE TABLE trail (id int, n int);
    CREATE VIEW low AS SELECT * FROM stock WHERE n < 10 WITH CHECK OPTION;
    CREATE RULE keep AS ON DELETE TO stock DO ALSO INSERT INTO trail VALUES (OLD.id, OLD.n);
    CREATE VIEW doubled AS SELECT id, n * 2 AS n FROM stock;
    CREATE FUNCTION halve() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN INSERT INTO stock VALUES (NEW.id, NEW.n / 2); RETURN NEW; END $$;
    CREATE TRIGGER halve INSTEAD OF INSERT ON doubled FOR EACH ROW EXECUTE FUNCTION halve();
    INSERT INTO low VALUES (1, 5) RETURNING *;
    !INSERT INTO low VALUES (2, 50);
    INSERT INTO doubled VALUES (3, 8);
    ELSEWHERE;
    UPDATE low SET n = n + 1;
    DELETE FROM stock WHERE id = 3;
    ELSEWHERE;
    SELECT * FROM stock UNION ALL SELECT * FROM trail ORDER BY 1`,
  'ALWAYS and REPLICA triggers and rules fire as on one server': `
    CREATE TABLE t (id int PRIMARY KEY, v int); CREATE TABLE fired (what text);
    CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN INSERT INTO s.fired VALUES (TG_NAME || TG_OP); NEW.v := NEW.v + 1; RETURN coalesce(NEW, OLD); END $$;
    CREATE TRIGGER a BEFORE INSERT OR UPDATE ON t FOR EACH ROW EXECUTE FUNCTION note();
    CREATE TRIGGER r AFTER INSERT ON t FOR EACH ROW EXECUTE FUNCTION note();
    CREATE RULE also AS ON DELETE TO t DO ALSO INSERT INTO s.fired VALUES ('rule');
    ALTER TABLE t ENABLE ALWAYS TRIGGER a, ENABLE REPLICA TRIGGER r, ENABLE ALWAYS RULE also;
    INSERT INTO t VALUES (1, 1), (2, 2);
    UPDATE t SET v = v * 10;
    DELETE FROM t WHERE id = 2;
    ELSEWHERE;
    INSERT INTO t VALUES (3, 3);
    ELSEWHERE;
    SELECT * FROM t ORDER BY 1;
    SELECT * FROM fired ORDER BY 1`,
  'turning triggers off does not turn capture off': `
    CREATE TABLE p (id int PRIMARY KEY); CREATE TABLE c (id int PRIMARY KEY, p int REFERENCES p);
    ALTER TABLE c DISABLE TRIGGER ALL;
    DO $$ BEGIN INSERT INTO c VALUES (1, 99); END $$;
    ALTER TABLE c ENABLE TRIGGER ALL;
    SET session_replication_role = replica;
    DO $$ BEGIN INSERT INTO c VALUES (2, 98); END $$;
    INSERT INTO c VALUES (3, 97);
    RESET session_replication_role;
    ELSEWHERE;
    SELECT * FROM c ORDER BY 1`,
  'savepoints, exception blocks and chained transactions': `
    CREATE TABLE t (id int PRIMARY KEY);
    BEGIN;
    INSERT INTO t VALUES (1);
    SAVEPOINT a;
    INSERT INTO t VALUES (2);
    DO $$ BEGIN INSERT INTO t VALUES (3); END $$;
    SAVEPOINT a;
    !INSERT INTO t VALUES (1);
    !SELECT 1;
    ROLLBACK TO a;
    RELEASE a;
    ROLLBACK TO a;
    DO $$ BEGIN INSERT INTO t VALUES (4); BEGIN INSERT INTO t VALUES (5), (4); EXCEPTION WHEN unique_violation THEN INSERT INTO t VALUES (6); END; END $$;
    !ROLLBACK TO nowhere;
    ROLLBACK TO a;
    INSERT INTO t VALUES (7);
    COMMIT AND CHAIN;
    INSERT INTO t VALUES (8);
    ROLLBACK;
    !SAVEPOINT outside;
    COMMIT;
    ELSEWHERE;
    SELECT * FROM t ORDER BY 1`,
  'cursors, PREPARE, MERGE, upserts and writing CTEs': `
    CREATE TABLE t (id int PRIMARY KEY, v text); INSERT INTO t SELECT g, 'x' FROM generate_series(1, 6) g;
    BEGIN;
    DECLARE c CURSOR FOR SELECT * FROM t WHERE id < 3 FOR UPDATE;
    FETCH c;
    UPDATE t SET v = 'current' WHERE CURRENT OF c;
    DECLARE held CURSOR WITH HOLD FOR SELECT id FROM t ORDER BY id;
    COMMIT;
    FETCH 2 FROM held;
    CLOSE held;
    !DECLARE outside CURSOR FOR SELECT 1;
    PREPARE put (int, text) AS INSERT INTO t VALUES ($1, $2) ON CONFLICT (id) DO UPDATE SET v = t.v || excluded.v RETURNING *;
    EXECUTE put (2, 'y');
    EXECUTE put (9, 'z');
    DEALLOCATE put;
    !EXECUTE put (9, 'z');
    MERGE INTO t USING (VALUES (3), (4), (10)) s (id) ON t.id = s.id WHEN MATCHED AND t.id = 3 THEN DELETE WHEN MATCHED THEN UPDATE SET v = 'm' WHEN NOT MATCHED THEN INSERT VALUES (s.id, 'n');
    WITH gone AS (DELETE FROM t WHERE id = 5 RETURNING *), kept AS (INSERT INTO t SELECT id + 20, v FROM gone) INSERT INTO t VALUES (30, 'w');
    ELSEWHERE;
    SELECT * FROM t ORDER BY 1`,
  'partitions and inheritance': `
    CREATE TABLE m (id int, part int, v text, PRIMARY KEY (id, part)) PARTITION BY LIST (part);
    CREATE TABLE m1 PARTITION OF m FOR VALUES IN (1);
    CREATE TABLE m2 (v text, part int NOT NULL, id int NOT NULL);
    INSERT INTO m2 VALUES ('before', 2, 7);
    ALTER TABLE m ATTACH PARTITION m2 FOR VALUES IN (2);
    INSERT INTO m VALUES (1, 1, 'a'), (2, 2, 'b');
    UPDATE m SET part = 2 WHERE id = 1;
    ELSEWHERE;
    ALTER TABLE m DETACH PARTITION m1 CONCURRENTLY;
    DO $$ BEGIN INSERT INTO m1 VALUES (5, 1, 'alone'); END $$;
    CREATE TABLE base (id int, v text); CREATE TABLE kid (extra int) INHERITS (base);
    INSERT INTO base VALUES (1, 'b'); INSERT INTO kid VALUES (1, 'k', 9);
    UPDATE base SET v = v || '!';
    ELSEWHERE;
    SELECT tableoid::regclass::text, * FROM m ORDER BY id;
    SELECT * FROM m1;
    SELECT * FROM base ORDER BY v;
    TRUNCATE m, base;
    ELSEWHERE;
    SELECT (SELECT count(*) FROM m), (SELECT count(*) FROM kid)`,
  'temporary tables stay local, and shadow lasting ones': `
    CREATE TABLE t (id int PRIMARY KEY);
    CREATE TEMP TABLE t (id int, note text);
    CREATE INDEX ON t (id);
    INSERT INTO t VALUES (1, 'temp');
    BEGIN;
    CREATE TEMP TABLE brief ON COMMIT DROP AS SELECT 2 AS id;
    INSERT INTO s.t SELECT id FROM t UNION ALL SELECT id FROM brief;
    COMMIT;
    CREATE TABLE kept AS SELECT * FROM t;
    ANALYZE t;
    TRUNCATE t;
    DROP TABLE t;
    INSERT INTO t VALUES (3);
    ELSEWHERE;
    SELECT * FROM t ORDER BY 1;
    SELECT * FROM kept`,
  'foreign key actions and deferred constraints': `
    CREATE TABLE p (id int PRIMARY KEY); INSERT INTO p VALUES (0), (1), (2), (3);
    CREATE TABLE c (id int PRIMARY KEY, a int REFERENCES p ON DELETE CASCADE ON UPDATE CASCADE, b int DEFAULT 0 REFERENCES p ON DELETE SET DEFAULT ON UPDATE SET NULL, d int REFERENCES p DEFERRABLE INITIALLY DEFERRED, u int UNIQUE DEFERRABLE);
    INSERT INTO c VALUES (1, 1, 2, NULL, 1), (2, 2, 1, NULL, 2), (3, 3, 3, NULL, 3);
    DELETE FROM p WHERE id = 1;
    UPDATE p SET id = 30 WHERE id = 3;
    UPDATE c SET u = 5 - u;
    BEGIN;
    UPDATE c SET d = 77;
    !COMMIT;
    BEGIN;
    UPDATE c SET d = 77;
    INSERT INTO p VALUES (77);
    COMMIT;
    ELSEWHERE;
    SELECT * FROM c ORDER BY 1;
    !TRUNCATE p;
    TRUNCATE p CASCADE;
    ELSEWHERE;
    SELECT count(*) FROM c`,
  'a deferred trigger that writes': `
    CREATE TABLE t (id int PRIMARY KEY); CREATE TABLE total (n bigint);
    CREATE FUNCTION tally() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN INSERT INTO total SELECT count(*) FROM t; RETURN NULL; END $$;
    CREATE CONSTRAINT TRIGGER tally AFTER INSERT ON t DEFERRABLE INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION tally();
    BEGIN;
    INSERT INTO t VALUES (1);
    INSERT INTO t VALUES (2);
    COMMIT;
    BEGIN;
    INSERT INTO t VALUES (3);
    SET CONSTRAINTS ALL IMMEDIATE;
    COMMIT;
    ELSEWHERE;
    SELECT * FROM total ORDER BY 1`,
  'a TRUNCATE trigger that writes to a table of the same TRUNCATE': `
    CREATE TABLE t (id int); CREATE TABLE audit (what text PRIMARY KEY); INSERT INTO audit VALUES ('emptied');
    CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN INSERT INTO audit VALUES ('emptied'); RETURN NULL; END $$;
    CREATE TRIGGER note AFTER TRUNCATE ON t EXECUTE FUNCTION note();
    TRUNCATE t, audit;
    ELSEWHERE;
    SELECT * FROM audit`,
  'read-only transactions and settings': `
    CREATE TABLE t (id int PRIMARY KEY);
    CREATE FUNCTION n() RETURNS bigint LANGUAGE plpgsql AS $$ BEGIN RETURN (SELECT count(*) FROM t); END $$;
    SHOW transaction_read_only;
    BEGIN READ ONLY;
    SELECT n();
    !INSERT INTO t VALUES (1);
    COMMIT;
    SET default_transaction_read_only = on;
    SELECT n();
    !INSERT INTO t VALUES (1);
    BEGIN READ WRITE;
    INSERT INTO t VALUES (2);
    SET TRANSACTION READ ONLY;
    COMMIT;
    DISCARD ALL;
    INSERT INTO s.t VALUES (3);
    RESET ALL;
    DO $$ BEGIN INSERT INTO s.t VALUES (4); END $$;
    !LOCK s.t;
    ELSEWHERE;
    SELECT * FROM t ORDER BY 1`,
  'checks and indexes that call functions': `
    CREATE TABLE allowed (v int); INSERT INTO allowed VALUES (1);
    CREATE FUNCTION ok(x int) RETURNS bool LANGUAGE sql AS 'SELECT EXISTS (SELECT FROM allowed WHERE v = x)';
    CREATE DOMAIN small AS int CHECK (VALUE < 10);
    CREATE TABLE t (id small PRIMARY KEY, v int CHECK (ok(v)), w text GENERATED ALWAYS AS (v::text || '!') STORED);
    BEGIN;
    INSERT INTO t VALUES (1, 1);
    DELETE FROM allowed;
    COMMIT;
    !INSERT INTO t VALUES (2, 1);
    ELSEWHERE;
    SELECT * FROM t`,
};

export const VALUES: Record<string, string> = {
  'every built-in type': `
    CREATE TYPE mood AS ENUM ('low', 'a,b "c"'); CREATE TYPE pair AS (a text, b int[]); CREATE EXTENSION citext; CREATE EXTENSION hstore;
    CREATE TABLE t (id int PRIMARY KEY, bo bool, ch "char", nm name, r float4, d float8, n numeric, mo money, bp char(4), by bytea, da date, ti time, tz timetz, ts timestamp, tt timestamptz, iv interval, uu uuid, js json, jb jsonb, jp jsonpath, ip inet, ci cidr, ma macaddr8, bi bit(3), vb varbit, pt point, ln line, ls lseg, bx box, pa path, pg polygon, cr circle, tv tsvector, tq tsquery, ra numrange, mr datemultirange, lsn pg_lsn, rc regclass, x8 xid8, e mood[], c pair, cs citext, h hstore);
    SET DateStyle = 'German'; SET IntervalStyle = iso_8601; SET TimeZone = 'Asia/Kathmandu'; SET bytea_output = escape; SET extra_float_digits = -10;
    INSERT INTO t VALUES (1, true, 'x', 'n m', 1.17549435e-38, 0.1::float8 + 0.2, 1e-30, -12.34, 'a', '\\x005c22', '0044-03-15 BC', '24:00', '01:02:03.456789+05:45', 'infinity', '1883-11-18 12:00', '-1 year 2 mons -3 days 04:05:06.7', '00000000-0000-0000-0000-000000000001', '{"b": 1,   "b": 2}', '{"n": 1.10}', '$.a[*] ? (@ > 1)', '::1/64', '10.0.0.0/8', '08:00:2b:01:02:03', '101', '', '(0.1,1e300)', '{1,2,3}', '[(0,0),(1,1)]', '((1,1),(0,0))', '[(0,0),(1,2)]', '((0,0),(1,1),(1,0))', '<(1,1),0.3>', $$'a b':1A c$$, '!a & (b <-> c)', '(1.0,)', '{[2020-01-01,2020-02-01)}', '1/A', 't', '7', '[2:3]={low,"a,b \\"c\\""}', ROW('(,)\\"', '{{1},{NULL}}'), 'MiXed', 'k=>NULL');
    DO $$ BEGIN INSERT INTO t SELECT (jsonb_populate_record(t, '{"id": 2}')).* FROM t; END $$;
    UPDATE t SET bo = false;
    ELSEWHERE;
    SET TimeZone = 'UTC';
    SELECT t::text FROM t ORDER BY id`,
  'a table without a key under other output settings': `
    CREATE TABLE t (at timestamptz, f float8, p point); INSERT INTO t VALUES ('2020-01-01 00:00+00', 1 / 3.0, '(1,2)'), ('2020-01-01 00:00+00', 1 / 3.0, '(1,2)');
    SET TimeZone = 'America/Lima'; SET extra_float_digits = 0;
    BEGIN;
    UPDATE t SET f = f * 2;
    DO $$ BEGIN DELETE FROM t WHERE ctid = (SELECT max(ctid) FROM t); END $$;
    COMMIT;
    ELSEWHERE;
    SELECT extract(epoch FROM at), f, p FROM t`,
  'any legal identifier': `
    CREATE SCHEMA "s ""2"".x'";
    CREATE TABLE "s ""2"".x'"."a.b %s $1 \\ é😀" ("t" int PRIMARY KEY, "r" text UNIQUE, "select" serial, "old" int, "changed" int, "x""y" int GENERATED ALWAYS AS IDENTITY);
    CREATE UNIQUE INDEX "i'" ON "s ""2"".x'"."a.b %s $1 \\ é😀" (lower("r"));
    INSERT INTO "s ""2"".x'"."a.b %s $1 \\ é😀" (t, r) VALUES (1, 'é''\\"');
    UPDATE "s ""2"".x'"."a.b %s $1 \\ é😀" SET old = 2, changed = 3;
    CREATE TABLE "none" (); INSERT INTO "none" DEFAULT VALUES; INSERT INTO "none" DEFAULT VALUES;
    CREATE TABLE t (t int, r int); INSERT INTO t VALUES (1, 2), (NULL, NULL); DELETE FROM t WHERE t IS NULL;
    ELSEWHERE;
    DELETE FROM "none" WHERE ctid = (SELECT min(ctid) FROM "none");
    SELECT t, r, old, changed FROM "s ""2"".x'"."a.b %s $1 \\ é😀";
    ELSEWHERE;
    SELECT count(*) FROM "none";
    SELECT * FROM t;
    DROP SCHEMA "s ""2"".x'" CASCADE`,
  'errors keep their positions': `
    CREATE TABLE t (id int PRIMARY KEY);
    !INSERT INTO t VALUES (nothing);
    !SELECT 'é'; UPDATE t SET id = nothing;
    !SELEC 1;
    !BEGIN; SELECT 1 +`,
};

export const SCHEMA_CHANGES: Record<string, string> = {
  'a migration that mixes DDL and data': `
    CREATE TABLE t (id int PRIMARY KEY, v text); INSERT INTO t VALUES (1, '10'), (2, '20');
    BEGIN;
    UPDATE t SET v = v || '0';
    ALTER TABLE t RENAME TO old;
    CREATE TABLE t (id bigint PRIMARY KEY, n int NOT NULL);
    INSERT INTO t SELECT id, v::int FROM old;
    UPDATE old SET v = 'gone';
    SAVEPOINT s;
    DROP TABLE t;
    ROLLBACK TO s;
    ALTER TABLE t ALTER n TYPE numeric USING n / 8.0;
    ALTER TABLE t RENAME n TO m;
    UPDATE t SET m = m + 1 WHERE id = 1;
    DROP TABLE old;
    COMMIT;
    ELSEWHERE;
    UPDATE t SET m = m + 1;
    ELSEWHERE;
    SELECT * FROM t ORDER BY 1`,
  'DDL inside DO blocks and functions': `
    DO $$ BEGIN CREATE TYPE kind AS ENUM ('a'); EXCEPTION WHEN duplicate_object THEN NULL; END $$;
    DO $$ BEGIN CREATE TYPE kind AS ENUM ('b'); EXCEPTION WHEN duplicate_object THEN NULL; END $$;
    CREATE PROCEDURE make(n int) LANGUAGE plpgsql AS $p$ BEGIN FOR i IN 1..n LOOP EXECUTE format('CREATE TABLE IF NOT EXISTS t%s (id int PRIMARY KEY, "k""" kind); INSERT INTO t%1$s VALUES (%s, ''a''); CREATE TEMP TABLE scratch (); COMMENT ON TABLE t%1$s IS ''x;"''; DROP TABLE scratch', i, n); END LOOP; END $p$;
    CALL make(2);
    CALL make(3);
    DO $$ BEGIN IF NOT EXISTS (SELECT FROM pg_constraint WHERE conname = 'fk') THEN ALTER TABLE t3 ADD CONSTRAINT fk FOREIGN KEY (id) REFERENCES t1; END IF; END $$;
    DO $$ DECLARE n int := 4; BEGIN CREATE TABLE made AS SELECT n AS four; END $$;
    ELSEWHERE;
    !INSERT INTO t3 VALUES (9);
    SELECT id, "k"""::text, obj_description('t1'::regclass), four FROM t1, made ORDER BY 1`,
  'values that DDL computes': `
    CREATE TABLE t (id int PRIMARY KEY, v int); INSERT INTO t SELECT g, g FROM generate_series(1, 20) g;
    CREATE TABLE c (t int REFERENCES t); INSERT INTO c VALUES (1);
    ALTER TABLE t ADD a timestamptz NOT NULL DEFAULT now(), ADD b date DEFAULT CURRENT_DATE;
    ALTER TABLE t ADD u uuid UNIQUE DEFAULT gen_random_uuid();
    ALTER TABLE t ADD n serial, ADD i int GENERATED ALWAYS AS IDENTITY;
    ALTER TABLE t ADD k timestamptz DEFAULT now(), ADD UNIQUE (id, k);
    ALTER TABLE t ALTER v TYPE float8 USING random();
    ALTER TABLE t ALTER id TYPE bigint;
    ALTER TABLE t ADD z timestamptz[] DEFAULT ARRAY[now()];
    SELECT random() AS r, 'x'::varchar(3) COLLATE "C" AS c INTO dice FROM t;
    CREATE TABLE empty AS SELECT * FROM dice WITH NO DATA;
    ELSEWHERE;
    INSERT INTO t (id) VALUES (21);
    SELECT count(DISTINCT u), count(DISTINCT n), count(DISTINCT i), count(DISTINCT a) FROM t`,
  'defaults and generated columns that depend on the session': `
    CREATE FUNCTION day(timestamptz) RETURNS date LANGUAGE sql IMMUTABLE AS 'SELECT $1::date';
    CREATE TABLE t (id int PRIMARY KEY, at timestamptz, d date GENERATED ALWAYS AS (day(at)) STORED);
    SET TimeZone = 'Asia/Tokyo'; SET app.tenant = 'acme';
    INSERT INTO t VALUES (1, '2020-01-01 20:00+00');
    ALTER TABLE t ADD tenant text NOT NULL DEFAULT current_setting('app.tenant');
    ALTER TABLE t ADD COLUMN "no one" text DEFAULT nullif(current_setting('application_name'), '');
    ELSEWHERE;
    SELECT d, tenant, "no one" FROM t`,
  'what replicas must not evaluate again, or not as the agent would': `
    CREATE FUNCTION norm(text) RETURNS text LANGUAGE sql IMMUTABLE AS 'SELECT lower($1)';
    CREATE FUNCTION slug(text) RETURNS text LANGUAGE plpgsql IMMUTABLE AS 'BEGIN RETURN norm($1); END';
    CREATE DOMAIN amount AS int;
    CREATE TABLE stripped (id int PRIMARY KEY, name text, v amount);
    CREATE INDEX ON stripped (slug(name));
    INSERT INTO stripped VALUES (1, 'A', -1), (2, 'B', 2);
    ALTER DOMAIN amount ADD CHECK (VALUE > 0) NOT VALID;
    DELETE FROM stripped WHERE v < 0;
    CREATE TEMP TABLE work (n int);
    CREATE FUNCTION total() RETURNS bigint LANGUAGE sql AS 'SELECT sum(n) FROM work';
    CREATE PUBLICATION everything FOR ALL TABLES;
    CREATE MATERIALIZED VIEW m AS SELECT id FROM stripped;
    REFRESH MATERIALIZED VIEW m;
    DROP PUBLICATION everything;
    ELSEWHERE;
    !INSERT INTO stripped VALUES (3, 'C', -3);
    SELECT * FROM stripped JOIN m USING (id)`,
  'DROP OWNED by the role itself': `
    CREATE ROLE tidy; GRANT ALL ON SCHEMA s TO tidy;
    SET ROLE tidy;
    CREATE TABLE t (id serial);
    DROP OWNED BY CURRENT_USER;
    ELSEWHERE;
    DROP OWNED BY tidy; DROP ROLE tidy;
    SELECT to_regclass('t')`,
  'materialized views': `
    CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (1), (2);
    CREATE MATERIALIZED VIEW m AS SELECT id, random() AS r FROM t;
    CREATE MATERIALIZED VIEW later AS SELECT id, clock_timestamp() FROM t WITH NO DATA;
    CREATE UNIQUE INDEX ON m (id);
    ELSEWHERE;
    !SELECT id FROM later;
    INSERT INTO t VALUES (3);
    REFRESH MATERIALIZED VIEW CONCURRENTLY m;
    REFRESH MATERIALIZED VIEW later;
    ELSEWHERE;
    SELECT id FROM m UNION ALL SELECT id FROM later ORDER BY 1;
    !INSERT INTO m VALUES (9, 0);
    REFRESH MATERIALIZED VIEW later WITH NO DATA;
    ELSEWHERE;
    !SELECT id FROM later`,
  'indexes, enums, extensions and maintenance': `
    CREATE EXTENSION pgcrypto; CREATE EXTENSION IF NOT EXISTS "uuid-ossp"; CREATE EXTENSION btree_gist;
    CREATE TYPE size AS ENUM ('s');
    CREATE UNLOGGED TABLE t (id serial PRIMARY KEY, k size, u uuid DEFAULT uuid_generate_v4(), room int, during int4range, EXCLUDE USING gist (room WITH =, during WITH &&));
    CREATE INDEX CONCURRENTLY i ON t (k);
    BEGIN;
    !CREATE INDEX CONCURRENTLY j ON t (k);
    ROLLBACK;
    ALTER TYPE size ADD VALUE 'm';
    INSERT INTO t (k, room, during) VALUES ('m', 1, '[1,3)');
    ALTER TYPE size RENAME VALUE 'm' TO 'medium';
    ELSEWHERE;
    !INSERT INTO t (k, room, during) VALUES ('medium', 1, '[2,4)');
    UPDATE t SET during = '[5,6)';
    REINDEX INDEX CONCURRENTLY i;
    VACUUM (ANALYZE) t;
    VACUUM FULL t;
    CLUSTER t USING i;
    DROP INDEX CONCURRENTLY i;
    BEGIN;
    !VACUUM t;
    ROLLBACK;
    ELSEWHERE;
    SELECT k::text, during FROM t`,
  "users' event triggers fire once": `
    CREATE TABLE ddl_log (tag text);
    CREATE FUNCTION log_ddl() RETURNS event_trigger LANGUAGE plpgsql AS $$ BEGIN INSERT INTO s.ddl_log VALUES (TG_TAG); END $$;
    CREATE EVENT TRIGGER log_ddl ON ddl_command_end EXECUTE FUNCTION log_ddl();
    ALTER EVENT TRIGGER log_ddl ENABLE ALWAYS;
    ELSEWHERE;
    CREATE TABLE t (id serial);
    DROP EVENT TRIGGER log_ddl;
    ELSEWHERE;
    SELECT * FROM ddl_log`,
  'roles, grants and row security': `
    DO $$ BEGIN CREATE ROLE tenant; CREATE ROLE boss IN ROLE tenant; GRANT CONNECT, CREATE ON DATABASE postgres TO boss; GRANT ALL ON SCHEMA s TO boss; END $$;
    GRANT USAGE ON SCHEMA s TO tenant;
    ALTER ROLE boss SET search_path = s, "a b";
    ALTER DEFAULT PRIVILEGES FOR ROLE boss GRANT SELECT, INSERT ON TABLES TO tenant;
    SET ROLE boss;
    CREATE FUNCTION tidy(text) RETURNS text LANGUAGE sql IMMUTABLE AS 'SELECT lower($1)';
    CREATE TABLE t (id int PRIMARY KEY, owner text DEFAULT current_user, v text);
    CREATE UNIQUE INDEX ON t (tidy(v));
    ALTER TABLE t ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY, DISABLE TRIGGER ALL;
    CREATE POLICY own ON t USING (owner = current_user);
    INSERT INTO t (id, v) VALUES (1, 'A');
    ELSEWHERE;
    SET ROLE tenant;
    INSERT INTO t (id, v) VALUES (2, 'b') RETURNING owner;
    !INSERT INTO t VALUES (3, 'boss');
    !DELETE FROM t;
    SELECT id FROM t;
    RESET ROLE;
    ALTER ROLE boss RENAME TO chief;
    COMMENT ON ROLE chief IS 'was boss';
    ELSEWHERE;
    SELECT tableowner, rolconfig, pg_has_role('chief', 'tenant', 'member'), shobj_description(r.oid, 'pg_authid') FROM pg_tables, pg_roles r WHERE schemaname = 's' AND rolname = 'chief';
    REASSIGN OWNED BY chief TO postgres; DROP OWNED BY chief; DROP OWNED BY tenant; DROP ROLE chief, tenant;
    ELSEWHERE;
    SELECT id, owner, (SELECT count(*) FROM pg_roles WHERE rolname IN ('chief', 'boss', 'tenant')) FROM t ORDER BY 1`,
};
