import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { type CertifierServer, serveCertifier } from './certifier-server.js';

let server: CertifierServer;
const newest = () => server.admin.status().version;
const seat = (id: number, holder: string | null = null) => ({ id, holder });
const insert = (id: number, holder?: string) => ({ table: 'seats', new: seat(id, holder) });

beforeAll(async () => {
  server = await serveCertifier();
  await server.declare('seats', { id: 'integer', holder: 'text' });
  await server.declare('prices', { id: 'numeric', at: 'timestamp', ratio: 'float', doc: 'opaque' });
});
afterAll(() => server.stop());

describe('verdicts', () => {
  test('a read loses to a later write that it would have seen, and to no other', async () => {
    const snapshot = newest();
    const won = await server.certify({ id: 'first', writeset: [insert(1, 'ann')] });
    expect(won.body).toEqual({ id: 'first', verdict: 'commit', version: snapshot + 1, dryRun: false });

    const reading = (holder: string) => ({
      snapshot,
      readset: [{ table: 'seats', where: 'holder = $1', params: [holder] }],
      writeset: [insert(2)],
    });
    expect((await server.certify(reading('ann'))).body).toMatchObject({
      verdict: 'conflict',
      table: 'seats',
      winner: snapshot + 1,
    });
    expect((await server.certify(reading('bob'))).body).toMatchObject({ verdict: 'commit' });
  });

  test('a change to a column that was not read is no conflict', async () => {
    await server.certify({ writeset: [insert(10)] });
    const snapshot = newest();
    await server.certify({ writeset: [{ table: 'seats', old: seat(10), new: seat(10, 'ann') }] });
    const verdict = async (columns?: string[]) => {
      const readset = [{ table: 'seats', where: 'id = 10', columns }];
      return (await server.certify({ snapshot, readset, writeset: [insert(11)], dryRun: true })).body.verdict;
    };
    expect([await verdict(['id']), await verdict(['holder']), await verdict()]).toEqual([
      'commit',
      'conflict',
      'conflict',
    ]);
  });

  test('blind writes of one key conflict, however the key is spelled', async () => {
    const snapshot = newest();
    const write = (id: string) =>
      server.certify({
        snapshot,
        writeset: [{ table: 'prices', new: { id, at: null, ratio: null, doc: null } }],
      });
    expect((await write('1.0')).body.verdict).toBe('commit');
    expect((await write('100e-2')).body.verdict).toBe('conflict');
    expect((await write('1.01')).body.verdict).toBe('commit');
  });

  test('neighbouring 64-bit integers stay apart', async () => {
    const snapshot = newest();
    const send = async (rest: string) =>
      (await server.call('POST', '/v1/certify', `{"snapshot":${snapshot},${rest}}`)).body.verdict;
    await send('"writeset":[{"table":"seats","new":{"id":9007199254740993,"holder":null}}]');
    const read = (id: string) =>
      send(
        `"readset":[{"table":"seats","where":"id = $1","params":[${id}]}],"writeset":${JSON.stringify([insert(20)])}`,
      );
    expect([await read('9007199254740993'), await read('9007199254740992')]).toEqual(['conflict', 'commit']);
  });

  test('a repeated id gets the same verdict, also after a collection', async () => {
    const snapshot = newest();
    const winner = { id: 'winner', snapshot, writeset: [insert(30)] };
    const loser = { ...winner, id: 'loser' };
    const first = [await server.certify(winner), await server.certify(loser)];
    expect(first.map(({ body }) => body.verdict)).toEqual(['commit', 'conflict']);

    await server.call('POST', '/v1/certdb/gc', { force: true });
    expect([await server.certify(winner), await server.certify(loser)]).toEqual(first);
    expect(newest()).toBe(snapshot + 1);
    expect((await server.certify({ ...winner, id: 'late' })).body).toMatchObject({
      verdict: 'too-old',
      horizon: snapshot + 1,
    });
  });

  test('so does one that wrote nothing, though its reads have changed since', async () => {
    const request = { id: 'reader', snapshot: newest(), readset: [{ table: 'seats' }] };
    const first = await server.certify(request);
    expect(first.body).toMatchObject({ verdict: 'commit', version: request.snapshot });
    await server.certify({ writeset: [insert(35)] });
    expect(await server.certify(request)).toEqual(first);
  });

  test('a dry run keeps nothing', async () => {
    const snapshot = newest();
    const request = { id: 'trial', writeset: [insert(40)] };
    expect((await server.certify({ ...request, dryRun: true })).body).toMatchObject({
      version: snapshot,
      dryRun: true,
    });
    expect((await server.certify(request)).body).toMatchObject({ verdict: 'commit', version: snapshot + 1 });
  });

  test('asking tells the outcome, and bars an id that has not come yet', async () => {
    const { body } = await server.certify({ id: 'a/b?c', writeset: [insert(50)] });
    const ask = async (id: string) =>
      (await server.call('GET', `/v1/transactions/${encodeURIComponent(id)}`)).body;
    expect(await ask('a/b?c')).toEqual({ id: 'a/b?c', outcome: 'committed', version: body.version });
    expect(await ask('delayed')).toEqual({ id: 'delayed', outcome: 'aborted' });
    expect((await server.certify({ id: 'delayed', writeset: [insert(51)] })).body.verdict).toBe('barred');
  });

  test("an outside caller cannot take an agent's id", async () => {
    const id = `${Date.now().toString(36)}-agent-1`;
    await server.certify({ id, writeset: [insert(60)] });
    expect(await server.admin.outcome(id)).toEqual({ kind: 'aborted' });
    expect((await server.call('GET', `/v1/transactions/${id}`)).body.outcome).toBe('committed');
    expect((await server.call('GET', `/v1/transactions/@${id}`)).body.outcome).toBe('aborted');
  });
});

