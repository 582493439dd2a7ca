import { setImmediate } from 'node:timers/promises';
import { describe, expect, it } from 'vitest';
import type { Outcome } from '../../shared/certification.js';
import { SqlError } from '../../shared/errors.js';
import {
  columnOf,
  complete,
  error,
  extended,
  notification,
  parameter,
  query,
  READY,
  row,
  SYNC,
} from './support/messages.js';
import { type ScriptedSession, Stage, stateWith } from './support/stage.js';

const BEGUN = [complete('BEGIN'), READY.T];

async function start(state = stateWith()) {
  const stage = await Stage.start({ limits: { replicaWaitMs: 200 } });
  stage.loginState = state;
  const client = await stage.connect();
  const session = stage.sessions[0] as ScriptedSession;
  // The view has not heard of it yet.
  const die = () => {
    stage.refusals.r1 = new Error('connection refused');
    session.peer.closed(null);
  };
  stage.balancer.parts.context.logger.level = 'silent';
  return { stage, client, session, die };
}

describe('when a replica dies', () => {
  it('an idle connection moves, and hears only of the parameters that differ', async () => {
    const { stage, client, die } = await start();
    stage.versions.r2 = '18.1';
    await stage.run(client, 'r1: SET', parameter('TimeZone', 'CET'), { kind: 'seen', version: 9 }, READY.I);
    die();
    client.send(query('SELECT'));
    expect((await stage.gets('r2: reset none')).lastReset?.seen).toBe(9);
    await stage.gets('r2: SELECT', parameter('TimeZone', 'CET'), complete('SELECT 0'), READY.I);
    expect(await client.read()).toEqual(['server_version=18.1', 'SELECT 0', 'ready I']);
  });

  it('a listener moves at once', async () => {
    const { stage, client, die } = await start(stateWith({}, { channels: ['news'] }));
    die();
    const session = await stage.gets('r2: reset none');
    // What a session sends before its reset has resolved does not count.
    await setImmediate();
    session.reply(notification('news'));
    expect(await client.read('Notification')).toEqual(['NotificationResponse']);
  });

  it('an open transaction is replayed on another, where its tables have other ids', async () => {
    const { stage, client, die } = await start();
    await stage.run(client, 'r1: BEGIN; SELECT', columnOf(16400), row(['1']), READY.T);
    die();
    client.send(query('COMMIT'));
    await stage.gets('r2: reset none');
    await stage.gets('r2: BEGIN; SELECT', columnOf(17000), row(['1']), READY.T);
    await stage.gets('r2: COMMIT', complete('COMMIT'), READY.I);
    expect(await client.read()).toEqual(['COMMIT', 'ready I']);
  });

  it('an open transaction fails with retry off, and its settings go back', async () => {
    const { stage, client, die } = await start(stateWith({ retry: false }));
    await stage.run(client, 'r1: BEGIN; SET', parameter('TimeZone', 'CET'), ...BEGUN);
    client.send(query('UPDATE'));
    await stage.gets('r1: UPDATE', row(['never seen']));
    die();
    expect((await stage.gets('r2: reset lost')).lastReset?.transaction).toMatchObject({ inBlock: true });
    await stage.gets('r2: UPDATE', { kind: 'lost' }, error('40001'), READY.E);
    expect(await client.read()).toEqual(['TimeZone=UTC', 'ERROR 40001', 'ready E']);
  });

  it('a half-delivered request ends with 40001 and the status of the block that it opened', async () => {
    const { stage, client, die } = await start(stateWith({ retry: false }));
    client.send(query('BEGIN; SELECT'));
    await stage.gets('r1: BEGIN; SELECT', complete('BEGIN'), row(['x'.repeat(100_000)]));
    await client.read('row');
    die();
    expect(await client.read()).toEqual(['ERROR 40001', 'ready E']);
    client.send(query('ROLLBACK'));
    await stage.gets('r2: reset failed');
    await stage.gets('r2: ROLLBACK');
  });

  it('a connection with state that cannot move ends', async () => {
    const { client, die } = await start(stateWith({}, { mobility: 'bound' }));
    die();
    expect(await client.read()).toEqual(['FATAL 08006', 'closed']);
  });

  it('a session that PostgreSQL ended on purpose ends the connection', async () => {
    const { client, session } = await start();
    session.peer.closed(new SqlError('57P05', 'idle', { severity: 'FATAL' }));
    expect(await client.read()).toEqual(['FATAL 57P05', 'closed']);
  });

  it('each request gets 57P03 while no other serves, and the connection lasts', async () => {
    const { stage, client, die } = await start();
    stage.set({ r1: 'offline', r2: 'lagging', r3: 'failed' });
    die();
    client.send(...extended('A'), ...extended('B'), SYNC);
    expect(await client.read()).toEqual(['ERROR 57P03', 'ready I']);
    client.send(query('SELECT'));
    stage.set({ r3: 'serving' });
    await stage.gets('r3: reset none');
    await stage.gets('r3: SELECT');
  });
});

