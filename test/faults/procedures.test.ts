import { readFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { afterAll, beforeAll, describe, expect, onTestFinished, test, vi } from 'vitest';
import { withServer } from '../../replica-agent/copy/connect.js';
import { digestSnapshot } from '../../replica-agent/snapshot/digest.js';
import { serverWithPgDump } from '../replica-copy/pg-dump.js';
import { Command } from '../support/command.js';
import type { Postgres } from '../support/postgres.js';
import { Deployment } from './deployment.js';

const bin = serverWithPgDump();
const MANUAL = ['operations', 'backups']
  .map((page) => readFileSync(new URL(`../../docs/${page}.md`, import.meta.url), 'utf8'))
  .join('');

/** The first block of code under a heading of the manual. */
function codeUnder(heading: string): string {
  return MANUAL.split(`## ${heading}\n`)[1]?.split(/^```\w*\n/m)[1] ?? 'the manual has no such code';
}

const digestOf = (server: Postgres) => withServer('source', server.agentAddress, digestSnapshot);

describe.runIf(bin)('the procedure in the manual', () => {
  const cluster = new Deployment();

  beforeAll(async () => {
    vi.stubEnv('ONECOPY_PG_BIN', bin);
    await cluster.start({ certifiers: 1, replicas: 2, balancers: 1 });
    await (await cluster.connect({ commit: 'applied' })).run(
      `CREATE ROLE clerk LOGIN PASSWORD 'secret'`,
      'CREATE TABLE orders (id serial PRIMARY KEY, note text)',
      'GRANT SELECT ON orders TO clerk',
      `INSERT INTO orders (note) VALUES ('first'), ('second')`,
    );
  });
  afterAll(() => cluster.stop());

  test('for a backup gives a plain server the same database', async () => {
    const plain = await cluster.newServer();
    const balancer = `127.0.0.1:${cluster.balancers[0]?.port}/postgres`;
    const commands = codeUnder('Dumps')
      .replace('balancer:6432/app', balancer)
      .replace('-h balancer -p 6432', `-h 127.0.0.1 -p ${cluster.balancers[0]?.port}`)
      .replace('-l app', '-l postgres');
    const script = `${commands}
      psql --quiet --file=all.sql ${plain.agentUrl}
      pg_restore --exit-on-error --clean --dbname=${plain.agentUrl} app.dump`;
    const env = { PATH: `${bin}:${process.env.PATH}`, PGPASSWORD: plain.address.password };
    const shell = new Command('bash', ['-ec', script], { env, cwd: dirname(plain.directory) });
    expect((await shell.exited).code, shell.stderr).toBe(0);
    expect(await digestOf(plain)).toEqual(await digestOf(cluster.replica('r1').server));
    expect(await (await plain.connect()).value(`SELECT nextval('orders_id_seq') > max(id) FROM orders`)).toBe(
      true,
    );
  });

  test('for a minor upgrade keeps a connection going', async () => {
    const db = await cluster.connect();
    for (const { name, server } of cluster.replicas) {
      expect(await cluster.cli('replica', 'drain', name)).toMatchObject({ code: 0 });
      await server.shutDown();
      await db.run(`INSERT INTO orders (note) VALUES ('while ${name} was down')`);
      await server.start();
      expect(await cluster.cli('replica', 'resume', name)).toMatchObject({ code: 0 });
      await cluster.untilServing();
    }
    await cluster.expectConverged();
  });

  test('for leaving gives a plain database, on which a new log can be founded', async () => {
    const { server } = cluster.replica('r2');
    const before = await digestOf(server);
    for (const { service } of [...cluster.balancers, ...cluster.replicas]) await service.process.stop();
    const db = await server.connect();
    await expect(db.run('DELETE FROM orders')).rejects.toThrow();
    const names = await db.run("SELECT datname FROM pg_database WHERE datname ~ '^(postgres$|onecopy_)'");
    for (const { datname: database } of names) {
      const each = await server.connect({ database });
      await each.run(codeUnder('Leaving onecopy')).finally(() => each.end());
    }
    expect(await digestOf(server)).toEqual(before);
    const ids = await db.run(`INSERT INTO orders (note) VALUES ('plain'), ('too') RETURNING id`);
    expect(ids[1]?.id - ids[0]?.id).toBe(1);

    const next = new Deployment();
    onTestFinished(() => next.stop());
    await next.start({ certifiers: 1, replicas: [server], balancers: 1 });
    expect(await (await next.connect()).value('SELECT count(*)::int FROM orders')).toBe(6);
  });
});
