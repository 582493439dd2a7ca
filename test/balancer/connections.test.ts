import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { FrameWriter } from '../../shared/wire/frames.js';
import { Frontend } from '../../shared/wire/frontend.js';
import { type Cluster, startCluster } from '../support/cluster.js';
import type { Connection } from '../support/connection.js';
import { until } from '../support/until.js';
import { query, SYNC } from './support/messages.js';
import { WireClient } from './support/wire-client.js';

let cluster: Cluster;
beforeAll(async () => {
  cluster = await startCluster();
  await cluster.run(
    'CREATE TABLE counters (id int PRIMARY KEY, n int NOT NULL)',
    'INSERT INTO counters SELECT generate_series(1, 9), 0',
  );
});
afterAll(() => cluster?.stop());

const replicaOf = (db: Connection) => db.value<string>('SHOW onecopy.replica');
const read = (id: number) => `SELECT n FROM counters WHERE id = ${id}`;
const increment = (id: number) => `UPDATE counters SET n = n + 1 WHERE id = ${id}`;

async function untilWaiting(replica: string, event: string): Promise<void> {
  const direct = await cluster.direct(replica);
  await until(() => direct.value('SELECT true FROM pg_stat_activity WHERE wait_event = $1', [event]));
  await direct.end();
}

/** Kills a replica, and waits until it serves again. */
async function crash(replica: string): Promise<void> {
  await cluster.killReplica(replica);
  await until(async () => {
    const db = await cluster.connect(replica);
    return db.value('SELECT true').finally(() => db.end());
  });
}

describe('a client', () => {
  it('logs in on any replica as a role that has just been made, and only with its password', async () => {
    await cluster.run("CREATE ROLE ann LOGIN PASSWORD 'pässword'");
    for (const replica of cluster.replicas) {
      const db = await cluster.connect({ replica, user: 'ann', password: 'pässword' });
      expect([await db.value('SELECT session_user'), await replicaOf(db)]).toEqual(['ann', replica]);
      await db.end();
    }
    await expect(cluster.connect({ user: 'ann', password: 'wrong' })).rejects.toMatchObject({
      code: '28P01',
    });
  });

  it('cancels a statement on the replica that it has moved to', async () => {
    const client = await WireClient.logIn(cluster.address, { options: '-c onecopy.replica=r1' });
    await client.ask("SET onecopy.replica = 'r2'");
    client.send(query('SELECT pg_sleep(100)'));
    await untilWaiting('r2', 'PgSleep');
    await client.cancel();
    expect((await client.read()).slice(-2)).toEqual(['ERROR 57014', 'ready I']);
    client.close();
  });

  it('that does not read makes its backend wait, and holds up nobody else', async () => {
    const client = await WireClient.logIn(cluster.address, { options: '-c onecopy.replica=r3' });
    client.socket.pause();
    client.send(query("SELECT repeat('x', 1000000) FROM generate_series(1, 100000)"));
    await untilWaiting('r3', 'ClientWrite');
    expect(await cluster.run('SELECT 1 AS one')).toEqual([{ one: 1 }]);
    client.close();
  });

  it.each(['Query', 'Parse', 'Bind', 'Describe', 'Execute', 'Close'] as const)(
    'that sends a broken %s gets a protocol error, and costs nobody else',
    async (type) => {
      const client = await WireClient.logIn(cluster.address);
      client.send(new FrameWriter(Frontend[type]).byte(0x53).end(), SYNC);
      expect((await client.read())[0]).toMatch(/ 08P01$/);
      expect(await cluster.run('SELECT 1 AS one')).toEqual([{ one: 1 }]);
      client.close();
    },
  );
});

describe('a connection that moves', () => {
  it('keeps its settings and both kinds of prepared statement', async () => {
    const db = await cluster.connect('r1');
    const named = { name: 'named', text: 'SELECT $1::int + 1 AS n', values: [1] };
    await db.run(
      "SET work_mem = '7MB'",
      "SELECT set_config('app.tenant', 'acme', false)",
      'PREPARE p AS SELECT 5',
    );
    await db.run('BEGIN', "SET work_mem = '9MB'", 'ROLLBACK');
    await db.query(named);
    for (const replica of ['r2', 'r3', 'r1']) {
      await db.run(`SET onecopy.replica = '${replica}'`);
      expect(await replicaOf(db)).toBe(replica);
      expect(await db.value('SHOW work_mem')).toBe('7MB');
      expect(await db.value('SHOW app.tenant')).toBe('acme');
      expect(await db.value('EXECUTE p')).toBe(5);
      expect((await db.query(named)).rows).toEqual([{ n: 2 }]);
    }
  });

  it('never sees less than before under session consistency', async () => {
    const db = await cluster.connect({ settings: { 'onecopy.consistency': 'session' } });
    for (let count = 1; count <= 60; count += 1) {
      await db.run(increment(1), `SET onecopy.replica = 'r${(count % 3) + 1}'`);
      expect(await db.value(read(1))).toBe(count);
    }
  });

  it('leaves a drained replica, unless it is pinned there, and then it can lift the pin', async () => {
    const free = await cluster.connect();
    const replica = await replicaOf(free);
    const pinned = await cluster.connect(replica);
    await cluster.http('POST', `/v1/replicas/${replica}/drain`);
    expect(await replicaOf(free)).not.toBe(replica);
    await expect(pinned.run('SELECT 1')).rejects.toMatchObject({ code: '57P03' });
    await pinned.run("SET onecopy.replica = 'any'");
    expect(await pinned.value('SELECT 1')).toBe(1);
    await cluster.http('POST', `/v1/replicas/${replica}/resume`);
    await cluster.untilServing();
  });
});

