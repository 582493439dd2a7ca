import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import type { ClusterEvent } from '../../certifier/admin.js';
import { Backend } from '../../shared/wire/backend.js';
import { FieldReader, FrameWriter } from '../../shared/wire/frames.js';
import { BINARY_FORMAT, Frontend } from '../../shared/wire/frontend.js';
import { WireClient } from '../balancer/support/wire-client.js';
import { type Cluster, startCluster } from '../support/cluster.js';
import type { Connection } from '../support/connection.js';
import { type Postgres, startPostgres } from '../support/postgres.js';
import { until } from '../support/until.js';

const [READ, WRITE] = [0x40000, 0x20000];
const NO_REPLAY = { 'onecopy.retry': 'off' };

let cluster: Cluster;
let plain: Postgres;
let r1: Connection;
let r2: Connection;

beforeAll(async () => {
  [cluster, plain] = await Promise.all([startCluster({ flags: ['--max-writeset=4MB'] }), startPostgres()]);
  r1 = await cluster.connect({ replica: 'r1', settings: NO_REPLAY });
  r2 = await cluster.connect({ replica: 'r2', settings: NO_REPLAY });
  const setUp = 'CREATE ROLE ann; CREATE ROLE bob; CREATE TABLE notes (id int); GRANT ALL ON notes TO PUBLIC';
  await Promise.all([r1.run(setUp), (await plain.connect()).run(setUp)]);
});
afterAll(() => Promise.all([cluster?.stop(), plain?.stop()]));

const create = (db: Connection, text = '') => db.value<number>('SELECT lo_from_bytea(0, $1)', [text]);
const textOf = (db: Connection, id: number) => db.value(`SELECT encode(lo_get(${id}), 'escape')`);
const caught = (sql: string) =>
  `DO $$ BEGIN ${sql}; EXCEPTION WHEN others THEN INSERT INTO notes VALUES (1); END $$`;

async function transcript(db: Connection, script: readonly string[]): Promise<unknown[]> {
  const replies = [];
  for (const sql of script)
    replies.push([sql, await db.run(sql).catch(({ code, message }) => `${code} ${message}`)]);
  return replies;
}

const STATE = `SELECT oid, lomowner::regrole, lomacl::text, md5(lo_get(oid)), obj_description(oid, 'pg_largeobject'),
    ARRAY(SELECT concat(refobjid::regrole, deptype) FROM pg_shdepend WHERE classid = 2613 AND objid = m.oid ORDER BY 1),
    (SELECT count(*) FROM pg_largeobject WHERE loid < 1000) AS pages
  FROM pg_largeobject_metadata m WHERE oid < 1000 ORDER BY 1`;

