import { afterAll, beforeAll, describe, expect, test, vi } from 'vitest';
import type { Overview } from '../../certifier/dashboard/overview.js';
import { Deployment } from '../faults/deployment.js';
import { TOKEN } from '../faults/service.js';
import { serverWithPgDump } from '../replica-copy/pg-dump.js';
import { onecopy } from '../support/command.js';
import { tempFolder } from '../support/folders.js';
import { PASSWORDS } from '../support/postgres.js';
import { until } from '../support/until.js';
import { expectTicks, fails, restored, SHOP, succeeds, Ticking } from './commands.js';

const bin = serverWithPgDump() ?? '';

describe.runIf(bin)("backups of an operator's own servers", () => {
  const cluster = new Deployment();

  beforeAll(async () => {
    vi.stubEnv('ONECOPY_PG_BIN', bin);
    await cluster.start({ certifiers: 2, replicas: 0, balancers: 0 });
  });
  afterAll(() => cluster.stop());

  test('go on through a takeover, and restore to a plain server and to a data folder', {
    timeout: 240_000,
  }, async () => {
    const [source, target] = [await cluster.newServer(), await cluster.newServer()];
    await (await source.connect()).run('CREATE DATABASE app', "CREATE ROLE ann LOGIN PASSWORD 'hers'");
    await (await source.connect({ database: 'app' })).run(...SHOP, 'ALTER TABLE customers OWNER TO ann');
    const at = (database: string, url: string) => url.replace(/postgres$/, database);
    await cluster.startAgent(
      'r1',
      Object.create(source, { agentUrl: { value: at('app', source.agentUrl) } }),
    );
    await cluster.addBalancer();
    const db = await until(() => cluster.connect({}, 0, 'app'));
    await db.run('CREATE DATABASE other');
    const load = new Ticking([await cluster.connect({}, 0, 'app')]);

    const from = tempFolder();
    const urls = cluster.certifiers.map(({ port }) => `http://127.0.0.1:${port}`);
    const follower = onecopy(['backup', `--url=${urls}`, `--to=${from}`, '--follow'], {
      env: { ONECOPY_TOKEN: TOKEN },
    });
    await follower.printed(/following/);
    const { logPeers } = await cluster.admin<Overview>('GET', '/dashboard/overview');
    expect(logPeers).toEqual([
      { role: 'standby', name: expect.stringMatching(/^process \d+ on /), answers: true },
    ]);
    await (await cluster.leader()).service.process.stop();
    await db.run("ALTER TYPE mood ADD VALUE 'tired'", "INSERT INTO customers (mood) VALUES ('tired')");
    await (await cluster.connect({}, 0, 'other')).run('CREATE TABLE notes AS SELECT 7 AS n');
    await db.run('CREATE DATABASE closed ALLOW_CONNECTIONS false');
    const before = [...load.acknowledged];
    const moment = `--until=${(await cluster.status()).version}`;
    const after = [...load.acknowledged];
    await db.run('TRUNCATE customers RESTART IDENTITY');
    await load.stop();
    expect((await follower.stop()).code).toBe(0);

    const into = (url: string) => ['restore', `--from=${from}`, moment, `--to=${url}`];
    expect(await fails(into(at('copy', source.url)))).toContain('is a replica');
    expect(await succeeds(into(at('copy', target.url)))).toMatch(
      /^restored version \d+, committed at \S+\n$/,
    );
    expect(await fails(into(at('copy', target.url)))).toContain('is not empty');
    await expect(target.connect({ database: 'closed' })).rejects.toMatchObject({ code: '55000' });
    const plain = await target.connect({ database: 'copy' });
    expect(await plain.run("SELECT FROM pg_namespace WHERE nspname ~ 'onecopy'")).toEqual([]);
    expect(await plain.run('TABLE pg_db_role_setting')).toEqual([]);
    await (await target.connect(target.agentAddress)).run('SELECT');
    expect(await (await target.connect({ database: 'other' })).value('TABLE notes')).toBe(7);

    // On the embedded PostgreSQL, which is newer.
    vi.stubEnv('ONECOPY_PG_BIN', '');
    const folder = await restored(from, [moment]);
    expect(folder.url).toMatch(/^postgres:\/\/postgres@.*\/app$/);
    const login = { database: 'app', password: PASSWORDS.postgres };
    for (const copy of [plain, await folder.connect(login)]) {
      await expectTicks(copy, before, after);
      expect(await copy.value("SELECT string_agg(id || mood::text, ' ' ORDER BY id) FROM customers")).toBe(
        '1glad 2glad 3glad 4tired',
      );
      expect(await copy.value('INSERT INTO customers DEFAULT VALUES RETURNING id')).toBe(5);
      expect(await copy.value("SELECT tableowner FROM pg_tables WHERE tablename = 'customers'")).toBe('ann');
    }
    expect(
      await (await folder.connect({ database: 'other', user: 'ann', password: 'hers' })).value('SELECT user'),
    ).toBe('ann');
  });
});