describe('a transaction that loses', () => {
  it('commits after a replay when what it was told still holds', async () => {
    const [a, b] = await Promise.all([cluster.connect('r1'), cluster.connect('r2')]);
    await a.run('BEGIN', read(2), increment(3));
    await b.run(increment(3));
    await a.run('COMMIT');
    expect(await b.value(read(3))).toBe(2);
  });

  it('gets 40001 when it does not, and the connection carries on', async () => {
    const [a, b] = await Promise.all([cluster.connect('r1'), cluster.connect('r2')]);
    const named = { name: 'inside', text: read(4) };
    await a.run('BEGIN');
    await a.query(named);
    await b.run(increment(4));
    await expect(a.run(increment(4), 'COMMIT')).rejects.toMatchObject({ code: '40001' });
    await a.run('ROLLBACK');
    expect((await a.query(named)).rows).toEqual([{ n: 1 }]);
  });

  it('in autocommit returns each value once, with no error', async () => {
    const clients = await Promise.all(
      [...cluster.replicas, ...cluster.replicas].map((name) => cluster.connect(name)),
    );
    const drawn: number[] = [];
    const draw = async (db: Connection) => {
      for (let count = 0; count < 20; count += 1) drawn.push(await db.value(`${increment(5)} RETURNING n`));
    };
    await Promise.all(clients.map(draw));
    expect(drawn.sort((x, y) => x - y)).toEqual(drawn.map((_, at) => at + 1));
  });
});

describe('when a replica is killed', () => {
  it('each connection on it fares as its state allows', async () => {
    const others = async (action: 'drain' | 'resume') => {
      for (const name of ['r2', 'r3']) await cluster.http('POST', `/v1/replicas/${name}/${action}`);
    };
    const onR1 = async (...statements: string[]) => {
      const db = await cluster.connect();
      await db.run(...statements);
      expect(await replicaOf(db)).toBe('r1');
      return db;
    };
    await others('drain');
    const idle = await onR1("SET work_mem = '7MB'");
    const open = await onR1('BEGIN', read(6), increment(6));
    const strict = await onR1('SET onecopy.retry = off', 'BEGIN', increment(7));
    const bound = await onR1('CREATE TEMP TABLE scratch ()');
    const listener = await onR1('LISTEN news');
    const sleeper = await onR1();
    const started = await sleeper.value('SELECT pg_postmaster_start_time()::text');
    const running = sleeper.value(
      `SELECT 1 FROM pg_sleep(100 * (pg_postmaster_start_time() = '${started}')::int)`,
    );
    const heard: string[] = [];
    const ended = new Promise((resolve) => bound.once('error', resolve));
    listener.on('notification', ({ channel }) => heard.push(channel));
    await untilWaiting('r1', 'PgSleep');
    await others('resume');
    await crash('r1');

    expect(await idle.value('SHOW work_mem')).toBe('7MB');
    expect(await running).toBe(1);
    await open.run('COMMIT');
    await expect(strict.run('COMMIT')).rejects.toMatchObject({
      code: '40001',
      message: expect.stringMatching('loss of a replica'),
    });
    expect([await strict.value(read(6)), await strict.value(read(7))]).toEqual([1, 0]);
    expect(await ended).toMatchObject({ code: '08006' });
    await until(() => idle.run('NOTIFY news').then(() => heard.includes('news')));
  });

  it('commits in flight are each counted once, with no error', async () => {
    const clients = await Promise.all(Array.from({ length: 9 }, () => cluster.connect()));
    let acknowledged = 0;
    let working = true;
    await cluster.run('CREATE TABLE ticks (client int)');
    const workers = clients.map(async (db, at) => {
      for (; working; acknowledged += 1) await db.run(`INSERT INTO ticks VALUES (${at})`);
    });
    const killer = until(() => acknowledged > 100).then(() => crash('r2'));
    await Promise.all([
      ...workers,
      killer.finally(() => {
        working = false;
      }),
    ]);
    expect(await cluster.run('SELECT count(*)::int FROM ticks')).toEqual([{ count: acknowledged }]);
    await cluster.expectConverged();
  });
});
