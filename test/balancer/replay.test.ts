import { describe, expect, it } from 'vitest';
import { MAX_RECORDED_BYTES } from '../../load-balancer/replay/recording.js';
import type { SessionEvent } from '../../shared/links/agent-link.js';
import { until } from '../support/until.js';
import {
  BIND_COMPLETE,
  bind,
  COPY_DONE,
  COPY_IN,
  complete,
  copyData,
  error,
  execute,
  extended,
  FLUSH,
  notice,
  notification,
  PARSE_COMPLETE,
  parameter,
  parse,
  query,
  READY,
  row,
  SYNC,
} from './support/messages.js';
import { Stage, stateWith } from './support/stage.js';

const LOST = [{ kind: 'lost' }, error('40001')] as const;
const BEGUN = [complete('BEGIN'), READY.T];
const read = (value: string) => [row([value]), complete('SELECT 1'), READY.T];
const prepared = (name: string) =>
  ({ kind: 'prepared', statement: { name, parse: parse('X', name) } }) as const;

async function inTransaction() {
  const stage = await Stage.start();
  const client = await stage.connect();
  await stage.run(client, 'r1: BEGIN', ...BEGUN);
  const session = await stage.run(client, 'r1: SELECT', ...read('1'));
  return { stage, client, session };
}

