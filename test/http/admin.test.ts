import { readFileSync } from 'node:fs';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { MAX_TABLE_SERIES } from '../../certifier/http/metrics.js';
import { type CertifierServer, serveCertifier } from './certifier-server.js';

let server: CertifierServer;
const metrics = async () => (await server.open('/metrics')).text();

beforeAll(async () => {
  server = await serveCertifier();
  for (let table = 0; table < MAX_TABLE_SERIES + 5; table += 1) {
    await server.declare(`t${table}`, { id: 'text' });
    await server.certify({ writeset: [{ table: `t${table}`, new: { id: 'a private value' } }] });
  }
});
afterAll(() => server.stop());

test('metrics follow the certifier, with bounded labels and no row values', async () => {
  const text = await metrics();
  expect(text).toContain(`onecopy_commits_total ${MAX_TABLE_SERIES + 5}\n`);
  expect(text).not.toContain('private');
  const sizes = [...text.matchAll(/^onecopy_certdb_table_bytes\{.*\} (\d+)$/gm)].map(([, size]) =>
    Number(size),
  );
  expect(sizes).toHaveLength(MAX_TABLE_SERIES + 1);
  const { tables } = server.admin.certdb();
  expect(sizes.reduce((a, b) => a + b)).toBe(tables.reduce((sum, table) => sum + table.bytes, 0));
});

test('a preview frees nothing, and the collection frees what it showed', async () => {
  const { body: changed } = await server.call('PATCH', '/v1/certdb/retention', { minVersions: 5 });
  expect(changed).toEqual(server.admin.certdb().retention);
  const tuples = async () => (await server.call('GET', '/v1/certdb')).body.tuples;

  const { body: preview } = await server.call('POST', '/v1/certdb/gc', { dryRun: true });
  expect([preview.tuples, await tuples()]).toEqual([MAX_TABLE_SERIES, MAX_TABLE_SERIES + 5]);
  expect((await server.call('POST', '/v1/certdb/gc')).body).toEqual(preview);
  expect(await tuples()).toBe(5);

  const [job] = (await server.call('GET', '/v1/jobs')).body.jobs as { id: string }[];
  expect((await server.call('GET', `/v1/jobs/${job?.id}`)).body).toMatchObject({
    state: 'completed',
    result: preview,
  });
});

test.each([
  ['POST', '/v1/replicas/r9/drain', undefined, 404, 'there is no replica "r9"'],
  ['POST', '/v1/replicas', { name: '../r1' }, 400, 'body.name'],
  ['POST', '/v1/replicas', undefined, 501, 'does not run PostgreSQL servers'],
  ['PATCH', '/v1/certdb/retention', { minVersions: -1 }, 400, 'body.minVersions'],
  ['POST', '/v1/certdb/gc', { dry_run: true }, 400, '"dry_run"'],
  ['GET', '/v1/jobs/none', undefined, 404, 'no job'],
])('%s %s %j says why it is refused', async (method, path, body, status, cause) => {
  expect(await server.call(method, path, body)).toMatchObject({
    status,
    body: { error: { message: expect.stringContaining(cause) } },
  });
});

test('every route that OpenAPI describes needs the token and is in the manual', async () => {
  const { paths } = (await server.call('GET', '/openapi.json')).body as { paths: Record<string, object> };
  const routes = Object.entries(paths).flatMap(([path, methods]) =>
    Object.keys(methods).map((method) => [method.toUpperCase(), path.replace(/\{(\w+)\}/, ':$1')] as const),
  );
  expect(paths).toHaveProperty(
    ['/v1/certify', 'post', 'requestBody', 'content', 'application/json', 'schema', 'required'],
    ['snapshot'],
  );
  const manual = readFileSync(new URL('../../docs/http-api.md', import.meta.url), 'utf8');
  for (const [method, path] of routes) {
    expect(manual).toContain(`\`${method} ${path}\``);
    const { status } = await fetch(server.url + path, { method });
    expect([path, status]).toEqual([path, /^\/(healthz|readyz)$/.test(path) ? 200 : 401]);
  }
  expect((await fetch(`${server.url}/dashboard/overview`)).status).toBe(401);
});

test('the dashboard serves its own files and no others', async () => {
  const status = async (path: string) => (await fetch(server.url + path)).status;
  const paths = [
    '/',
    '/dashboard/base.css',
    '/dashboard/tsconfig.json',
    '/dashboard/..%2Froutes.js',
    '/dashboard/none.js',
  ];
  expect(await Promise.all(paths.map(status))).toEqual([200, 200, 404, 404, 404]);
  expect((await server.call('GET', '/dashboard/none.js')).body.error?.code).toBe('not_found');
});

test('a standby is healthy, says why it cannot serve, and reports no figures', async () => {
  server.role.leading = false;
  expect((await server.call('GET', '/healthz')).status).toBe(200);
  for (const path of ['/v1/status', '/v1/jobs', '/v1/writesets', '/dashboard/overview']) {
    expect(await server.call('GET', path)).toMatchObject({
      status: 503,
      body: { error: { code: 'standby' } },
    });
  }
  expect((await metrics()).match(/^onecopy_.*/gm)).toEqual(['onecopy_leader 0']);
  server.role.leading = true;
});
