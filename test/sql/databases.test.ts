import { setTimeout as sleep } from 'node:timers/promises';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { Database } from '../../replica-agent/databases/database.js';
import type { Replica } from '../../replica-agent/replica.js';
import { findDatabase, fromShownName } from '../../shared/databases.js';
import { type Cluster, type ConnectOptions, startCluster } from '../support/cluster.js';
import type { Connection } from '../support/connection.js';
import { until } from '../support/until.js';

const REPLICAS = ['r1', 'r2', 'r3'];

let cluster: Cluster;
let admin: Connection;

beforeAll(async () => {
  cluster = await startCluster({ env: { ONECOPY_REBUILD: 'off' } });
  admin = await cluster.connect();
  await admin.run(
    "CREATE ROLE clerk LOGIN PASSWORD 'clerk'",
    "CREATE ROLE maker LOGIN CREATEDB PASSWORD 'maker'",
  );
});
afterAll(() => cluster.stop());

const as = (user: string): ConnectOptions => ({ user, password: user });
const failure = (attempt: Promise<unknown>) =>
  attempt.then(
    () => 'ok',
    (error) => error.code,
  );

async function runIn(options: ConnectOptions, ...statements: string[]) {
  const connection = await cluster.connect(options);
  return connection.run(...statements).finally(() => connection.end());
}

async function onEach(database: string, sql: string) {
  const values = [];
  for (const replica of REPLICAS)
    values.push(Object.values((await runIn({ database, replica }, sql))[0] ?? {})[0]);
  return values;
}

async function leftovers(replica: string) {
  const server = await cluster.direct(replica);
  const sql = "SELECT count(*)::int FROM pg_database WHERE datname ~ '^onecopy_(new|dropped)'";
  return server.value(sql).finally(() => server.end());
}

test('a database is made, copied, renamed and dropped on every replica', async () => {
  await admin.run('CREATE DATABASE shop OWNER maker CONNECTION LIMIT 40');
  await runIn(
    { database: 'shop', replica: 'r2', ...as('maker') },
    'CREATE TABLE item (id serial PRIMARY KEY, name text)',
    "INSERT INTO item (name) VALUES ('pen')",
  );
  expect(await admin.value("SELECT to_regclass('item')")).toBeNull();
  await runIn(as('maker'), 'CREATE DATABASE "shop\'s ""copy""" TEMPLATE shop');
  await admin.run('ALTER DATABASE "shop\'s ""copy""" RENAME TO branch');
  await runIn({ database: 'branch', replica: 'r3' }, "INSERT INTO item (name) VALUES ('ink')");

  const items = "SELECT string_agg(id || name, ',' ORDER BY id) FROM item";
  expect(await onEach('shop', items)).toEqual(Array(3).fill('1pen'));
  expect(await onEach('branch', items)).toEqual(Array(3).fill('1pen,2ink'));
  const listing =
    "SELECT string_agg(concat_ws(' ', datname, datdba::regrole, datconnlimit), ',' ORDER BY datname) FROM pg_database WHERE NOT datistemplate";
  expect(await onEach('postgres', listing)).toEqual(
    Array(3).fill('branch maker -1,postgres postgres -1,shop maker 40'),
  );
  // The first database's home is the replica that was first to serve.
  const { homes } = await cluster.status();
  expect(Object.keys(homes).sort()).toEqual(['branch', 'postgres', 'shop']);
  expect(Object.values(homes).sort()).toEqual(REPLICAS);

  const visitor = await cluster.connect({ database: 'branch', replica: 'r3' });
  const ended = new Promise((resolve) => visitor.once('error', resolve));
  await admin.run('DROP DATABASE branch WITH (FORCE)');
  expect(await ended).toMatchObject({ code: '57P01' });
  expect(await failure(cluster.connect({ database: 'branch' }))).toBe('3D000');
  for (const replica of REPLICAS) await until(async () => (await leftovers(replica)) === 0);
});