test.each<[string, string[]]>([
  [
    'descriptors, holes and savepoints',
    [
      'BEGIN',
      `SELECT lo_open(lo_create(1), ${WRITE})`,
      `SELECT lowrite(0, repeat('abc', 1000)::bytea), lowrite(0, ''), lo_lseek(0, 9000, 0), lowrite(0, 'far')`,
      'SAVEPOINT s',
      `SELECT lo_truncate(0, 5), lo_from_bytea(2, 'undone'), lo_open(2, ${READ})`,
      `SELECT lowrite(1, 'x')`,
      'ROLLBACK TO s',
      'SELECT lo_lseek64(0, -5, 2), loread(0, 100), lo_tell(0), lo_truncate64(0, 8192), lo_close(0)',
      `SELECT lo_from_bytea(2, repeat('0123456789', 200000)::bytea), lo_put(2, 2047, 'xy'), lo_put(2, 1, NULL)`,
      'SELECT lo_get(2, 2045, 6)',
      'COMMIT',
      'SELECT loread(0, 1)',
      `SELECT lo_unlink(1), lo_from_bytea(1, 'again'), lo_put(1, 5000, 'x')`,
      `SELECT lo_put(1, -1, 'x')`,
      'SELECT lo_create(1)',
      'SELECT lo_unlink(999)',
      caught('PERFORM lo_create(1)'),
      caught(`PERFORM lo_put(1, 0, 'undone'), 1 / (random() * 0)::int`),
      'CREATE TEMP TABLE counted (id serial); INSERT INTO counted DEFAULT VALUES; SELECT lo_unlink(lo_creat(-1)), lastval()',
    ],
  ],
  [
    'owners and privileges',
    [
      `SET ROLE ann; SELECT lo_from_bytea(10, 'hers'), lo_create(11); COMMENT ON LARGE OBJECT 11 IS 'gone'; SET ROLE bob`,
      'SELECT lo_get(10)',
      `SELECT lo_put(10, 0, 'x')`,
      'SELECT lo_unlink(10)',
      `SELECT lo_import('PG_VERSION')`,
      `SET ROLE ann; GRANT ALL ON LARGE OBJECT 10, 11 TO bob; COMMENT ON LARGE OBJECT 10 IS 'kept'; SET ROLE bob`,
      `SELECT lo_put(10, 0, 'H'), lo_create(12)`,
      `SET ROLE ann; SELECT lo_unlink(11); RESET ROLE; SELECT lo_import('PG_VERSION', 13), lo_create(11)`,
      'DROP ROLE ann',
      `DO $$ BEGIN CREATE ROLE "Cy D"; SET ROLE "Cy D"; PERFORM lo_create(14); RESET ROLE; END $$`,
      'ALTER LARGE OBJECT 13 OWNER TO bob; REASSIGN OWNED BY bob TO ann',
      `BEGIN; ALTER LARGE OBJECT 12 OWNER TO "Cy D"; DROP OWNED BY "Cy D"; SELECT lo_from_bytea(12, 'new'); COMMIT`,
    ],
  ],
  [
    'lo_manage, and a migration from bytea',
    [
      `CREATE EXTENSION lo; CREATE TABLE files (id int PRIMARY KEY, body bytea);
       INSERT INTO files SELECT g, g::text::bytea FROM generate_series(20, 23) g`,
      'ALTER TABLE files ALTER body TYPE lo USING lo_from_bytea(id, body)',
      'CREATE TRIGGER manage BEFORE UPDATE OR DELETE ON files FOR EACH ROW EXECUTE FUNCTION lo_manage(body)',
      `UPDATE files SET body = lo_from_bytea(24, 'newer') WHERE id = 20`,
      'UPDATE files SET body = NULL WHERE id = 21; UPDATE files SET id = id + 10',
      'DELETE FROM files WHERE id < 33 RETURNING *',
    ],
  ],
])('%s are as on one server, on every replica', async (_name, script) => {
  const [ours, theirs] = [await cluster.connect(), await plain.connect()];
  expect(await transcript(ours, script)).toEqual(await transcript(theirs, script));
  for (const replica of [r1, r2]) expect(await replica.run(STATE)).toEqual(await theirs.run(STATE));
});

test('no id is given twice, and writers of different objects do not meet', async () => {
  const ids = await Promise.all(
    [r1, r2].map(async (db) => {
      const made = [];
      for (let round = 0; round < 5; round += 1) {
        made.push(await create(db, 'short-lived'));
        await db.run(`SELECT lo_unlink(${made.at(-1)})`);
      }
      return made;
    }),
  );
  await r1.run('SELECT lo_unlink(lo_create(0)) FROM generate_series(1, 400)');
  await r2.run(`DO $$ BEGIN EXECUTE 'ALTER SEQUENCE pg_' || 'onecopy.drawn RESTART'; END $$`);
  expect(new Set(ids.flat()).size).toBe(10);
  expect(await create(r2)).toBeGreaterThan(Math.max(...ids.flat()) + 400);
});

