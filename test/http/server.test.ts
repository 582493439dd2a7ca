import { pino } from 'pino';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { z } from 'zod';
import { SqlError } from '../../shared/errors.js';
import { createHttpServer, type HttpServer, MAX_BODY_BYTES } from '../../shared/http/server.js';
import { MAX_TOKEN_FAILURES } from '../../shared/http/token.js';

const headers = { authorization: 'Bearer right', 'content-type': 'application/json' };
const logged: string[] = [];
let cause: string | null = null;
let app: HttpServer;

beforeAll(async () => {
  const logger = pino({}, { write: (line) => logged.push(line) });
  app = await createHttpServer({
    logger,
    token: 'right',
    extraToken: 'next',
    readToken: 'watcher',
    whyNotReady: () => cause,
  });
  app.post('/echo', async ({ body }) => ({ body }));
  const body = z.strictObject({ size: z.int() }).meta({ examples: [{ size: 1 }] });
  app.post('/typed', { schema: { body } }, async (request) => request.body);
  for (const url of ['/v1/status', '/v1/writesets', '/v1/transactions/:id', '/v1/certdb'])
    app.route({ method: ['GET', 'POST'], url, handler: async () => ({}) });
  app.get('/fault', async () => Promise.reject(new Error('inner workings')));
  app.get('/sql', async () => Promise.reject(new SqlError('57P03', 'no certifier', { hint: 'Wait.' })));
});
afterAll(() => app.close());

const post = (url: string, payload: string | Buffer, more = {}) =>
  app.inject({ method: 'POST', url, payload, headers: { ...headers, ...more } });

test('numbers keep every digit, in and out', async () => {
  const numbers = '[9007199254740993,-9223372036854775808,1.50,0.1,1e400,-0,12345678901234567890.123456789]';
  expect((await post('/echo', numbers)).body).toBe(`{"body":${numbers}}`);
});

test('digits and brackets inside strings are only text', async () => {
  const body = JSON.stringify([`${'['.repeat(200)} 1.50 \\`, '"'.repeat(1_000_000), 2]);
  expect((await post('/echo', body)).body).toBe(`{"body":${body}}`);
});

test.each([
  ['broken JSON', '{"a":', 400, 'invalid_json'],
  ['bytes that are not UTF-8', Buffer.from([0x22, 0xff, 0x22]), 400, 'invalid_json'],
  ['endless nesting', '['.repeat(500_000) + ']'.repeat(500_000), 400, 'invalid_json'],
  ['nothing but opening brackets', '['.repeat(MAX_BODY_BYTES), 400, 'invalid_json'],
  ['very many keys', `{${'"a":0,'.repeat(2000)}"a":0}`, 413, 'too_large'],
  ['very many objects', `[${'{},'.repeat(50_000)}0]`, 413, 'too_large'],
  ['very many values', `[${'0,'.repeat(300_001)}0]`, 413, 'too_large'],
  ['a number for a key', '{1.0:1}', 400, 'invalid_json'],
  ['a body past the limit', `"${'x'.repeat(MAX_BODY_BYTES)}"`, 413, 'too_large'],
])('%s is refused in the one error shape', async (_name, payload, status, code) => {
  const answer = await post('/echo', payload);
  expect([answer.statusCode, answer.json().error.code]).toEqual([status, code]);
});

test('depth is refused before the text is parsed', async () => {
  expect((await post('/echo', `x${'['.repeat(101)}`)).json().error.message).toContain('nested more than 100');
});

test('a form is not taken for JSON', async () => {
  const answer = await post('/echo', '{}', { 'content-type': 'text/plain' });
  expect(answer.statusCode).toBe(415);
  expect(answer.json().error.hint).toContain('application/json');
});

test('a wrong shape is named, with an example of the right one', async () => {
  const { error } = (await post('/typed', '{"size":"1","colour":2}')).json();
  expect(error.message).toMatch(/body\.size: .*expected number.*"colour"/);
  expect(error.hint).toBe('For example: {"size":1}');
});

test('a fault of ours goes to the log and not to the client', async () => {
  const answer = await app.inject({ url: '/fault', headers });
  expect(answer.statusCode).toBe(500);
  expect(answer.body).not.toContain('inner workings');
  expect(logged.join()).toContain('inner workings');
  expect(logged.join()).not.toContain('Bearer');
});

test('an SQL error keeps its SQLSTATE and hint', async () => {
  const answer = await app.inject({ url: '/sql', headers });
  expect(answer.statusCode).toBe(503);
  expect(answer.json()).toEqual({ error: { code: '57P03', message: 'no certifier', hint: 'Wait.' } });
});

test('unknown and malformed paths get the error shape', async () => {
  expect((await app.inject({ url: '/nothing' })).json().error.code).toBe('not_found');
  expect((await app.inject({ url: '/%zz' })).json().error.message).toContain('%zz');
});

test('only the probes are open, and readiness names its cause', async () => {
  const status = async (url: string) => (await app.inject({ url })).statusCode;
  const paths = ['/healthz', '/readyz', '/metrics', '/openapi.json', '/sql'];
  expect(await Promise.all(paths.map(status))).toEqual([200, 200, 401, 401, 401]);

  cause = 'standing by';
  const answer = await app.inject({ url: '/readyz' });
  expect([answer.statusCode, answer.json().error.message, await status('/healthz')]).toEqual([
    503,
    cause,
    200,
  ]);
  expect(answer.headers['content-security-policy']).toContain("default-src 'none'");
});

test('wrong tokens are throttled by address, and the right one is never locked out', async () => {
  const status = async (token: string, remoteAddress = '127.0.0.2') =>
    (await app.inject({ url: '/metrics', remoteAddress, headers: { authorization: `Bearer ${token}` } }))
      .statusCode;
  for (let tries = 0; tries < MAX_TOKEN_FAILURES; tries += 1) expect(await status('wrong')).toBe(401);
  expect(await status('wrong')).toBe(429);
  expect(await status('right')).toBe(200);
  expect(await status('righ')).toBe(429);
  expect(await status('wrong', '127.0.0.3')).toBe(401);
});

test.each([
  ['next', 'POST', '/v1/certdb', 200],
  ['watcher', 'GET', '/metrics', 200],
  ['watcher', 'GET', '/v1/status?any=thing', 200],
  ['watcher', 'POST', '/v1/certdb', 403],
  ['watcher', 'GET', '/v1/writesets', 403],
  ['watcher', 'GET', '/v1/writesets?/v1/status', 403],
  ['watcher', 'GET', '/v1/transactions/status', 403],
] as const)('with the token %s, %s %s gives %d', async (token, method, url, status) => {
  const answer = await app.inject({ method, url, headers: { authorization: `Bearer ${token}` } });
  expect(answer.statusCode).toBe(status);
});
