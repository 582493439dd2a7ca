import type { Random } from '../history/random.js';

/** A few names of each kind, so that commands often meet each other's objects. Many of them fail, which does no harm. */
export function randomDdl(random: Random): string {
  const one = <T>(...choices: T[]): T => random.pick(choices);
  const named = (prefix: string, count: number) => () => `${prefix}${random.below(count)}`;
  const [table, view, parent, part] = [named('t', 5), named('v', 3), named('p', 2), named('q', 4)];
  const [type, routine, sequence, index] = [named('y', 3), named('f', 2), named('s', 2), named('i', 4)];
  const any = () => one(table, table, parent, part)();
  const column = () => one('a', 'b', 'c');
  const cascade = () => one('', ' CASCADE');
  const columnType = () => one('int', 'int', 'int', 'bigint', 'text', type(), table());
  const bound = () => `FOR VALUES IN (${random.below(50)})`;
  const key = () => one('int', 'serial', 'int GENERATED ALWAYS AS IDENTITY');
  const action = () => one('', 'ON DELETE CASCADE', 'ON UPDATE SET NULL', 'DEFERRABLE');
  return one(
    () => `CREATE TABLE ${table()} (id ${key()} PRIMARY KEY, a int, b ${columnType()})`,
    () => `CREATE TABLE ${table()} (id ${key()} PRIMARY KEY, a int REFERENCES ${any()} ${action()}, b int)`,
    () => `CREATE TABLE ${table()} (PRIMARY KEY (id)) INHERITS (${table()})`,
    () => `CREATE TABLE ${one('_', 'extra.')}${table()} (LIKE ${table()} INCLUDING ALL)`,
    () => `CREATE TABLE ${parent()} (id ${key()} PRIMARY KEY, a int, b int) PARTITION BY LIST (id)`,
    () =>
      `CREATE TABLE ${part()} PARTITION OF ${one(parent, parent, part)()} ${bound()}${one('', ' PARTITION BY LIST (id)')}`,
    () =>
      `ALTER TABLE ${parent()} ${one(`DETACH PARTITION ${part()}`, `ATTACH PARTITION ${any()} ${bound()}`)}`,
    () => `ALTER TABLE ${table()} ${one('INHERIT', 'NO INHERIT')} ${table()}`,
    () => `ALTER TABLE ${any()} ADD ${column()} ${columnType()}`,
    () => `ALTER TABLE ${any()} DROP ${column()}${cascade()}`,
    () => `ALTER TABLE ${any()} RENAME ${one('id', column())} TO ${one('id', column())}`,
    () => `ALTER TABLE ${any()} ALTER ${one('id', column())} TYPE ${one('bigint', 'numeric', 'int')}`,
    () =>
      `ALTER TABLE ${any()} ALTER a SET DEFAULT ${one(`nextval('${sequence()}')`, `${routine()}(1)`, 'pg_try_advisory_lock(1)::int')}`,
    () => `ALTER TABLE ${any()} ALTER a ${one('DROP DEFAULT', 'SET NOT NULL', 'DROP NOT NULL')}`,
    () => `ALTER TABLE ${any()} ADD CONSTRAINT k FOREIGN KEY (a) REFERENCES ${any()} ${action()}`,
    () =>
      `ALTER TABLE ${any()} ADD CONSTRAINT k ${one('UNIQUE (b) DEFERRABLE', `CHECK (${routine()}(a) > 0)`)}`,
    () =>
      `ALTER TABLE ${any()} ${one('DROP CONSTRAINT k', 'RENAME CONSTRAINT k TO l', 'ALTER CONSTRAINT k DEFERRABLE')}`,
    () =>
      `ALTER TABLE ${any()} ${one(`RENAME TO ${table()}`, 'SET SCHEMA extra', 'OWNER TO reader', 'DISABLE TRIGGER USER')}`,
    () => `ALTER TABLE ${any()} ${one('ENABLE', 'DISABLE')} ROW LEVEL SECURITY`,
    () => `DROP TABLE ${any()}${cascade()}`,
    () =>
      `CREATE UNIQUE INDEX ${index()} ON ${any()} ${one('(id, a)', '((a + 1))', '(b) WHERE a > 0', `(${routine()}(a))`)}`,
    () => one(`DROP INDEX ${index()}`, `ALTER INDEX ${index()} RENAME TO ${index()}`),
    () =>
      `CREATE OR REPLACE VIEW ${view()} AS SELECT * FROM ${one(any(), view(), 'rows_of()', `${any()} x JOIN ${any()} y USING (id, a, b)`)}`,
    () => `CREATE MATERIALIZED VIEW m AS SELECT id FROM ${any()} WITH NO DATA`,
    () =>
      one(
        `DROP VIEW ${view()}${cascade()}`,
        `ALTER VIEW ${view()} RENAME a TO c`,
        'DROP MATERIALIZED VIEW m',
      ),
    () =>
      one(
        `CREATE SEQUENCE ${sequence()}`,
        `DROP SEQUENCE ${sequence()}${cascade()}`,
        `ALTER SEQUENCE ${sequence()} OWNED BY ${any()}.a`,
      ),
    () =>
      `CREATE ${one(`TYPE ${type()} AS ENUM ('x')`, `TYPE ${type()} AS (n ${columnType()})`, `DOMAIN ${type()} ${columnType()}`)}`,
    () =>
      one(
        `DROP TYPE ${type()} CASCADE`,
        `ALTER TYPE ${type()} ADD VALUE 'z'`,
        `ALTER TYPE ${type()} ADD ATTRIBUTE m json`,
      ),
    () =>
      `CREATE OR REPLACE FUNCTION ${routine()}(int) RETURNS int IMMUTABLE RETURN ${one('$1', `nextval('${sequence()}')`)}`,
    () => `CREATE FUNCTION rows_of() RETURNS SETOF ${any()} LANGUAGE plpgsql AS 'BEGIN END'`,
    () => `DROP FUNCTION ${one(routine(), 'rows_of')} CASCADE`,
    () =>
      `CREATE TRIGGER g AFTER ${one('INSERT', 'DELETE')} ON ${any()} FOR EACH ROW EXECUTE FUNCTION fired()`,
    () =>
      `CREATE CONSTRAINT TRIGGER g AFTER UPDATE ON ${any()} FROM ${any()} DEFERRABLE FOR EACH ROW EXECUTE FUNCTION fired()`,
    () => `CREATE POLICY o ON ${any()} USING (a IN (SELECT id FROM ${any()}))`,
    () =>
      one(
        `DROP TRIGGER g ON ${any()}`,
        `DROP POLICY o ON ${any()}`,
        `ALTER POLICY o ON ${any()} USING (true)`,
      ),
    () => `CREATE RULE r AS ON DELETE TO ${table()} DO INSERT INTO ${any()} DEFAULT VALUES`,
    () =>
      one(
        `GRANT SELECT ON ${any()}, ${any()} TO reader`,
        `REVOKE ALL ON ${any()} FROM reader`,
        'GRANT SELECT ON ALL TABLES IN SCHEMA public TO PUBLIC',
      ),
    () => one('CREATE SCHEMA extra', 'DROP SCHEMA extra CASCADE', `COMMENT ON TABLE ${any()} IS 'x'`),
  )();
}