describe('of two transactions, one loses', () => {
  test.each([
    ['write different pages of an object', `SELECT lo_put(#, 9000, 'x')`, `SELECT lo_put(#, 0, 'y')`],
    ['write to an object and remove it', `SELECT lo_put(#, 9000, 'x')`, 'SELECT lo_unlink(#)'],
    [
      'read an object and write it',
      'SELECT lo_get(#); INSERT INTO notes VALUES (2)',
      `SELECT lo_put(#, 0, 'y')`,
    ],
    [
      'read it in a block that is rolled back, and write it',
      caught('PERFORM lo_get(#); RAISE division_by_zero'),
      `SELECT lo_put(#, 0, 'y')`,
    ],
    [
      'list the objects and add one',
      'INSERT INTO notes SELECT count(*) FROM pg_largeobject_metadata',
      'SELECT lo_create(0)',
    ],
  ])('if they %s', async (_name, first, second) => {
    const id = String(await create(r1, 'old'));
    for (const other of [await cluster.connect('r1'), r2]) {
      await other.run(`SELECT lo_create(${id}) WHERE ${id} NOT IN (SELECT oid FROM pg_largeobject_metadata)`);
      await r1.run('BEGIN', first.replaceAll('#', id));
      await other.run(second.replaceAll('#', id));
      await expect(r1.run('COMMIT')).rejects.toMatchObject({ code: '40001' });
    }
  });

  test('if one makes an object for a role that the other drops, in any database', async () => {
    await r1.run('CREATE DATABASE other');
    const maker = await cluster.connect({ replica: 'r1', database: 'other', settings: NO_REPLAY });
    const dropper = await cluster.connect({ settings: NO_REPLAY });
    for (const [first, second] of [
      [dropper, maker],
      [maker, dropper],
    ]) {
      await r1.run('CREATE ROLE "Go ne"');
      await maker.run('BEGIN', 'SET LOCAL ROLE "Go ne"', 'SELECT lo_create(0)', 'RESET ROLE');
      await dropper.run('BEGIN', 'DROP ROLE "Go ne"');
      await first?.run('COMMIT');
      await expect(second?.run('COMMIT')).rejects.toMatchObject({ code: '40001' });
    }
    await r1.run('DROP DATABASE other WITH (FORCE)');
  });

  test('but not if they use different objects', async () => {
    const [mine, theirs] = [await create(r1, 'mine'), await create(r1)];
    await r1.run('BEGIN', `SELECT lo_open(${mine}, ${WRITE})`, 'SELECT lowrite(0, loread(0, 9))');
    await r2.run(`SELECT lo_put(${theirs}, 0, 'x'); GRANT SELECT ON LARGE OBJECT ${theirs} TO ann`);
    await r1.run('COMMIT');
    expect(await textOf(r2, mine)).toBe('minemine');
  });

  test('nor if the second has waited for the row that names the object', async () => {
    const [a, b] = [
      await cluster.connect({ settings: NO_REPLAY }),
      await cluster.connect({ settings: NO_REPLAY }),
    ];
    const id = await create(a);
    await a.run(`INSERT INTO notes VALUES (${id})`);
    const lock = `SELECT FROM notes WHERE id = ${id} FOR UPDATE`;
    const append = (text: string) => `SELECT lo_put(${id}, length(lo_get(${id})), '${text}')`;
    await a.run('BEGIN', lock, append('a'));
    await b.run('BEGIN', 'INSERT INTO notes VALUES (3)');
    await Promise.all([b.run(lock, append('b'), 'COMMIT'), a.run('COMMIT')]);
    expect(await textOf(r2, id)).toBe('ab');
  });
});

test.each(['SELECT loread(1, 9)', 'SELECT lo_lseek(1, 0, 2)', `SELECT lowrite(1, 'x')`])(
  'a block keeps its snapshot, and %s fails rather than see past it',
  async (use) => {
    const id = await create(r1, 'old');
    await r1.run('BEGIN', `SELECT lo_open(${id}, ${READ}), lo_open(${id}, ${WRITE})`);
    await (await cluster.connect('r1')).run(`SELECT lo_put(${id}, 0, 'newer')`);
    expect(await r1.value(`SELECT encode(loread(0, 9), 'escape')`)).toBe('old');
    await expect(r1.run(use)).rejects.toMatchObject({ code: '40001' });
    await r1.run('ROLLBACK');
  },
);

