import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test } from 'vitest';
import { startCluster } from '../support/cluster.js';
import { Command, onecopy } from '../support/command.js';
import { Connection } from '../support/connection.js';
import { tempFolder } from '../support/folders.js';
import { needs } from '../support/needs.js';
import { startPostgres } from '../support/postgres.js';

async function makeCertificate(): Promise<{ cert: string; key: string }> {
  const folder = tempFolder();
  const [cert, key] = [join(folder, 'cert.pem'), join(folder, 'key.pem')];
  const request = 'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -subj /CN=localhost';
  const names = ['-addext', 'subjectAltName=IP:127.0.0.1,DNS:localhost'];
  const made = await new Command('openssl', [...request.split(' '), ...names, '-out', cert, '-keyout', key])
    .exited;
  expect(made.code, made.stderr).toBe(0);
  return { cert, key };
}

describe.runIf(needs('openssl'))('TLS', () => {
  test('up serves SQL and HTTP with it, and status trusts the folder', async () => {
    const { cert, key } = await makeCertificate();
    const cluster = await startCluster({ replicas: 1, flags: ['--tls-cert', cert, '--tls-key', key] });
    onTestFinished(() => cluster.stop());

    expect(await (await cluster.connect({ ssl: { ca: readFileSync(cert) } })).value('SELECT 1')).toBe(1);
    expect(cluster.httpUrl).toMatch(/^https:/);
    expect(await onecopy(['status', '--data', cluster.data]).exited).toMatchObject({ code: 0 });
    const untrusting = onecopy(['status', '--url', cluster.httpUrl], {
      env: { ONECOPY_TOKEN: cluster.token },
    });
    expect(await untrusting.exited).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('certificate'),
    });
  });

  test('separate processes link with it, and one with the wrong token is told so', async () => {
    const [{ cert, key }, server] = await Promise.all([makeCertificate(), startPostgres()]);
    onTestFinished(() => server.stop());
    const env = {
      ONECOPY_TOKEN: 'shared',
      ONECOPY_TLS_CERT: cert,
      ONECOPY_TLS_KEY: key,
      ONECOPY_TLS_CA: cert,
      ONECOPY_HTTP_PORT: '0',
      ONECOPY_PORT: '0',
    };
    const cwd = tempFolder();
    const start = (args: readonly string[], overrides = {}) => {
      const command = onecopy(args, { cwd, env: { ...env, ...overrides } });
      onTestFinished(async () => void (await command.stop()));
      return command;
    };

    const certifier = ['--certifier', await start(['certifier']).printed(/^dashboard +(https\S+)\n/m)];
    const agent = start(['agent', '--name', 'r1', '--postgres', server.agentUrl, ...certifier]);
    const url = new URL(await start(['balancer', ...certifier]).printed(/^sql +(\S+)\n/m));
    await agent.printed(/^agent +https:/m);

    const db = await Connection.open({
      ...server.address,
      port: Number(url.port),
      ssl: { ca: readFileSync(cert) },
    });
    expect(await db.run('CREATE TABLE t (n int)', 'INSERT INTO t VALUES (1) RETURNING n')).toEqual([
      { n: 1 },
    ]);
    await db.end();
    expect(await start(['status']).exited).toMatchObject({
      code: 0,
      stdout: expect.stringMatching(/r1 +serving/),
    });

    const stranger = await start(['balancer', ...certifier], { ONECOPY_TOKEN: 'other' }).exited;
    expect(stranger).toMatchObject({ code: 1, stderr: expect.stringContaining('the token is wrong') });
  });
});
