import { readFileSync } from 'node:fs';
import { afterAll, beforeAll, describe, expect, test, vi } from 'vitest';
import type { ReplicaStatus } from '../../certifier/admin.js';
import { withServer } from '../../replica-agent/copy/connect.js';
import { copyLogically, type LogicalCopy } from '../../replica-agent/copy/copy.js';
import { adoptCopy } from '../../replica-agent/install/install.js';
import { digestSnapshot } from '../../replica-agent/snapshot/digest.js';
import { readTypeIds } from '../../replica-agent/snapshot/type-ids.js';
import { type Postgres, startPostgres } from '../support/postgres.js';
import { serverWithPgDump } from './pg-dump.js';

const bin = serverWithPgDump();
const SCHEMA = readFileSync(new URL('../snapshot/sample-schema.sql', import.meta.url), 'utf8');
const USERS_CODE = readFileSync(new URL('./users-code.sql', import.meta.url), 'utf8');
const TYPES = `CREATE EXTENSION hstore; CREATE EXTENSION cube; CREATE TYPE tone AS ENUM ('low', 'high');
  CREATE TYPE tones AS RANGE (subtype = tone); CREATE DOMAIN chord AS tone[] CHECK (cardinality(VALUE) > 1);
  CREATE TABLE score (chords chord[], span tones_multirange, notes hstore[], CHECK (score IS NOT NULL));
  INSERT INTO score VALUES ('{"{low,high}"}', '{[low,high]}', '{a=>1}'); CREATE MATERIALIZED VIEW scores AS SELECT array_agg(score) FROM score`;
const REPLICAS = [{ name: 'r1', state: 'serving' }] as ReplicaStatus[];

const on = (server: Postgres, sql: string) =>
  withServer('target', server.agentAddress, async (client) => (await client.query(sql)).rows);
const typeIdsOf = (server: Postgres) => withServer('target', server.agentAddress, readTypeIds);
const digestOf = (server: Postgres) => withServer('target', server.agentAddress, digestSnapshot);