test.each([
  ['postgres', 'CREATE DATABASE shop', '42P04'],
  ['postgres', 'CREATE DATABASE template1', '42P04'],
  ['postgres', 'CREATE DATABASE x OWNER nobody', '42704'],
  ['postgres', 'CREATE DATABASE x TEMPLATE missing', '3D000'],
  ['postgres', "CREATE DATABASE x LC_COLLATE 'nonsense'", '42809'],
  ['postgres', 'CREATE DATABASE x OWNER maker OWNER clerk', '42601'],
  ['postgres', 'CREATE DATABASE x COLOUR blue', '42601'],
  ['postgres', "CREATE DATABASE x ENCODING 'SQL_ASCII' LOCALE 'C'", '0A000'],
  ['postgres', 'CREATE DATABASE x TEMPLATE postgres', '0A000'],
  ['postgres', 'SELECT 1; CREATE DATABASE x', '25001'],
  ['postgres', 'DO $$ BEGIN CREATE DATABASE x; END $$', '25001'],
  ['postgres', 'DROP DATABASE missing', '3D000'],
  ['postgres', 'DROP DATABASE IF EXISTS missing', 'ok'],
  ['postgres', 'DROP DATABASE postgres', '55006'],
  ['postgres', 'DROP DATABASE template0', '42809'],
  ['postgres', 'ALTER DATABASE shop RENAME TO postgres', '42P04'],
  ['postgres', 'DROP ROLE maker', '2BP01'],
  ['postgres', "ALTER DATABASE template1 SET work_mem = '1MB'", '0A000'],
  ['postgres', 'DO $$ BEGIN ALTER DATABASE shop RENAME TO hidden; END $$', '0A000'],
  ['postgres', 'DO $$ BEGIN ALTER DATABASE shop ALLOW_CONNECTIONS false; END $$', '0A000'],
  ['clerk', 'CREATE DATABASE x', '42501'],
  ['clerk', 'DROP DATABASE shop', '42501'],
  ['maker', 'CREATE DATABASE x OWNER clerk', '42501'],
  ['maker', 'CREATE DATABASE onecopy_template1', '42939'],
  ['maker', 'ALTER DATABASE shop RENAME TO onecopy_postgres', '42939'],
])('as %s, %s gives %s', async (user, sql, code) => {
  expect(await failure(runIn(user === 'postgres' ? {} : as(user), sql))).toBe(code);
  expect(await admin.value("SELECT count(*)::int FROM pg_database WHERE datname IN ('x', 'hidden')")).toBe(0);
});

test('a connection on another replica is in the way, until it goes', async () => {
  await runIn(as('maker'), 'CREATE DATABASE busy');
  const visitor = await cluster.connect({ database: 'busy', replica: 'r3' });
  const commands = [
    'DROP DATABASE busy',
    'ALTER DATABASE busy RENAME TO x',
    'CREATE DATABASE x TEMPLATE busy',
  ];
  const codes = await Promise.all(commands.map((sql) => failure(runIn({ replica: 'r1' }, sql))));
  expect(codes).toEqual(Array(3).fill('55006'));
  expect(await failure(runIn({ replica: 'r1', ...as('maker') }, 'DROP DATABASE busy WITH (FORCE)'))).toBe(
    '42501',
  );

  await admin.run('ALTER DATABASE busy ALLOW_CONNECTIONS false');
  expect(await failure(cluster.connect({ database: 'busy' }))).toBe('55000');
  await visitor.run('CREATE TABLE still_open (n int)');
  const dropping = admin.run('DROP DATABASE busy');
  await visitor.end();
  await dropping;
});

