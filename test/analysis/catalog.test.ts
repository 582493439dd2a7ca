import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { Bench } from './harness.js';

let bench: Bench;
beforeAll(async () => {
  bench = await Bench.start(`CREATE EXTENSION citext; CREATE EXTENSION btree_gist;
    CREATE TYPE mood AS ENUM ('sad', 'ok'); CREATE TYPE pair AS (n numeric, s text); CREATE TYPE felt AS (m mood);
    CREATE COLLATION loose (provider = icu, locale = 'und-u-ks-level1', deterministic = false)`);
});
afterAll(() => bench.stop());

describe('unique keys', () => {
  const keyOf = async (columns: string, index: string) => {
    await bench.define(
      `DROP TABLE IF EXISTS k; CREATE TABLE k (gone int, ${columns}); ALTER TABLE k DROP gone; ${index}`,
    );
    return bench.relation('k').uniques[0]?.key;
  };

  test.each([
    ['a int, b text', 'CREATE UNIQUE INDEX ON k (b, a)', { kind: 'columns', columns: [1, 0] }],
    [
      'a int, b text',
      'CREATE UNIQUE INDEX ON k (b text_pattern_ops) INCLUDE (a)',
      { kind: 'columns', columns: [1] },
    ],
    ['a varchar, m mood', 'CREATE UNIQUE INDEX ON k (a, m)', { kind: 'columns', columns: [0, 1] }],
    [
      'a int, b int',
      'CREATE UNIQUE INDEX ON k (a) WHERE b > 0',
      { kind: 'hashed', expressions: ['"a"'], predicate: '(b > 0)' },
    ],
    [
      'a int, r int4range',
      'ALTER TABLE k ADD EXCLUDE USING gist (a WITH =, r WITH &&)',
      { kind: 'hashed', expressions: ['"a"'], predicate: null },
    ],
    ['r int4range', 'ALTER TABLE k ADD EXCLUDE USING gist (r WITH &&)', { kind: 'whole' }],
    ['p pair', 'CREATE UNIQUE INDEX ON k (p record_image_ops)', { kind: 'whole' }],
    ['f felt', 'CREATE UNIQUE INDEX ON k (f)', { kind: 'whole' }],
    ['r regclass', 'CREATE UNIQUE INDEX ON k (r)', { kind: 'whole' }],
  ])('%s: %s', async (columns, index, key) => {
    expect(await keyOf(columns, index)).toEqual(key);
  });

  test.each([
    ['citext', 'v', 'Ann', 'ANN', 'bob'],
    ['text', 'lower(v)', 'Ann', 'ANN', 'bob'],
    ['text', 'v COLLATE loose', 'é', 'E', 'f'],
    ['text COLLATE loose', 'v', 'é', 'E', 'f'],
    ['text[] COLLATE loose', 'v', '{é}', '{E}', '{f}'],
    ['interval', 'v', '1 day', '24 hours', '25 hours'],
    ['float4', 'v', '0', '-0', '1'],
    ['numeric[]', 'v', '{1.0}', '{1.00}', '{2}'],
    ['jsonb', 'v', '{"a": 1.0}', '{"a":1}', '{}'],
    ['pair', 'v', '(1.0,a)', '(1,a)', '(1,b)'],
    ['numrange', 'v', '[1.0,2)', '[1,2.0)', '[1,2]'],
    ['cidr', 'v', '10.0.0.0/8', '10/8', '11/8'],
    ['mood[]', 'v', '{ok}', '{"ok"}', '{sad}'],
    ['bit(2)', 'v', '01', 'b01', '10'],
  ])('%s indexed by %s hashes alike exactly where it collides', async (type, indexed, one, same, other) => {
    const key = await keyOf(`v ${type}`, `CREATE UNIQUE INDEX ON k (${indexed})`);
    const hash = `SELECT hash_record_extended(ROW(${key?.kind === 'hashed' && key.expressions}), 0) FROM k`;
    const hashOf = (value: string) =>
      bench.session.run('DELETE FROM k', `INSERT INTO k VALUES ('${value}')`, hash);
    expect(await hashOf(other)).not.toEqual(await hashOf(one));
    await expect(bench.session.run(`INSERT INTO k VALUES ('${same}')`)).rejects.toMatchObject({
      code: '23505',
    });
    expect(await hashOf(same)).toEqual(await hashOf(one));
  });

  test('the identity is the primary key, or else the first index by name that can stand in', async () => {
    await bench.define(`CREATE TABLE i (a int, b int NOT NULL, c int NOT NULL, d int NOT NULL);
      CREATE UNIQUE INDEX i5 ON i (d); CREATE UNIQUE INDEX i4 ON i (c); CREATE UNIQUE INDEX i1 ON i (a) NULLS NOT DISTINCT;
      CREATE UNIQUE INDEX i2 ON i (b) WHERE a > 0; ALTER TABLE i ADD CONSTRAINT i3 UNIQUE (b) DEFERRABLE`);
    const { identity, uniques } = bench.relation('i');
    expect(identity).toEqual([2]);
    expect(
      uniques.map(({ name, isIdentity, nullsDistinct, uses }) => [name, isIdentity, nullsDistinct, uses]),
    ).toEqual([
      ['i1', false, false, [0]],
      ['i2', false, true, [0, 1]],
      ['i3', false, true, [1]],
      ['i4', true, true, [2]],
      ['i5', false, true, [3]],
    ]);
    await bench.define('ALTER TABLE i ADD PRIMARY KEY (d, b)');
    expect(bench.relation('i').identity).toEqual([3, 1]);
  });
});

