import pg from 'pg';
import { afterAll, afterEach, beforeAll, describe, expect, it, onTestFinished, vi } from 'vitest';
import type { Certifier } from '../../certifier/certifier.js';
import { type Leadership, startLeadership } from '../../certifier/leadership.js';
import { openPostgresLog } from '../../certifier/log/postgres-log.js';
import type { LogStore } from '../../certifier/log/store.js';
import { type Postgres, startPostgres } from '../support/postgres.js';
import { until } from '../support/until.js';
import { certifierOn, logger, serving, statesOf } from './harness.js';
import { inserting, request } from './requests.js';
import { DAMAGE_SQL, lostCommits, storeContract } from './store-contract.js';

const SHORT_LEASE_MS = 300;

let server: Postgres;
beforeAll(async () => {
  server = await startPostgres({ fsync: 'on' });
});
afterAll(() => server.stop());
afterEach(() => {
  vi.restoreAllMocks();
  vi.useRealTimers();
});

async function run(sql: string): Promise<void> {
  const connection = await server.connect();
  await connection.run('SET search_path = onecopy_log', sql.replaceAll('LAST', 'last_version'));
  await connection.end();
}

async function emptyLog(): Promise<string> {
  await run('DROP SCHEMA IF EXISTS onecopy_log CASCADE');
  return server.url;
}

async function contend(logUrl: string, leaseMs?: number): Promise<Leadership> {
  const leadership = await startLeadership({ logUrl, mode: 'sgsi', logger, leaseMs, onChange: () => {} });
  onTestFinished(() => leadership.stop());
  return leadership;
}

/** Commits, and notes it if it was acknowledged. */
async function commit({ admin }: Certifier, id: string, acknowledged: Map<string, number>): Promise<void> {
  const asked = request(admin.status().version, inserting(1, id), { id });
  const verdict = await admin.certify(asked, false).catch(() => null);
  if (verdict?.kind === 'commit') acknowledged.set(id, verdict.version);
}

/** The log of a leader whose timers never fire, as in a stopped process: it neither renews nor notices. */
async function pausedLog(url: string): Promise<LogStore> {
  vi.useFakeTimers({ toFake: ['setInterval'] });
  const store = await openPostgresLog({ url, leaseMs: SHORT_LEASE_MS });
  vi.useRealTimers();
  return store;
}

describe('the PostgreSQL log', () => {
  storeContract(async () => {
    const url = await emptyLog();
    return { open: () => openPostgresLog({ url }), tamper: (damage) => run(DAMAGE_SQL[damage]) };
  });

  it('refuses a database that could lose commits, a wrong password and a newer format', async () => {
    const url = await emptyLog();
    await run('ALTER ROLE onecopy SET synchronous_commit = off');
    await expect(contend(server.agentUrl)).rejects.toThrow(/synchronous_commit = off/);
    await expect(contend(url.replace('secret', 'wrong'))).rejects.toThrow(/password authentication failed/);
    await (await openPostgresLog({ url })).close();
    await run('UPDATE head SET format = 3');
    await expect(contend(url)).rejects.toThrow(/format 3.*upgrade onecopy/);
  });

  it('opens a log of format 1 unchanged, and stamps it 2', async () => {
    const url = await emptyLog();
    const before = await certifierOn(await openPostgresLog({ url }));
    await before.admin.certify(request(0, inserting(1)), false);
    await before.stop();
    await run('UPDATE head SET format = 1');
    expect((await certifierOn(await openPostgresLog({ url }))).admin.status().version).toBe(1);
    await run('DO $$ BEGIN ASSERT (SELECT format FROM head) = 2; END $$');
  });

  it('acknowledges nothing when its disk is full', async () => {
    const certifier = await certifierOn(await openPostgresLog({ url: await emptyLog() }));
    await run(`
      CREATE FUNCTION no_space() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RAISE disk_full; END';
      CREATE TRIGGER no_space BEFORE INSERT ON chunks EXECUTE FUNCTION no_space()`);
    await expect(certifier.admin.certify(request(0, inserting(1)), false)).rejects.toMatchObject({
      code: '08007',
    });
    expect(await certifier.stopped).toMatchObject({ code: '53100' });
    await run('DROP TRIGGER no_space ON chunks');
    expect((await certifierOn(await openPostgresLog({ url: server.url }))).admin.status().version).toBe(0);
  });
});