test.each([
  ['past the writeset limit', '54000', `SELECT lo_put(#, 0, repeat('x', 5000000)::bytea)`],
  ['in a read-only transaction', '25006', `SET TRANSACTION READ ONLY; SELECT lo_put(#, 0, 'x')`],
  [
    'by the original function',
    '42501',
    `SET LOCAL ROLE ann; DO $$ BEGIN PERFORM onecopy_lo_put(#, 0, 'x'); END $$`,
  ],
  ['by the original, as a superuser', '0A000', `DO $$ BEGIN PERFORM onecopy_lo_put(#, 0, 'x'); END $$`],
  [
    'through a descriptor whose note is wrong',
    '0A000',
    `SELECT lo_open(#, ${WRITE}); DO $$ BEGIN SET LOCAL onecopy.descriptor_0 = '2 f'; PERFORM lowrite(0, 'x'); END $$`,
  ],
  [
    'by a function in an index',
    '0A000',
    `CREATE FUNCTION sly(int) RETURNS int IMMUTABLE LANGUAGE sql AS $$ SELECT lo_put(#, 0, 'x'); SELECT $1 $$;
     CREATE INDEX ON notes (sly(id))`,
  ],
])('a write %s fails with %s', async (_how, code, sql) => {
  const id = await create(r1, 'old');
  await expect(r1.run(sql.replaceAll('#', String(id)))).rejects.toMatchObject({ code });
  expect(await textOf(r1, id)).toBe('old');
});

test('the fast path knows a function by one id on every replica', async () => {
  const client = await WireClient.logIn(cluster.address, { options: '-c onecopy.replica=r2' });
  const int = (value: number) => Buffer.from(value.toString(16).padStart(8, '0'), 'hex');
  const call = async (
    name: string | number,
    ...values: Buffer[]
  ): Promise<Buffer | string | null | undefined> => {
    const oid = typeof name === 'number' ? name : await r1.value<number>(`SELECT '${name}'::regproc::oid`);
    const writer = new FrameWriter(Frontend.FunctionCall).int32(oid).uint16(1).uint16(BINARY_FORMAT);
    const from = client.frames.length;
    client.send(
      writer
        .list(values, (value) => writer.value(value))
        .uint16(BINARY_FORMAT)
        .end(),
    );
    await client.read();
    const [reply = Buffer.alloc(0), ...rest] = client.frames.slice(from);
    expect(rest).toHaveLength(1);
    return reply[0] === Backend.FunctionCallResponse ? new FieldReader(reply).value() : client.lastError?.C;
  };

  expect(await call('lo_create', int(500))).toEqual(int(500));
  await client.ask('BEGIN');
  expect(await call('lo_open', int(500), int(WRITE))).toEqual(int(0));
  expect(await call('lowrite', int(0), Buffer.from('quick'))).toEqual(int(5));
  expect(await call('lo_lseek', int(0), int(1), int(0))).toEqual(int(1));
  expect(await call('loread', int(0), int(100))).toEqual(Buffer.from('uick'));
  await client.ask('COMMIT');
  expect(await textOf(r1, 500)).toBe('quick');

  expect(await call('int4pl', int(1), int(2))).toEqual(int(3));
  expect(await call('lo_close', int(0))).toBe('42704');
  expect(await call('lo_close')).toBe('08P01');
  expect(await call(1)).toBe('42883');
  expect(await call(100_000)).toBe('0A000');
  client.close();
});

test('an object that only its origin has costs that replica alone', async () => {
  await (await cluster.direct('r3')).run(`SELECT onecopy_lo_from_bytea(501, 'stray')`);
  // The origin may end the connection before it has answered.
  await (await cluster.connect('r3')).run(`SELECT lo_put(501, 0, 'x')`).catch(() => {});
  const rebuilt = await until(async () => {
    const { events } = (await cluster.http<{ events: ClusterEvent[] }>('GET', '/v1/events')).body;
    return events.find(({ kind }) => kind === 'rebuild-finished');
  });
  expect(rebuilt.replicas).toContain('r3');
  await cluster.untilServing();
  await cluster.expectConverged();
  expect(await textOf(await cluster.connect('r3'), 500)).toBe('quick');
});