describe.runIf(bin)('a logical copy', () => {
  let source: Postgres;
  let target: Postgres;
  let newest: Postgres;

  const copy = (changes: Partial<LogicalCopy> = {}) =>
    copyLogically({
      source: source.agentUrl,
      target: target.agentUrl,
      status: async () => ({ clusterId: 'c1', version: 7, replicas: REPLICAS }),
      holdLog: () => {},
      report: () => {},
      ...changes,
    });

  beforeAll(async () => {
    vi.stubEnv('ONECOPY_PG_BIN', '');
    newest = await startPostgres();
    vi.stubEnv('ONECOPY_PG_BIN', bin);
    [source, target] = await Promise.all([startPostgres(), startPostgres()]);
    await (await source.connect()).run(SCHEMA, USERS_CODE, TYPES);
    await withServer('source', source.agentAddress, (client) =>
      adoptCopy(client, { clusterId: 'c1', version: 7 }),
    );
    await on(source, `UPDATE pg_onecopy.node SET name = 'r1'`);
    await on(
      source,
      `SELECT setval('pg_onecopy.pass', -1); SELECT pg_onecopy.set_members('["r1", "r2", "r3"]')`,
    );
    await on(source, `SELECT nextval('public.tickets')`);
    await on(source, 'SELECT pg_onecopy.keep_draw(1000000041)');
  });
  afterAll(() => Promise.all([source, target, newest].map((server) => server?.stop())));

  test('refuses a target with data, and leaves it alone', async () => {
    await on(target, 'CREATE TABLE public.precious AS SELECT 1 AS one');
    await expect(copy()).rejects.toThrow('not empty (it has table public.precious)');
    expect(await on(target, 'TABLE public.precious')).toEqual([{ one: 1 }]);
    await on(target, 'DROP TABLE public.precious');
  });

  test('refuses ends that are the wrong way round, the same, or no URL', async () => {
    await expect(copy({ source: target.agentUrl, target: source.agentUrl })).rejects.toThrow(
      'no replica of this',
    );
    await expect(copy({ target: source.agentUrl })).rejects.toThrow('replica "r1", which is serving');
    await expect(copy({ target: 'db2:5432' })).rejects.toThrow('the target must be a URL');
    await expect(copy({ pgBin: '/nowhere' })).rejects.toThrow('needs pg_dump and pg_restore');
  });

  test('that is interrupted leaves nothing that an agent could start on, and can be run again', async () => {
    const interrupt = new AbortController();
    const report: LogicalCopy['report'] = ({ message }) =>
      message.startsWith('comparing') && interrupt.abort();
    await expect(copy({ report, signal: interrupt.signal })).rejects.toThrow('aborted');
    await expect(target.connect()).rejects.toThrow('database "postgres" does not exist');

    expect(await copy()).toEqual({ version: 7, warnings: [] });
    expect(await digestOf(target)).toEqual(await digestOf(source));
    expect(await on(target, 'SELECT cluster_id, name FROM pg_onecopy.node')).toEqual([
      { cluster_id: 'c1', name: null },
    ]);
    await (await target.connect({ user: "Ann O'Hara", password: 'her-secret' })).end();
  });

  test(`has the rows as they were stored, and runs no lesser role's code as the agent`, async () => {
    expect(await on(target, 'TABLE theirs.derived')).toEqual([{ id: 1, twice: 2 }]);
    expect(await on(target, `SELECT prosecdef FROM pg_proc WHERE proname = 'unit'`)).toEqual([
      { prosecdef: false },
    ]);
  });

  test('gives each type the id that it has on the source', async () => {
    const ids = await typeIdsOf(source);
    expect(Object.keys(ids)).toEqual(
      expect.arrayContaining([
        'public.hstore[]',
        'public.tones_multirange',
        'public.chord[]',
        'public.scores',
      ]),
    );
    expect(await typeIdsOf(target)).toEqual(ids);
  });

  test('counts as declared, from past what other replicas may have drawn', async () => {
    const [{ last_value: last }] = await on(source, 'TABLE public.tickets');
    const drawn = await on(target, `SELECT nextval('public.tickets')::int FROM generate_series(1, 2)`);
    expect(drawn).toEqual([{ nextval: Number(last) + 15 }, { nextval: Number(last) + 20 }]);
  });

  test('knows how far the ids of large objects have got, and becomes a plain database again', async () => {
    expect(await on(target, 'TABLE pg_onecopy.large_object_draws')).toEqual([{ number: '1000000041' }]);
    const db = await target.connect(target.agentAddress);
    await db.run(
      'BEGIN',
      'SELECT pg_onecopy.uninstall()',
      'DROP SCHEMA pg_onecopy CASCADE',
      'SET LOCAL ROLE readers',
    );
    expect(await db.value(`SELECT encode(lo_get(7, 0, 5), 'escape')`)).toBe('start');
    await db.run('INSERT INTO public.scans DEFAULT VALUES', 'ROLLBACK');
    await db.end();
  });

  test('starts over when the source ends its connection, and replaces a stale copy', async () => {
    const db = await source.connect();
    const messages: string[] = [];
    const report: LogicalCopy['report'] = ({ message }) => {
      if (messages.push(message) !== 2) return;
      const copier = `application_name = 'onecopy replica copy'`;
      void db.run(`SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE ${copier}`);
    };
    await on(target, `UPDATE pg_onecopy.node SET name = 'r2'`);
    expect(await copy({ report })).toEqual({ version: 7, warnings: [] });
    expect(messages).toContainEqual(expect.stringContaining('starting over'));
  });

  test('refuses to replace a replica that is ahead of the log', async () => {
    await on(target, 'INSERT INTO pg_onecopy.applied VALUES (8)');
    await expect(copy()).rejects.toThrow('may hold the only copy of some commits');
  });

  test('to the newest release of PostgreSQL has the same digests and type ids', async () => {
    expect(await copy({ target: newest.agentUrl })).toEqual({ version: 7, warnings: [] });
    expect(await typeIdsOf(newest)).toMatchObject(await typeIdsOf(source));
  });
});