test("roles, and a database's properties, are the same from wherever they are changed", async () => {
  const inShop = await cluster.connect({ database: 'shop', replica: 'r3' });
  await inShop.run("CREATE ROLE guest LOGIN PASSWORD 'guest'", 'GRANT SELECT ON item TO guest');
  await admin.run(
    'REVOKE CONNECT ON DATABASE shop FROM PUBLIC',
    'GRANT CONNECT ON DATABASE shop TO guest',
    "ALTER ROLE guest IN DATABASE shop SET work_mem = '3MB'",
    "COMMENT ON DATABASE shop IS 'it''s open'",
  );
  for (const replica of REPLICAS) {
    const rows = await runIn(
      { database: 'shop', replica, ...as('guest') },
      "SELECT name, current_setting('work_mem') AS memory FROM item",
    );
    expect(rows).toEqual([{ name: 'pen', memory: '3MB' }]);
    expect(await failure(cluster.connect({ database: 'shop', replica, ...as('clerk') }))).toBe('42501');
  }
  expect(await failure(admin.run('DROP ROLE guest'))).toBe('2BP01');
  await inShop.run('REVOKE ALL ON item FROM guest');
  await admin.run('DO $$ BEGIN REVOKE ALL ON DATABASE shop FROM guest; DROP ROLE guest; END $$');
  await inShop.run('GRANT CONNECT ON DATABASE shop TO PUBLIC');
  await inShop.end();
  await cluster.expectConverged();
});

test('work in one database neither aborts nor locks out work in another', async () => {
  const settings = { 'onecopy.retry': 'off' };
  const [first, shop] = [
    await cluster.connect({ replica: 'r1', settings }),
    await cluster.connect({ database: 'shop', replica: 'r2', settings }),
  ];
  await first.run('CREATE TABLE item (id int PRIMARY KEY, name text)', "INSERT INTO item VALUES (1, 'pen')");
  await first.run(
    'BEGIN',
    'SELECT pg_advisory_xact_lock(1)',
    'SELECT * FROM item',
    "UPDATE item SET name = 'a'",
    'ALTER TABLE item ADD n int',
  );
  await shop.run('BEGIN', 'SELECT * FROM item', "UPDATE item SET name = 'b'", 'ALTER TABLE item ADD m int');
  expect(await shop.value('SELECT pg_try_advisory_xact_lock(1)')).toBe(true);
  await admin.run('CREATE DATABASE passing', 'DROP DATABASE passing');
  await shop.run('COMMIT');
  await first.run('COMMIT');

  // Within one, they still conflict.
  const other = await cluster.connect({ database: 'shop', replica: 'r3', settings });
  await shop.run('BEGIN', "SELECT * FROM item WHERE name = 'c'", "INSERT INTO item VALUES (100, 'd')");
  await other.run(
    'BEGIN',
    "SELECT * FROM item WHERE name = 'd'",
    "INSERT INTO item VALUES (101, 'c')",
    'COMMIT',
  );
  expect(await failure(shop.run('COMMIT'))).toBe('40001');
  expect((await cluster.http('GET', '/v1/conflicts')).body).toMatchObject({
    tables: [{ table: 'shop/public.item' }],
  });
  for (const connection of [first, shop, other]) await connection.end();
});

test('a notification reaches the listeners of its own database', async () => {
  const heard: string[] = [];
  const listeners = [await cluster.connect('r1'), await cluster.connect({ database: 'shop', replica: 'r1' })];
  for (const [at, listener] of listeners.entries()) {
    listener.on('notification', ({ payload }) => heard.push(`${at} ${payload}`));
    await listener.run('LISTEN news');
  }
  await runIn({ database: 'shop', replica: 'r2' }, "NOTIFY news, 'shop'");
  await until(() => heard.length === 1);
  await runIn({ replica: 'r2' }, "NOTIFY news, 'first'");
  await until(() => heard.length === 2);
  expect(heard).toEqual(['1 shop', '0 first']);
  for (const listener of listeners) await listener.end();
});

test('the API runs transactions in a database, and streams its changes apart', async () => {
  const { version: after } = await cluster.status();
  const authorization = `Basic ${btoa(`postgres:${cluster.password}`)}`;
  const statements = [{ sql: "INSERT INTO item (id, name) VALUES (7, 'cap')" }];
  const { body } = await cluster.http(
    'POST',
    '/v1/transactions',
    { database: 'shop', statements },
    { authorization },
  );
  const stream = async (query: string) =>
    (await cluster.http<string>('GET', `/v1/writesets?after=${after}&until=${body.version}${query}`)).body;
  expect(await stream('&database=shop')).toContain('{"kind":"insert","table":"public.item","new":{"id":"7"');
  expect(await stream('')).toContain('"writeset":[]');
});

