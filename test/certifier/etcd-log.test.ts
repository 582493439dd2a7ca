import { execFileSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, it, onTestFinished } from 'vitest';
import { startLeadership } from '../../certifier/leadership.js';
import { parseEtcdUrl } from '../../certifier/log/etcd/address.js';
import { openEtcdLog } from '../../certifier/log/etcd/etcd-log.js';
import { Gateway } from '../../certifier/log/etcd/gateway.js';
import { END, Keyspace, type Pair } from '../../certifier/log/etcd/keyspace.js';
import { moveLog } from '../../certifier/log/move.js';
import { openSqliteLog } from '../../certifier/log/sqlite-log.js';
import { type LogStore, type Memo, REGISTER } from '../../certifier/log/store.js';
import { LinkProxy } from '../faults/proxy.js';
import { type Etcd, startEtcd } from '../support/etcd.js';
import { needs } from '../support/needs.js';
import { until } from '../support/until.js';
import { certifierOn, commitMany, logger, readLog, serving, wrapped } from './harness.js';
import { inserting, request, rows, writes } from './requests.js';
import { type Damage, lostCommits, storeContract } from './store-contract.js';

let etcd: Etcd;
let logs = 0;
const newUrl = (endpoint = etcd.endpoint) => `etcd://${endpoint}/log${++logs}`;

function keysOf(url: string): Keyspace {
  const gateway = new Gateway(parseEtcdUrl(url));
  onTestFinished(() => gateway.close());
  return new Keyspace(gateway);
}
const under = (url: string, prefix: string) => keysOf(url).list({ from: prefix, to: prefix + END });

async function tamper(url: string, damage: Damage): Promise<void> {
  const [first, second, third] = (await under(url, 'chunk/')) as [Pair, Pair, Pair];
  const change = {
    'a gap': { drop: { from: second.key } },
    'a lost end': { drop: { from: third.key } },
    'a changed record': { put: second.key, value: second.value.subarray(0, 40) },
    'a misplaced record': { put: second.key, value: first.value },
  }[damage];
  await keysOf(url).change([], [change]);
}

async function opened(url: string, leaseMs?: number): Promise<LogStore> {
  const store = await openEtcdLog({ url, leaseMs });
  onTestFinished(() => store.close());
  return store;
}

async function behindProxy(): Promise<{ proxy: LinkProxy; url: string; direct: string }> {
  const proxy = await LinkProxy.to(Number(etcd.endpoint.split(':')[1]));
  onTestFinished(() => proxy.close());
  const direct = newUrl();
  return { proxy, direct, url: direct.replace(etcd.endpoint, `127.0.0.1:${proxy.port}`) };
}

function tempFolder(): string {
  const folder = mkdtempSync(join(tmpdir(), 'onecopy-test-'));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  return folder;
}

const oneRow = (bytes: number) =>
  writes({
    steps: [rows('t', { columns: [], inserted: [`(1,${randomBytes(bytes / 2).toString('hex')})`] })],
  });
const memos = (from: number, count: number, name = 'id'): Memo[] =>
  Array.from({ length: count }, (_, at) => [REGISTER.agents, from + at, `${name}${from + at}`, '1']);