describe('a commit in flight when its replica dies', () => {
  async function committing(outcome: Outcome | null, completion: Buffer[] | null = [complete('UPDATE 1')]) {
    const started = await start();
    const { stage, client, session } = started;
    if (outcome) stage.outcome = async () => outcome;
    client.send(query('UPDATE'));
    await stage.gets('r1: UPDATE', row(['1']));
    session.peer.committing({ id: 'tx-1', completion });
    return started;
  }

  it('is reported as committed if it was, and the connection has seen it', async () => {
    const { stage, client, die } = await committing({ kind: 'committed', version: 12 });
    die();
    expect(await client.read()).toEqual(['row 1', 'UPDATE 1', 'ready I']);
    client.send(query('SELECT'));
    expect((await stage.gets('r2: reset none')).lastReset?.seen).toBe(12);
    await stage.gets('r2: SELECT');
  });

  it('is not taken for committed because of a barrier', async () => {
    const { client, session, die } = await committing(null);
    session.reply({ kind: 'barrier' });
    die();
    expect(await client.read()).toEqual(['row 1', 'ERROR 08007', 'ready I']);
  });

  it('repeats no reply that the agent has already sent', async () => {
    const { client, session, die } = await committing({ kind: 'committed', version: 12 });
    session.reply({ kind: 'barrier' }, complete('UPDATE 1'));
    die();
    expect(await client.read()).toEqual(['row 1', 'UPDATE 1', 'ready I']);
  });

  it('is replayed if it was aborted', async () => {
    const { stage, client, die } = await committing({ kind: 'aborted' });
    die();
    await stage.gets('r2: reset none');
    await stage.gets('r2: UPDATE', row(['2']), complete('UPDATE 1'), READY.I);
    expect(await client.read()).toEqual(['row 2', 'UPDATE 1', 'ready I']);
  });

  it.each([{ kind: 'unknown' } as const, null])(
    'gets 08007 and no replay when nobody can say (%j)',
    async (outcome) => {
      const { client, die } = await committing(outcome);
      die();
      expect(await client.read()).toEqual(['row 1', 'ERROR 08007', 'ready I']);
      expect(client.lastError?.D).toContain('tx-1 may or may not');
    },
  );

  it('gets 08007, saying that it committed, when the request went on', async () => {
    const { client, die } = await committing({ kind: 'committed', version: 12 }, null);
    die();
    expect(await client.read()).toEqual(['row 1', 'ERROR 08007', 'ready I']);
    expect(client.lastError?.D).toContain('tx-1 committed');
  });

  it('gets 08007 too when its session is terminated', async () => {
    const { client, session } = await committing(null);
    session.peer.closed(new SqlError('57P01', 'terminated', { severity: 'FATAL' }));
    expect(await client.read()).toEqual(['FATAL 08007', 'closed']);
  });
});