test("what is put in template1 is in the next database, and not in the servers' own", async () => {
  await runIn({ database: 'template1' }, 'CREATE DATABASE bare', 'GRANT CREATE ON SCHEMA public TO clerk');
  await admin.run('CREATE DATABASE granted');
  await runIn({ database: 'granted', ...as('clerk') }, 'CREATE TABLE allowed (n int)');
  await runIn({ database: 'template1' }, 'CREATE TABLE inherited (n int)');
  await runIn(as('maker'), 'CREATE DATABASE heir');
  const has = "SELECT to_regclass('inherited') IS NOT NULL";
  expect([await onEach('bare', has), await onEach('heir', has)]).toEqual([
    Array(3).fill(false),
    Array(3).fill(true),
  ]);
  await runIn({ database: 'template1' }, 'DROP TABLE inherited', 'REVOKE CREATE ON SCHEMA public FROM clerk');
  await admin.run('DROP DATABASE bare', 'DROP DATABASE granted', 'DROP DATABASE heir');
});

test('copying a database does not close it under work that came before or after', async () => {
  const start = async () => {
    const replica = {
      stopped: false,
      sequencer: { pending: [] },
      receive() {},
      stop: () => {
        replica.stopped = true;
      },
    };
    return replica as unknown as Replica;
  };
  const marked = { id: 'd000000000001', name: 'template', allowsConnections: true };
  const database = new Database(marked, 0, { delivered: 0, start, failed() {} });
  const stopped = () => database.use(async (replica) => Reflect.get(await sleep(1, replica), 'stopped'));
  const copy = () =>
    database.alone(
      async () => database.replica,
      () => {},
    );
  expect(await Promise.all([stopped(), copy()])).toEqual([false, null]);
  expect(await Promise.all([stopped(), copy(), stopped()])).toEqual([false, null, false]);
});

test('a name finds its database, however long it is and whatever is in it', () => {
  const databases = ['a', 'a/b', 'n'.repeat(63)].map((name, at) => ({ id: `d00000000000${at}`, name }));
  expect(findDatabase('n'.repeat(70), databases)).toBe(databases[2]);
  expect(fromShownName('a/b/public.t', databases)).toBe('d000000000001/public.t');
});

describe('faults', () => {
  test('a replica that was away does all of it in order, and so does a cluster that was killed', async () => {
    await cluster.http('POST', '/v1/replicas/r3/drain');
    await cluster.killReplica('r3');
    await admin.run('CREATE DATABASE early');
    await runIn({ database: 'early' }, 'CREATE TABLE t AS SELECT 1 AS n');
    await admin.run('CREATE DATABASE late TEMPLATE early STRATEGY FILE_COPY');
    await runIn({ database: 'early' }, 'INSERT INTO t VALUES (2)');
    await admin.run('DROP DATABASE early', 'ALTER DATABASE late RENAME TO early');
    await runIn({ database: 'early' }, 'INSERT INTO t VALUES (3)');
    await cluster.http('POST', '/v1/replicas/r3/resume');
    await cluster.kill();
    await cluster.start();
    await cluster.untilServing();
    expect(await onEach('early', 'SELECT array_agg(n ORDER BY n) FROM t')).toEqual(Array(3).fill([1, 3]));
    await cluster.expectConverged();
  });

  test('verify names the database in which a replica differs', async () => {
    const { host, port, user, password } = cluster.directAddress('r2');
    await runIn(
      { host, port, user, password, database: 'early' },
      "SELECT setval('pg_onecopy.pass', -1)",
      'SET session_replication_role = replica',
      'DELETE FROM t',
    );
    expect((await cluster.http('POST', '/v1/verify')).body).toMatchObject({
      differences: [{ object: 'rows of public.t in database early', replicas: ['r2'] }],
    });
  });
});