describe('a transaction that loses', () => {
  it('is replayed unseen in autocommit, whatever it had returned', async () => {
    const stage = await Stage.start();
    const client = await stage.connect();
    client.send(query('UPDATE'));
    const session = await stage.gets('r1: UPDATE', row(['1']));
    session.reply(notification('news'), ...LOST, READY.I);
    await stage.gets('r1: reset none');
    await stage.gets('r1: UPDATE', row(['2']), complete('UPDATE 1'), READY.I);
    expect(await client.read()).toEqual(['NotificationResponse', 'row 2', 'UPDATE 1', 'ready I']);
    await until(() => stage.counts.rescued);
    expect(stage.counts).toEqual({ replays: 1, rescued: 1, aborts: 0 });
  });

  it('carries on when the earlier replies match, also after losing again in the replay', async () => {
    const { stage, client } = await inTransaction();
    client.send(query('COMMIT'), query('NEXT'));
    await stage.gets('r1: COMMIT', ...LOST, READY.I);
    await stage.gets('r1: reset none');
    await stage.gets('r1: BEGIN', ...BEGUN);
    await stage.gets('r1: SELECT', ...LOST, READY.E);
    await stage.gets('r1: reset none');
    await stage.gets('r1: BEGIN', parameter('TimeZone', 'CET'), ...BEGUN);
    await stage.gets('r1: SELECT', ...read('1'));
    const session = await stage.gets('r1: COMMIT');
    expect(session.peer.committing({ id: 't', completion: null })).toBe(true);
    session.reply(complete('COMMIT'), READY.I);
    expect(await client.read()).toEqual(['COMMIT', 'ready I']);
    await stage.gets('r1: NEXT');
  });

  it.each([
    ['a row', read('2')],
    ['a notice', [notice('hello'), ...read('1')]],
    ['fewer replies', [complete('SELECT 0'), READY.T]],
    ['an effect', [{ kind: 'barrier' } as const, ...read('1')]],
  ])('gets the original error when the replay differs by %s', async (_, replies) => {
    const { stage, client } = await inTransaction();
    client.send(parse('UPDATE', 'kept'), bind(), execute(), SYNC);
    await stage.gets(
      'r1: Parse UPDATE, Bind, Execute, Sync',
      prepared('kept'),
      PARSE_COMPLETE,
      BIND_COMPLETE,
      ...LOST,
      READY.E,
    );
    expect((await stage.gets('r1: reset none')).lastReset?.statements).toEqual([]);
    await stage.gets('r1: BEGIN', ...BEGUN);
    await stage.gets('r1: SELECT', ...replies);
    expect((await stage.gets('r1: reset failed')).lastReset?.statements).toMatchObject([{ name: 'kept' }]);
    expect(await client.read()).toEqual(['ParseComplete', 'BindComplete', 'ERROR 40001', 'ready E']);
    await until(() => stage.counts.aborts);
    expect(stage.counts).toEqual({ replays: 1, rescued: 0, aborts: 1 });
  });

  it('may not commit before the replay has caught up', async () => {
    const { stage, client } = await inTransaction();
    client.send(query('COMMIT'));
    await stage.gets('r1: COMMIT', ...LOST, READY.I);
    await stage.gets('r1: reset none');
    expect((await stage.gets('r1: BEGIN')).peer.committing({ id: 't', completion: null })).toBe(false);
    await stage.gets('r1: reset none');
    expect(await client.read()).toEqual(['ERROR 40001', 'ready I']);
  });

  it('goes back to the settings and statements of its start', async () => {
    const stage = await Stage.start();
    const client = await stage.connect();
    const state = stateWith({}, { variables: [['work_mem', '1MB']] });
    await stage.run(client, 'r1: SET', { kind: 'state', state }, prepared('old'), prepared(''), READY.I);
    await stage.run(client, 'r1: BEGIN', { kind: 'deallocated', name: null }, prepared('new'), READY.T);
    client.send(query('COMMIT'));
    await stage.gets(
      'r1: COMMIT',
      { kind: 'state', state: stateWith() },
      { kind: 'seen', version: 7 },
      ...LOST,
      READY.I,
    );
    const { lastReset } = await stage.gets('r1: reset none');
    expect(lastReset).toMatchObject({ state, seen: 7, statements: [{ name: 'old' }, { name: '' }] });
    await stage.gets('r1: BEGIN');
  });

  it.each([
    ['same', 'x', ['UPDATE 1', 'ready I']],
    ['different', 'y', ['ERROR 40001', 'ready I']],
  ])('compares a result too large to hold or keep: %s', async (_, last, ending) => {
    const stage = await Stage.start();
    const client = await stage.connect();
    const rows = Array.from({ length: 400 }, () => row(['r'.repeat(1000)]));
    client.send(query('UPDATE'));
    const session = await stage.gets('r1: UPDATE', ...rows, row(['x']));
    await client.read('row x');
    session.reply(...LOST, READY.I);
    await stage.gets('r1: reset none');
    await stage.gets('r1: UPDATE', ...rows, row([last]), complete('UPDATE 1'), READY.I);
    if (last === 'y') await stage.gets('r1: reset none');
    expect(await client.read()).toEqual(ending);
  });

  it.each([
    ['1', ['UPDATE 1'], 'ready I'],
    ['2', ['ERROR 40001'], 'ready I'],
  ])(
    'is replayed in the middle of a request that has no Sync yet (row %s)',
    async (value, replies, ready) => {
      const stage = await Stage.start();
      const client = await stage.connect();
      const selected = (n: string) => [PARSE_COMPLETE, BIND_COMPLETE, row([n]), complete('SELECT 1')];
      client.send(...extended('A'), FLUSH);
      await stage.gets('r1: Parse A, Bind, Execute, Flush', ...selected('1'));
      await client.read('SELECT');
      client.send(execute(), FLUSH);
      await stage.gets('r1: Execute, Flush', ...LOST);
      await stage.gets('r1: Sync', READY.I);
      await stage.gets('r1: reset none');
      await stage.gets(
        'r1: Parse A, Bind, Execute, Flush, Execute, Flush',
        ...selected(value),
        complete('UPDATE 1'),
      );
      expect(await client.read(replies[0])).toEqual(replies);
      client.send(execute(), SYNC);
      if (value === '1') await stage.gets('r1: Execute, Sync', READY.I);
      else await stage.gets('r1: reset none');
      expect(await client.read()).toEqual([ready]);
    },
  );

  it('is replayed with its COPY data', async () => {
    const stage = await Stage.start();
    const client = await stage.connect();
    client.send(query('COPY'));
    await stage.gets('r1: COPY', COPY_IN);
    await client.read('CopyIn');
    client.send(copyData('1\n'), COPY_DONE);
    await stage.gets('r1: CopyData, CopyDone', ...LOST, READY.I);
    await stage.gets('r1: reset none');
    await stage.gets('r1: COPY, CopyData, CopyDone', COPY_IN, complete('COPY 1'), READY.I);
    expect(await client.read()).toEqual(['COPY 1', 'ready I']);
  });

  it('is not replayed with retry off, after a barrier, or when it is too large', async () => {
    const stage = await Stage.start();
    const client = await stage.connect();
    const retryOff = { kind: 'state', state: stateWith({ retry: false }) } as const;
    const loses = async (sql: string, ...before: SessionEvent[]) => {
      client.send(query(sql));
      await stage.gets(`r1: ${sql}`, ...before, ...LOST, READY.I);
      expect(await client.read()).toEqual(['ERROR 40001', 'ready I']);
    };
    await loses('COMMIT; UPDATE', { kind: 'barrier' });
    await loses('x'.repeat(MAX_RECORDED_BYTES));
    await loses('SET; UPDATE', retryOff, { kind: 'state', state: stateWith() });
    await stage.run(client, 'r1: SET', retryOff, READY.I);
    await loses('UPDATE');
  });

  it('gives up after a hundred replays', async () => {
    const stage = await Stage.start();
    const client = await stage.connect();
    client.send(query('UPDATE'));
    for (let replay = 0; replay < 100; replay += 1) {
      await stage.gets('r1: UPDATE', ...LOST, READY.I);
      await stage.gets('r1: reset none');
    }
    await stage.gets('r1: UPDATE', ...LOST, READY.I);
    expect(await client.read()).toEqual(['ERROR 40001', 'ready I']);
  });

  it('stops replaying when it is canceled', async () => {
    const { stage, client } = await inTransaction();
    client.send(query('UPDATE'));
    await stage.gets('r1: UPDATE', ...LOST, READY.E);
    await stage.gets('r1: reset none');
    await stage.gets('r1: BEGIN');
    await client.cancel();
    await stage.gets('r1: reset failed');
    expect(await client.read()).toEqual(['ERROR 40001', 'ready E']);
  });
});