describe('foreign keys', () => {
  test('have one name in all partitions, and the places of each', async () => {
    await bench.define(`CREATE TABLE parent (id bigint PRIMARY KEY, x int) PARTITION BY LIST (id);
      CREATE TABLE parent1 PARTITION OF parent FOR VALUES IN (1);
      CREATE TABLE parent2 (x int, id bigint NOT NULL); ALTER TABLE parent ATTACH PARTITION parent2 DEFAULT;
      CREATE TABLE child (k int, p int CONSTRAINT up REFERENCES parent) PARTITION BY LIST (k);
      CREATE TABLE child1 (p int, k int); ALTER TABLE child ATTACH PARTITION child1 DEFAULT`);
    const common = { name: 'public.child.up', kinds: ['int'] };
    expect(bench.relation('child1').references).toEqual([
      { ...common, columns: [0], others: ['public.parent1', 'public.parent2'] },
    ]);
    expect(bench.relation('parent2').referencedBy).toEqual([
      { ...common, columns: [1], others: ['public.child1'] },
    ]);
  });

  test.each([
    ['numeric', 'int', ['numeric']],
    ['text', 'varchar(3)', ['text']],
    ['float8', 'bigint', null],
    ['char(3)', 'text', null],
    ['timestamptz', 'date', null],
    ['citext', 'citext', null],
  ])('to %s from %s', async (parent, child, kinds) => {
    await bench.define(
      `DROP TABLE IF EXISTS p, c; CREATE TABLE p (k ${parent} PRIMARY KEY); CREATE TABLE c (k ${child} REFERENCES p)`,
    );
    expect(bench.relation('c').references[0]?.kinds).toEqual(kinds);
  });
});

test('names are quoted as format does, and only a bare nextval is a column’s sequence', async () => {
  await bench.define(`CREATE SCHEMA "My schema"; CREATE SEQUENCE s; CREATE TABLE "My schema"."select" (a smallserial,
    b bigint GENERATED ALWAYS AS IDENTITY, c bigint DEFAULT nextval('s'), d bigint DEFAULT nextval('s') + 1)`);
  expect(bench.relation('"My schema"."select"').columns.map((column) => column.sequence)).toEqual([
    '"My schema".select_a_seq',
    '"My schema".select_b_seq',
    'public.s',
    null,
  ]);
});

test('temporary objects are left out', async () => {
  await bench.define('CREATE TEMP TABLE scratch (id serial PRIMARY KEY)');
  expect(bench.catalog.relations.filter((relation) => relation.localName.startsWith('scratch'))).toEqual([]);
  await bench.define('DROP TABLE scratch');
});

test('loading does not wait for a locked table, whose views turn opaque', async () => {
  await bench.define(`CREATE TABLE held (id serial PRIMARY KEY CHECK (id > 0)); CREATE VIEW of_held AS TABLE held;
    CREATE TABLE free (id int); CREATE VIEW of_free AS TABLE free`);
  const holder = await bench.server.connect();
  await holder.run('BEGIN; LOCK held');
  await bench.define();
  expect(['of_held', 'of_free', 'held'].map((name) => bench.query(`TABLE ${name}`).opaque)).toEqual([
    true,
    false,
    false,
  ]);
  await holder.end();
});

test('what stored code may do to a session', async () => {
  const after = async (ddl: string) => {
    await bench.define(ddl);
    return Object.entries(bench.catalog.codeMay).flatMap(([name, may]) => (may ? name : []));
  };
  expect(await after("CREATE FUNCTION a() RETURNS void LANGUAGE sql AS 'UPDATE free SET id = 1'")).toEqual(
    [],
  );
  expect(await after('CREATE RULE r AS ON INSERT TO free DO NOTIFY c')).toEqual(['notify']);
  expect(await after('CREATE VIEW locking AS SELECT pg_try_advisory_lock(1)')).toEqual(['notify', 'lock']);
  const setting = `CREATE FUNCTION b() RETURNS void LANGUAGE plpgsql AS 'BEGIN SET App.A = 1; PERFORM set_config(''app.b'', '''', true); END'`;
  expect(await after(setting)).toEqual(['notify', 'lock', 'configure']);
  expect(bench.catalog.customSettings).toEqual(['app.a', 'app.b']);
});