describe.runIf(needs('etcd', 'openssl'))('the log in etcd', () => {
  beforeAll(async () => {
    etcd = await startEtcd();
  });
  afterAll(() => etcd?.stop());

  storeContract(async () => {
    const url = newUrl();
    return { open: () => openEtcdLog({ url }), tamper: (damage) => tamper(url, damage) };
  });

  it("holds a row and a state that are far past etcd's limit on a request", async () => {
    const [url, writeset, state] = [newUrl(), oneRow(20 * 2 ** 20), randomBytes(5 * 2 ** 20)];
    const certifier = await certifierOn(await opened(url));
    await certifier.admin.certify(request(0, writeset), false);
    await certifier.stop();
    const second = await certifierOn(await opened(url));
    expect(JSON.stringify((await readLog(second))[0]?.writeset) === JSON.stringify(writeset)).toBe(true);
    await second.stop();
    const store = await opened(url);
    await store.append({ lastVersion: 1, chunks: [], memos: [], state });
    expect(state.equals((await store.head()).state as Buffer)).toBe(true);
    await store.append({ lastVersion: 1, chunks: [], memos: [], state: Buffer.from('small') });
    expect(await under(url, 'state/')).toHaveLength(1);
  });

  it('forgets the verdicts of a batch that was cut off between its transactions', async () => {
    const { proxy, url, direct } = await behindProxy();
    const store = await opened(url, 300);
    proxy.delay(40);
    const appending = store
      .append({ lastVersion: 0, chunks: [], memos: memos(1, 3000) })
      .catch(() => 'failed');
    await until(async () => (await under(direct, 'memo/')).length > 1);
    proxy.cut();
    const next = await opened(direct, 300);
    await next.append({ lastVersion: 0, chunks: [], memos: memos(1, 2, 'other') });
    expect(await next.recall(['id1', 'other1'])).toEqual(memos(1, 1, 'other'));
    proxy.heal();
    expect([await appending, (await under(direct, 'name/')).length]).toEqual(['failed', 2]);
  });

  it('deletes the verdicts that it has forgotten', async () => {
    const url = newUrl();
    const store = await opened(url);
    await store.append({ lastVersion: 0, chunks: [], memos: memos(1, 450) });
    await store.append({ lastVersion: 0, chunks: [], memos: [], forget: [[REGISTER.agents, 300]] });
    expect(await store.oldestMemos(REGISTER.agents, 2)).toEqual(memos(301, 2));
    await until(async () => (await under(url, 'name/')).length === 150);
    expect(await store.recall(['id300', 'id301'])).toEqual(memos(301, 1));
  });

  it('is changed neither by a request that is answered late, nor by one that arrives late', async () => {
    const { proxy, url } = await behindProxy();
    const store = await opened(
      url.replace('//', `//127.0.0.1:1,`).replace('/log', `,${etcd.endpoint}/log`),
      60_000,
    );
    proxy.down.hold();
    await store.append({ lastVersion: 0, chunks: [], memos: memos(1, 1) });
    proxy.down.release();

    const other = await behindProxy();
    const second = await opened(other.url.replace('/log', `,${etcd.endpoint}/log`), 60_000);
    other.proxy.up.hold();
    await second.append({ lastVersion: 0, chunks: [], memos: memos(1, 1) });
    await second.append({ lastVersion: 0, chunks: [], memos: memos(2, 1) });
    other.proxy.up.release();
    await second.append({ lastVersion: 0, chunks: [], memos: memos(3, 1) });
    expect([await store.lastSerial(REGISTER.agents), await second.oldestMemos(REGISTER.agents, 9)]).toEqual([
      1,
      memos(1, 3),
    ]);
  });

  it('lets a leader that is cut off acknowledge nothing, and name no version as the latest', async () => {
    const { proxy, url, direct } = await behindProxy();
    const old = await certifierOn(await opened(url, 300));
    const [r1] = await serving(old, 'r1');
    proxy.stall();
    const verdict = r1.link.certify(request(1, inserting(1))).catch((error) => error.code);
    const next = await certifierOn(await opened(direct, 300));
    await commitMany(next, 1);
    const latest = Promise.resolve(r1.link.latest()).catch((error) => error.code);
    proxy.heal();
    expect([await verdict, await latest, next.admin.status().version]).toEqual(['08007', '57P03', 2]);
  });

  it('acknowledges nothing that a full etcd has not stored, and makes room by itself', async () => {
    const small = await startEtcd([`--quota-backend-bytes=${12 * 2 ** 20}`]);
    onTestFinished(() => small.stop());
    const leadership = await startLeadership({
      logUrl: newUrl(small.endpoint),
      mode: 'sgsi',
      logger,
      onChange: () => {},
    });
    onTestFinished(() => leadership.stop());
    const first = await until(() => leadership.current());
    await first.admin.certify(request(0, inserting(1), { id: 'before' }), false);
    await expect(first.admin.certify(request(1, oneRow(30 * 2 ** 20)), false)).rejects.toMatchObject({
      code: '08007',
    });
    expect((await first.stopped)?.message).toContain('space exceeded');
    const verdict = await until(() =>
      leadership.current()?.admin.certify(request(1, inserting(2), { id: 'after' }), false),
    );
    expect(verdict).toEqual({ kind: 'commit', version: 2 });
    expect(
      await lostCommits(
        await until(() => leadership.current()),
        new Map([
          ['before', 1],
          ['after', 2],
        ]),
      ),
    ).toEqual([]);
  });

  it('is cut past what retention keeps once it is short of room, but never down to one copy', async () => {
    const inner = await opened(newUrl());
    const certifier = await certifierOn(
      wrapped(inner, { room: { logBytes: 2000, memos: { 0: 99, 1: 99, 2: 99 } } }),
    );
    const [r1, r2] = await serving(certifier, 'r1', 'r2');
    r2.link.leave();
    await commitMany(certifier, 100);
    const { version } = certifier.admin.status();
    r1.report({ applied: version, durable: version });
    expect(await certifier.admin.truncateLog()).toMatchObject({ removed: 0 });
    const [r3] = await serving(certifier, 'r3');
    r3.report({ applied: version, durable: version });
    await until(() => certifier.admin.status().log.firstVersion > 1 && Number(inner.bytes) <= 2000);
  });

  it('is reached by TLS and with a password, and says what is wrong with either', async () => {
    const folder = tempFolder();
    const [cert, key] = [join(folder, 'cert.pem'), join(folder, 'key.pem')];
    const subject = ['-subj', '/CN=etcd', '-addext', 'subjectAltName=IP:127.0.0.1'];
    execFileSync(
      'openssl',
      ['req', '-x509', '-newkey', 'rsa:2048', '-nodes', '-keyout', key, '-out', cert, ...subject],
      { stdio: 'ignore' },
    );
    const secured = await startEtcd([`--cert-file=${cert}`, `--key-file=${key}`, '--bcrypt-cost=4'], 'https');
    onTestFinished(() => secured.stop());
    const url = (login = '', query = `?cacert=${cert}`) => `etcds://${login}${secured.endpoint}${query}`;
    const { gateway } = keysOf(url());
    await gateway.call('auth/user/add', { name: 'root', password: 'p@ss:' });
    await gateway.call('auth/role/add', { name: 'root' });
    await gateway.call('auth/user/grant', { user: 'root', role: 'root' });
    await gateway.call('auth/enable', {});

    await expect(opened(url('root:x@', ''))).rejects.toThrow(/cannot use the log at .*certificate/);
    await expect(opened(url())).rejects.toThrow(/user name is empty/);
    await expect(opened(url('root:wrong@'))).rejects.toThrow(/authentication failed/);
    const certifier = await certifierOn(await opened(url('root:p%40ss:@')));
    // It voids every token.
    await keysOf(url('root:p%40ss:@')).gateway.call('auth/user/changepw', {
      name: 'root',
      password: 'p@ss:',
    });
    expect(await certifier.admin.certify(request(0, inserting(1)), false)).toEqual({
      kind: 'commit',
      version: 1,
    });
  });

  it('takes a log from SQLite and gives it back, through any interruption, and only one copy can be led', async () => {
    const [url, folder] = [newUrl(), tempFolder()];
    const file = (name: string) => () => openSqliteLog(join(folder, name));
    const first = await certifierOn(await file('first')());
    await first.admin.certify(request(0, oneRow(3 * 2 ** 20), { id: 'large', idempotencyKey: 'k' }), false);
    await commitMany(first, 300);
    const [entries, { clusterId }] = [await readLog(first), first.admin.status()];
    await first.stop();

    const move = async (
      from: () => Promise<LogStore>,
      to: () => Promise<LogStore>,
      appends = Number.POSITIVE_INFINITY,
    ) => {
      const [source, target] = [await from(), await to()];
      let left = appends;
      const dying = wrapped(target, {
        append: (batch) => (left-- > 0 ? target.append(batch) : Promise.reject(new Error('crash'))),
      });
      return moveLog(source, dying).finally(() => Promise.all([source.close(), target.close()]));
    };
    const inEtcd = () => openEtcdLog({ url });
    for (
      let appends = 1;
      (await move(file('first'), inEtcd, appends).catch(() => null)) === null;
      appends += 1
    )
      await expect(certifierOn(await inEtcd())).rejects.toThrow(/was interrupted/);
    await expect(certifierOn(await file('first')())).rejects.toThrow(/has been moved/);
    await expect(move(file('first'), file('third'))).rejects.toThrow(/has been moved/);
    await expect(move(inEtcd, file('first'))).rejects.toThrow(/a log at --to already/);

    await move(inEtcd, file('second'));
    const last = await certifierOn(await file('second')());
    expect(await readLog(last)).toEqual(entries);
    expect([
      last.admin.status().clusterId,
      await last.link.committedAs('k'),
      await last.admin.outcome('large'),
    ]).toEqual([clusterId, 1, { kind: 'committed', version: 1 }]);
  });
});

it.each([
  ['etcd://', /is etcd:\/\/HOST:PORT/],
  ['etcd://u:p@ss@host', /percent-encoded/],
  ['etcd://a:1,,b:2', /is etcd:/],
  ['etcd://u:50%@host', /%25/],
  ['etcd://host?cacert=/ca.pem', /etcds:/],
  ['etcds://host?ca=/ca.pem', /not "ca"/],
  ['etcds://host?cacert=/nowhere/ca.pem', /cannot read the cacert/],
])('%s is no URL of a log', (url, message) => {
  expect(() => parseEtcdUrl(url)).toThrow(message);
});

it('a URL of etcd has a usual port and prefix', () => {
  const { endpoints, prefix } = parseEtcdUrl('etcd://a,[::1]:99/');
  expect([endpoints.map(String), prefix]).toEqual([['http://a:2379/', 'http://[::1]:99/'], '/onecopy/']);
});
