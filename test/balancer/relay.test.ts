import { describe, expect, it } from 'vitest';
import { SqlError } from '../../shared/errors.js';
import { TERMINATE } from '../../shared/wire/frontend.js';
import { until } from '../support/until.js';
import {
  BIND_COMPLETE,
  COPY_DONE,
  COPY_IN,
  complete,
  copyData,
  error,
  extended,
  FLUSH,
  notice,
  PARSE_COMPLETE,
  parse,
  query,
  READY,
  row,
  SYNC,
} from './support/messages.js';
import { Stage, stateWith } from './support/stage.js';

async function start(options: Parameters<typeof Stage.start>[0] = {}) {
  const stage = await Stage.start(options);
  return { stage, client: await stage.connect() };
}

describe('requests', () => {
  it('go to the session one at a time, and run although the client has hung up', async () => {
    const { stage, client } = await start();
    client.send(query('A'), FLUSH, copyData('stray'), ...extended('B'), SYNC, query('C'), TERMINATE);
    client.socket.end();
    await stage.gets('r1: A', READY.I);
    await stage.gets('r1: Parse B, Bind, Execute, Sync', READY.I);
    const session = await stage.gets('r1: C', READY.I);
    expect(await client.read('closed')).toEqual(['ready I', 'ready I', 'ready I', 'closed']);
    expect(session.isClosed).toBe(true);
  });

  it('last until a Sync when an error makes the server skip a Query', async () => {
    const { stage, client } = await start();
    client.send(parse('BAD'), query('A'), query('B'), SYNC, query('C'));
    await stage.gets('r1: Parse BAD, A', error('42601'));
    await stage.gets('r1: B, Sync', READY.I);
    await stage.gets('r1: C');
    expect(await client.read()).toEqual(['ERROR 42601', 'ready I']);
  });

  it('last past a Sync that a COPY has swallowed', async () => {
    const { stage, client } = await start();
    client.send(...extended('COPY'), SYNC);
    await stage.gets('r1: Parse COPY, Bind, Execute, Sync', PARSE_COMPLETE, BIND_COMPLETE, COPY_IN);
    await client.read('CopyIn');
    client.send(copyData('1'), SYNC, COPY_DONE, SYNC, query('NEXT'));
    await stage.gets('r1: CopyData, Sync, CopyDone, Sync', complete('COPY 1'), READY.I);
    await stage.gets('r1: NEXT');
  });

  it('pass on a notice while their statement still runs', async () => {
    const { stage, client } = await start();
    client.send(query('DO'));
    await stage.gets('r1: DO', notice('half way'));
    expect(await client.read('notice')).toEqual(['notice half way']);
  });

  it('are canceled by the right key only', async () => {
    const { stage, client } = await start();
    client.send(query('SLOW'));
    await stage.gets('r1: SLOW');
    await client.cancel(Buffer.concat([client.cancelKey.subarray(0, 4), Buffer.from('nope')]));
    await client.cancel();
    await stage.gets('r1: cancel');
  });

  it.each([
    ['an unknown type', Buffer.from('!\0\0\0\x04', 'latin1'), 'FATAL 08P01'],
    ['an impossible length', Buffer.from('Q\0\0\0\x03', 'latin1'), 'FATAL 08P01'],
    ['a length past the limit', Buffer.from('Q\x7f\0\0\0', 'latin1'), 'FATAL 54000'],
  ])('with %s cost only their connection', async (_, bytes, fatal) => {
    const { stage, client } = await start();
    const other = await stage.connect();
    client.send(bytes);
    expect(await client.read()).toEqual([fatal, 'closed']);
    await stage.run(other, 'r2: SELECT', READY.I);
  });
});

describe('backpressure', () => {
  it('pauses the session while the client does not read', async () => {
    const { stage, client } = await start();
    client.send(query('BIG'));
    const session = await stage.gets('r1: BIG');
    client.socket.pause();
    for (let sent = 0; sent < 64 && !session.paused; sent += 1) session.reply(row(['x'.repeat(2 ** 20)]));
    expect(session.paused).toBe(true);
    client.socket.resume();
    await until(() => !session.paused);
  });

  it('holds input back while the session is full', async () => {
    const { stage, client } = await start();
    client.send(query('COPY'));
    const session = await stage.gets('r1: COPY', COPY_IN);
    session.full = true;
    client.send(copyData('1'));
    await stage.gets('r1: CopyData');
    client.send(COPY_DONE);
    await client.cancel();
    await stage.gets('r1: cancel');
    session.peer.drained();
    await stage.gets('r1: CopyDone');
  });
});

