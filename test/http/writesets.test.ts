import { afterAll, beforeAll, expect, test, vi } from 'vitest';
import { MAX_STREAMS } from '../../certifier/http/routes/writesets.js';
import { formatEvent } from '../../certifier/http/stream/events.js';
import { until } from '../support/until.js';
import { type CertifierServer, serveCertifier } from './certifier-server.js';

let server: CertifierServer;
const newest = () => server.admin.status().version;
const note = (id: number, text: string | null) => ({ id: String(id), text });
const write = (id: number, text = 'x') =>
  server.certify({ writeset: [{ table: 'notes', new: note(id, text) }] });

beforeAll(async () => {
  server = await serveCertifier();
  await server.declare('notes', { id: 'integer', text: 'text' });
});
afterAll(() => server.stop());

function parseEvents(text: string): { version: number; atMs: number; id: string; writeset: unknown[] }[] {
  return [...text.matchAll(/^id: (\d+)\ndata: (.*)\n\n/gm)].map(([, id, data = '']) => {
    const event = JSON.parse(data);
    expect(event.version).toBe(Number(id));
    return event;
  });
}

const versionsIn = async (response: Response) =>
  parseEvents(await response.text()).map(({ version }) => version);

test('rows come as named fields, with any text intact', async () => {
  const after = newest();
  const text = 'line\n\nid: 9\r"quoted", (back\\slash)';
  await server.certify({
    id: 'one',
    writeset: [note(1, text), note(2, null)].map((row) => ({ table: 'notes', new: row })),
  });
  await server.certify({
    writeset: [
      { table: 'notes', old: note(1, text), new: note(1, '') },
      { table: 'notes', old: note(2, null), new: note(3, null) },
    ],
  });
  const response = await server.open(`/v1/writesets?after=${after}&until=${newest()}`);
  expect(response.headers.get('content-type')).toBe('text/event-stream');
  const [first, second] = parseEvents(await response.text());
  expect(first).toMatchObject({
    id: 'one',
    writeset: [{ kind: 'insert', new: note(1, text) }, { new: note(2, null) }],
  });
  expect(second?.writeset).toEqual([
    { kind: 'delete', table: 'notes', old: note(2, null) },
    { kind: 'update', table: 'notes', old: note(1, text), new: note(1, '') },
    { kind: 'insert', table: 'notes', new: note(3, null) },
  ]);
});

test('each commit has its time', async () => {
  const [after, fromMs] = [newest(), Date.now()];
  await write(9);
  const toMs = Date.now();
  const [event] = parseEvents(
    await (await server.open(`/v1/writesets?after=${after}&until=${after + 1}`)).text(),
  );
  expect(event?.atMs).toBeGreaterThanOrEqual(fromMs);
  expect(event?.atMs).toBeLessThanOrEqual(toMs);
});

test('a stream passes from the log to live commits without a gap, and Last-Event-ID resumes it', async () => {
  const after = newest();
  await write(10);
  const path = `/v1/writesets?after=${after}&until=${after + 4}`;
  const live = await server.open(path);
  await Promise.all([write(11), write(12), write(13)]);
  expect(await versionsIn(live)).toEqual([1, 2, 3, 4].map((step) => after + step));
  const resumed = await server.open(path, { headers: { 'last-event-id': String(after + 2) } });
  expect(await versionsIn(resumed)).toEqual([after + 3, after + 4]);
});

test('a reader that does not read holds up nobody, and then misses nothing', async () => {
  const after = newest();
  const count = 16;
  const idle = await server.open(`/v1/writesets?after=${after}&until=${after + count}`);
  for (let id = 100; id < 100 + count; id += 1)
    expect((await write(id, 'x'.repeat(1_000_000))).status).toBe(200);
  expect(await versionsIn(idle)).toEqual(Array.from({ length: count }, (_, step) => after + step + 1));
});

test('streams are limited, and one that is closed frees its place', async () => {
  const path = `/v1/writesets?after=${newest()}`;
  const streams = await Promise.all(Array.from({ length: MAX_STREAMS }, () => server.open(path)));
  expect(await server.call('GET', path)).toMatchObject({
    status: 429,
    body: { error: { code: 'too_many_streams' } },
  });
  await Promise.all(streams.map((stream) => stream.body?.cancel()));
  await until(async () => (await server.open(`${path}&until=0`)).ok);
});

test('a start outside the log gets a plain answer', async () => {
  expect((await server.call('GET', `/v1/writesets?after=${newest() + 1}`)).status).toBe(400);
  expect((await server.call('GET', '/v1/writesets?after=-1')).status).toBe(400);

  await server.admin.setRetention({ logVersions: 2, minVersions: 0 });
  server.admin.collect(true);
  const { firstVersion } = await server.admin.truncateLog();
  expect(firstVersion).toBeGreaterThan(1);
  expect(await server.call('GET', `/v1/writesets?after=${firstVersion - 2}`)).toMatchObject({
    status: 410,
    body: { error: { code: 'log_cut', firstVersion } },
  });
  const oldest = await server.open(`/v1/writesets?after=${firstVersion - 1}&until=${firstVersion}`);
  expect(await versionsIn(oldest)).toEqual([firstVersion]);
});

test('the text of our own DDL, which may hold a verifier, is never sent', async () => {
  const origin = { role: 'ann', settings: {} };
  const steps = [
    { kind: 'ddl', sql: 'CREATE ROLE bob', origin },
    { kind: 'ddl', sql: "ALTER ROLE bob PASSWORD 'SCRAM-SHA-256$…'", origin: null },
  ] as const;
  let text = '';
  for await (const piece of formatEvent(
    { version: 1, id: 'x', writeset: { steps, marks: [], altered: [] } },
    vi.fn(),
  ))
    text += piece;
  expect(parseEvents(text)[0]?.writeset).toEqual([
    { kind: 'ddl', sql: 'CREATE ROLE bob' },
    { kind: 'ddl', sql: null },
  ]);
});