describe('refusals leave the log as it was', () => {
  async function expectRefusal(request: object, cause: string | RegExp): Promise<void> {
    const before = newest();
    const { status, body } = await server.certify({ writeset: [insert(99)], ...request });
    expect([status, newest()]).toEqual([400, before]);
    expect(body.error?.message).toMatch(cause);
  }

  test.each([
    ['id = 9007199254740993', 'would be rounded'],
    ['id IN (1, 0.12345678901234567890123)', 'would be rounded'],
    ['id = 1 IS NULL', 'expected a literal or a parameter, but found "1 IS NULL"'],
    ['id = 1; DROP TABLE seats', 'outside the grammar'],
    ['id = 1 -- and more', 'outside the grammar'],
    ['id = 1) OR (true', 'not one valid condition'],
    ['id = 1 ORDER BY id', 'not one valid condition'],
    ['id IN (SELECT 1)', 'expected a literal'],
    ['id IN 1', 'needs a list'],
    ["holder LIKE 'a%'", 'operator LIKE'],
    ["holder = E'\\n'", 'outside the grammar'],
    ["lower(holder) = 'a'", 'expected a column'],
    ["id = '1'::int", 'outside the grammar'],
    ['id = holder', 'expected a literal'],
    ['', 'not one valid condition'],
    ['row = 1', 'seats has no column "row", only id, holder'],
    ["id = 'seven'", 'expected a 64-bit integer for column id'],
    ['id = $1', 'there is no $1'],
    ['id = $0', /\$0/],
    [`${'('.repeat(500)}id = 1${')'.repeat(500)}`, 'nests more than'],
    [`${'NOT '.repeat(3000)}id = 1`, 'tokens'],
    [`id IN (${Array.from({ length: 1001 }, (_, id) => id)})`, 'more than 1000 values'],
  ])('where %.40s', (where, cause) => expectRefusal({ readset: [{ table: 'seats', where }] }, cause));

  test('what a small request would grow to', async () => {
    const read = (value: string) => ({
      table: 'seats',
      where: `holder IN (${Array(1000).fill('$1')})`,
      params: [value],
    });
    await expectRefusal({ readset: [read('x'.repeat(20_000))] }, 'characters');
    await expectRefusal({ readset: Array(51).fill(read('x')) }, 'more than 50000 values');
  });

  test('the first of very many wrong values', () =>
    expectRefusal(
      { readset: [{ table: 'seats', columns: Array(250_000).fill(0) }] },
      /^body.readset.0..columns.0.: [^;]*$/,
    ));

  const price = (row: object) => ({
    table: 'prices',
    new: { id: 5, at: null, ratio: null, doc: null, ...row },
  });
  test.each([
    [[{ table: 'seats', new: { id: 1 } }], 'writeset[0].new: column holder is missing'],
    [[{ table: 'seats', new: { ...seat(1), row: 2 } }], 'has no column "row"'],
    [[{ table: 'seats', new: { id: null, holder: null } }], 'key column id is null'],
    [[{ table: 'seats', new: { id: '9223372036854775808', holder: null } }], '64-bit integer'],
    [[{ table: 'seats', new: { id: 1, holder: { nested: true } } }], 'expected a string, a number'],
    [[insert(1, 'a\0b')], 'without NUL'],
    [[insert(1, '\ud800')], 'valid Unicode'],
    [[insert(1), insert(1)], 'writeset[1].new: another new row has the same key'],
    [[{ table: 'seats' }], 'expected "new" for an insert'],
    [[{ table: 'nowhere', new: {} }], 'there is no table "nowhere"'],
    [[{ table: '(everything)', new: {} }], 'there is no table'],
    [[price({ id: '1e999999999' })], 'at most 1000 digits'],
    [[price({ ratio: '1e999' })], 'double-precision'],
    [[price({ at: '2025-02-30' })], 'expected a time'],
  ])('writeset %j', (writeset, cause) => expectRefusal({ writeset }, cause));

  test('a snapshot from the future', () => expectRefusal({ snapshot: newest() + 1 }, 'does not exist'));
  test('a misspelled field, which would drop the reads', () => expectRefusal({ reads: [] }, '"reads"'));
  test('a comparison on an opaque column', () =>
    expectRefusal({ readset: [{ table: 'prices', where: "doc = 'x'" }] }, 'only IS [NOT] NULL'));
});

test('a table may be declared again alike, but not otherwise', async () => {
  expect((await server.declare('seats', { id: 'integer', holder: 'text' })).status).toBe(200);
  expect((await server.declare('seats', { id: 'text', holder: 'text' })).status).toBe(409);
  expect((await server.declare('public.seats', { id: 'integer' })).status).toBe(400);
  expect((await server.declare('keyless', { name: 'text' })).body.error?.message).toContain(
    'the key must name',
  );
  expect((await server.call('GET', '/v1/tables')).body.tables).toContainEqual({
    name: 'seats',
    columns: [
      { name: 'id', type: 'integer' },
      { name: 'holder', type: 'text' },
    ],
    key: ['id'],
  });
});