describe('a connection', () => {
  it('leaves a draining replica between transactions, but not one that is briefly offline', async () => {
    const { stage, client } = await start();
    stage.set({ r1: 'offline' });
    const first = await stage.run(client, 'r1: BEGIN', READY.T);
    stage.set({ r1: 'draining' });
    await stage.run(client, 'r1: COMMIT', READY.I);
    client.send(query('SELECT'));
    await stage.gets('r2: reset none');
    await stage.gets('r2: SELECT');
    expect(first.isClosed).toBe(true);
  });

  it('that is pinned at login moves before it is greeted', async () => {
    const stage = await Stage.start();
    stage.loginState = stateWith({ replica: 'r3' });
    await stage.connect();
    expect(stage.sessions.at(-1)?.pid).toBe(300);
    await stage.gets('r3: reset none');
  });

  it('that is pinned to a replica out of service is served by another agent, to lift the pin', async () => {
    const stage = await Stage.start({ limits: { pinnedWaitMs: 100 } });
    stage.loginState = stateWith({ replica: 'r1' });
    const client = await stage.connect();
    stage.set({ r1: 'drained' });
    client.send(query('RESET'));
    await stage.gets('r2: reset none');
    await stage.gets('r2: RESET', { kind: 'state', state: stateWith() }, READY.I);
    await client.read();
    await stage.run(client, 'r2: SELECT', READY.I);
  });

  it('tries two more replicas when its own is too far behind', async () => {
    const { stage, client } = await start();
    const behind = [{ kind: 'unavailable' } as const, error('57P03'), READY.I];
    client.send(query('SELECT'));
    await stage.gets('r1: SELECT', ...behind);
    for (const replica of ['r2', 'r3']) {
      await stage.gets(`${replica}: reset none`);
      await stage.gets(`${replica}: SELECT`, ...behind);
    }
    expect(await client.read()).toEqual(['ERROR 57P03', 'ready I']);
  });

  it('reuses its sessions under round robin', async () => {
    const { stage, client } = await start({ routing: 'round-robin' });
    await stage.run(client, 'r1: SELECT', READY.I);
    for (const replica of ['r2', 'r3', 'r1', 'r2']) {
      client.send(query('SELECT'));
      await stage.gets(`${replica}: reset none`);
      await stage.gets(`${replica}: SELECT`, READY.I);
    }
    expect(stage.sessions).toHaveLength(3);
  });

  it('stays when a move that it does not need fails, and ends when one that it needs does', async () => {
    const { stage, client } = await start({ routing: 'round-robin' });
    stage.refusals.r2 = new SqlError('28P01', 'the password has changed');
    for (let round = 0; round < 3; round += 1) await stage.run(client, 'r1: SELECT', READY.I);
    stage.set({ r1: 'drained' });
    expect(await client.ask('SELECT')).toEqual(['FATAL 28P01', 'closed']);
  });

  it('can be canceled while it waits for a replica', async () => {
    const { stage, client } = await start();
    stage.set({ r1: 'lagging', r2: 'lagging', r3: 'lagging' });
    client.send(query('SELECT'));
    await until(() => stage.balancer.parts.context.router.named('r1')?.busy);
    await client.cancel();
    expect(await client.read()).toEqual(['ERROR 57014', 'ready I']);
  });
});

it('a balancer that stops ends idle connections and lets transactions finish', async () => {
  const { stage, client: idle } = await start({ limits: { stopGraceMs: 60_000 } });
  const busy = await stage.connect();
  await stage.run(busy, 'r2: BEGIN', READY.T);
  const stopped = stage.balancer.stop();
  expect(await idle.read()).toEqual(['FATAL 57P01', 'closed']);
  await stage.run(busy, 'r2: COMMIT', READY.I);
  expect(await busy.read()).toEqual(['FATAL 57P01', 'closed']);
  await stopped;
});