describe('leadership', () => {
  it('has one leader among several, and passes on with the members when it stops', async () => {
    const url = await emptyLog();
    const all = await Promise.all([contend(url), contend(url), contend(url)]);
    const leading = () => all.filter((each) => each.current());
    const first = await until(() => leading()[0]);
    await serving(await until(() => first.current()), 'r1');
    expect(leading()).toHaveLength(1);
    await first.stop();
    const second = await until(() => leading()[0]?.current());
    expect(second.admin.status()).toMatchObject({ epoch: 2, version: 1 });
    expect([statesOf(second), await first.stopped]).toEqual([{ r1: 'offline' }, null]);
  });

  it('loses no acknowledged commit when the log database crashes, and leads again', async () => {
    const leadership = await contend(await emptyLog(), 2 * SHORT_LEASE_MS);
    const first = await until(() => leadership.current());
    const acknowledged = new Map<string, number>();
    const clients = ['a', 'b', 'c'].map(async (name) => {
      for (let count = 0; leadership.current() === first && count < 10_000; count += 1) {
        await commit(first, `${name}${count}`, acknowledged);
        if (!acknowledged.has(`${name}${count}`)) return;
      }
    });
    await until(() => acknowledged.size > 50);
    await server.kill();
    await Promise.all([...clients, first.stopped]);
    await server.start();
    expect(await lostCommits(await until(() => leadership.current()), acknowledged)).toEqual([]);
  });

  it('ends with the reason when the log is damaged', async () => {
    const url = await emptyLog();
    await (await certifierOn(await openPostgresLog({ url }))).stop();
    await run('UPDATE head SET last_version = 1');
    expect((await (await contend(url)).stopped)?.message).toMatch(/the log is damaged/);
  });

  it('lets a paused leader go on if nobody took over', async () => {
    const store = await pausedLog(await emptyLog());
    const [r1] = await serving(await certifierOn(store), 'r1');
    await until(() => !store.leads());
    expect(await r1.link.latest()).toBe(1);
  });

  it('keeps a deposed leader from naming a stale version as the latest', async () => {
    const url = await emptyLog();
    const old = await certifierOn(await pausedLog(url));
    const [r1] = await serving(old, 'r1');
    const successor = await certifierOn(await openPostgresLog({ url, leaseMs: SHORT_LEASE_MS }));
    await successor.admin.certify(request(1, inserting(1)), false);
    await expect(r1.link.latest()).rejects.toMatchObject({ code: '57P03' });
    expect((await old.stopped)?.message).toMatch(/another certifier has taken over/);
  });

  describe('when a deposed leader wakes and commits', () => {
    async function commitsLost(): Promise<string[]> {
      const url = await emptyLog();
      const acknowledged = new Map<string, number>();
      const old = await certifierOn(await pausedLog(url));
      await commit(old, 'before', acknowledged);
      const successor = await certifierOn(await openPostgresLog({ url, leaseMs: SHORT_LEASE_MS }));
      await commit(old, 'zombie', acknowledged);
      expect(acknowledged.has('before')).toBe(true);
      return lostCommits(successor, acknowledged);
    }

    it('the epoch fences it off', async () => {
      expect(await commitsLost()).toEqual([]);
    });

    it('a planted bug is exposed: skipping the epoch check', async () => {
      const query = pg.Pool.prototype.query as (this: pg.Pool, ...parts: unknown[]) => unknown;
      vi.spyOn(pg.Pool.prototype, 'query').mockImplementation(function (this: pg.Pool, first, ...rest) {
        const { name, values, text = '' } = first as Partial<pg.QueryConfig>;
        if (name !== 'append') return query.call(this, first, ...rest);
        return query.call(this, { values, text: text.replace('epoch = $1', 'epoch >= $1') });
      });
      expect(await commitsLost()).toEqual(['zombie']);
    });
  });
});
