import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { createServer as createTlsServer } from 'node:https';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { WebSocket } from 'ws';
import type { CertificationRequest } from '../../shared/certification.js';
import { type CertifierClientOptions, connectCertifier } from '../../shared/channel/certifier/client.js';
import { acceptCertifierLinks } from '../../shared/channel/certifier/server.js';
import { SILENCE_MS } from '../../shared/channel/liveness.js';
import { PROTOCOL_HEADER, PROTOCOL_VERSION, REASON_HEADER } from '../../shared/channel/protocol.js';
import { OperatorError, SqlError } from '../../shared/errors.js';
import {
  BehindLog,
  type CertifierLink,
  type Membership,
  NoWitness,
  type ReplicaHello,
  type ReplicaPort,
} from '../../shared/links/certifier-link.js';
import type { Refresh } from '../../shared/writeset.js';
import { needs } from '../support/needs.js';
import { until } from '../support/until.js';
import { listen, never, OPTIONS } from './harness.js';

const HELLO: ReplicaHello = { name: 'r1', clusterId: null, hasData: false, address: null, traits: {} };
const VIEW = { replicas: [{ name: 'r1', state: 'serving', address: null, slow: false }] } as const;
const writeset = { steps: [], marks: [], altered: [] };
const entry = (version: number): Refresh => ({ version, id: `t${version}`, writeset });
const request = (id: string) => ({ id, snapshot: 0, writeset }) as unknown as CertificationRequest;

/** A certifier that answers as it is told to, and records what it is asked. */
async function scriptedCertifier(leads = true, server?: Parameters<typeof listen>[1]) {
  const member = {
    clusterId: 'c1',
    mode: 'sgsi' as const,
    follow: vi.fn<Membership['follow']>(async () => {}),
    certify: vi.fn<Membership['certify']>(async () => ({ kind: 'commit', version: 7 })),
    witness: vi.fn<Membership['witness']>(() => Promise.reject(new NoWitness())),
    latest: vi.fn<Membership['latest']>(() => 5),
    lock: vi.fn<Membership['lock']>(async () => 5),
    unlock: vi.fn(),
    broadcast: vi.fn<Membership['broadcast']>(async () => {}),
    leave: vi.fn(),
  };
  const join = vi.fn<CertifierLink['join']>(async () => member as unknown as Membership);
  const watch: CertifierLink['watch'] = (listener) => {
    listener(VIEW);
    return () => {};
  };
  const link = { join, watch } as unknown as CertifierLink;
  const role = { leads };
  const current = () => (role.leads ? link : null);
  const proxy = await listen((http) => acceptCertifierLinks(http, current, OPTIONS), server);
  return { member, join, role, proxy, port: () => join.mock.lastCall?.[1] as ReplicaPort };
}

function connect(urls: string[], options: Partial<CertifierClientOptions> = {}) {
  const client = connectCertifier({ ...OPTIONS, urls, ...options });
  onTestFinished(() => client.close());
  const port = { refresh: vi.fn(), rejoined: vi.fn(), expelled: vi.fn(), receive: vi.fn(async () => {}) };
  return { client, port, join: () => client.join(HELLO, port as unknown as ReplicaPort) };
}

async function joinedPair(options: Partial<CertifierClientOptions> = {}) {
  const [leader, standby] = await Promise.all([scriptedCertifier(), scriptedCertifier(false)]);
  const agent = connect([standby.proxy.url, leader.proxy.url], options);
  const membership = await agent.join();
  await membership.follow(3);
  return { leader, standby, membership, ...agent };
}

test('the want of a witness is an answer, and does not end the link', async () => {
  const { leader, membership } = await joinedPair();
  const hearing = membership.witness(request('t1'), { objects: [], tables: [] });
  await expect(hearing).rejects.toMatchObject({ code: '57P03' });
  expect(leader.join).toHaveBeenCalledOnce();
});

describe('the handshake', () => {
  test('refuses a wrong token, and says so', async () => {
    const certifier = await scriptedCertifier();
    const { client, join } = connect([certifier.proxy.url], { token: 'another' });
    await expect(join()).rejects.toThrow('the token is wrong');
    await expect(client.reached).rejects.toBeInstanceOf(OperatorError);
    expect(certifier.join).not.toHaveBeenCalled();
  });

  function rawSocket(url: string, version: number): WebSocket {
    const headers = { authorization: `Bearer ${OPTIONS.token}`, [PROTOCOL_HEADER]: String(version) };
    return new WebSocket(`${url}/channel/certifier`, { headers }).on('error', () => {});
  }

  test('refuses another protocol version, and names both', async () => {
    const { proxy } = await scriptedCertifier();
    const [, response] = await once(rawSocket(proxy.url, 99), 'unexpected-response');
    expect(response.headers[REASON_HEADER]).toContain(`it speaks protocol ${PROTOCOL_VERSION}, not 99`);
  });

  test.each([[[0xdc]], [[0xc0]], [[0x91, 0x09]]])(
    'a malformed frame %j costs only its link',
    async (bytes) => {
      const { leader, membership } = await joinedPair();
      const socket = rawSocket(leader.proxy.url, PROTOCOL_VERSION);
      await once(socket, 'open');
      socket.send(Buffer.from(bytes));
      await once(socket, 'close');
      expect(await membership.latest()).toBe(5);
      expect(leader.join).toHaveBeenCalledOnce();
    },
  );

  test('names an address that is none', () => {
    expect(() => connect(['postgres://db'])).toThrow('"postgres://db" is no certifier address');
  });

  test.runIf(needs('openssl'))('trusts a certificate only through the given authority', async () => {
    const flags =
      'req -x509 -newkey rsa:2048 -nodes -keyout - -subj /CN=x -addext subjectAltName=IP:127.0.0.1';
    const pem = execFileSync('openssl', flags.split(' '), { stdio: 'pipe' });
    const { proxy } = await scriptedCertifier(true, createTlsServer({ key: pem, cert: pem }));
    const urls = [proxy.url.replace('http', 'https')];
    await expect(connect(urls).join()).rejects.toThrow(/self.signed/);
    expect((await connect(urls, { ca: pem }).join()).clusterId).toBe('c1');
  });
});

describe('calls', () => {
  test.each([
    new SqlError('54000', 'too large', { detail: 'Why.', hint: 'How.' }),
    new OperatorError('ahead of the log'),
    new BehindLog('cut'),
  ])('keep the class and fields of %s', async (error) => {
    const { leader, membership } = await joinedPair();
    leader.member.follow.mockRejectedValue(error);
    expect(await membership.follow(0).catch((caught) => caught)).toStrictEqual(error);
  });

  test('latest shares a question that has not left, and no other', async () => {
    const { leader, membership } = await joinedPair();
    leader.proxy.down.hold();
    const early = [membership.latest(), membership.latest()];
    await until(() => leader.member.latest.mock.calls.length > 0);
    leader.member.latest.mockReturnValue(6);
    const late = membership.latest();
    leader.proxy.heal();
    expect(await Promise.all([...early, late])).toEqual([5, 5, 6]);
    expect(leader.member.latest).toHaveBeenCalledTimes(2);
  });

  test('a second join hears nothing of the first', async () => {
    const { leader, membership, join, port } = await joinedPair();
    const first = leader.port();
    membership.leave();
    await (await join()).follow(1);
    first.refresh([entry(4)]);
    leader.port().refresh([entry(2)]);
    await until(() => port.refresh.mock.calls.length > 0);
    expect(port.refresh.mock.calls).toEqual([[[entry(2)]]]);
    expect(leader.member.leave).toHaveBeenCalledOnce();
  });

  test('a stall of our own event loop does not end the link', async () => {
    const { membership, port } = await joinedPair();
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, SILENCE_MS + 500);
    expect([await membership.latest(), await membership.latest()]).toEqual([5, 5]);
    expect(port.rejoined).not.toHaveBeenCalled();
  });

  test('carry a writeset of 256 MiB', async () => {
    const { leader, membership, port } = await joinedPair();
    const inserted = Array(2 ** 18).fill('x'.repeat(1024));
    const large = { ...request('large'), writeset: { steps: [{ inserted }] } };
    leader.member.certify.mockImplementation(async ({ writeset: { steps } }) => ({
      kind: 'commit',
      version: (steps[0] as unknown as { inserted: string[] }).inserted.length,
    }));
    expect(await membership.certify(large as never)).toEqual({ kind: 'commit', version: 2 ** 18 });
    expect(port.rejoined).not.toHaveBeenCalled();
  });
});

describe('a failover', () => {
  test.each(['cut', 'stall', 'stepping down'] as const)('by %s is hidden', async (how) => {
    const { leader, standby, membership, port } = await joinedPair();
    leader.member.certify.mockImplementation(never);
    const verdict = membership.certify(request('t9'));
    leader.port().refresh([entry(4), entry(5)]);
    await until(() => port.refresh.mock.calls.length > 0 && leader.member.certify.mock.calls.length > 0);
    if (how === 'stepping down') leader.role.leads = false;
    else leader.proxy[how]();
    standby.role.leads = true;

    expect(await verdict).toEqual({ kind: 'commit', version: 7 });
    expect(standby.join.mock.lastCall?.[0]).toEqual({ ...HELLO, clusterId: 'c1', fresh: false });
    expect(standby.member.follow.mock.calls).toEqual([[5]]);
    expect(standby.member.certify.mock.calls).toEqual([[request('t9')]]);
    expect(port.rejoined).toHaveBeenCalledOnce();
    await until(() => leader.member.leave.mock.calls.length === 1);
  });

  test('is hidden when the old leader gives up a call first', async () => {
    const { leader, standby, membership } = await joinedPair();
    leader.member.certify.mockImplementation(async () => {
      [leader.role.leads, standby.role.leads] = [false, true];
      throw new SqlError('08007', 'stopped');
    });
    expect(await membership.certify(request('t9'))).toEqual({ kind: 'commit', version: 7 });
  });

  test('does not repeat a claim that was withdrawn, nor deliver a broadcast twice', async () => {
    const { leader, standby, membership, port } = await joinedPair();
    const claim = { holder: 'h', key: 'k', shared: false };
    leader.member.broadcast.mockImplementation((message) =>
      leader
        .port()
        .receive(message)
        .then(never<void>),
    );
    standby.member.broadcast.mockImplementation((message) => standby.port().receive(message));
    const broadcast = membership.broadcast({ kind: 'notify', after: 0, notifications: [] });
    await until(() => port.receive.mock.calls.length > 0);
    const lock = membership.lock(claim, 60_000);
    membership.unlock(claim);
    leader.proxy.cut();
    standby.role.leads = true;
    expect(await Promise.all([lock, broadcast])).toEqual([null, undefined]);
    expect(standby.member.lock).not.toHaveBeenCalled();
    expect(port.receive).toHaveBeenCalledOnce();
  });

  test('tells the agent when the new leader will not have it', async () => {
    const { leader, standby, port } = await joinedPair();
    standby.member.follow.mockRejectedValue(new BehindLog('cut'));
    leader.proxy.cut();
    standby.role.leads = true;
    expect(await until(() => port.expelled.mock.lastCall?.[0])).toBeInstanceOf(BehindLog);
  });

  test('that never ends gives 08007 for what may have been sent, 57P03 for the rest, and keeps the view', async () => {
    const { leader, membership, client } = await joinedPair({ patienceMs: 500 });
    const views = vi.fn();
    client.watch(views);
    await until(() => views.mock.calls.length === 2);
    leader.member.certify.mockImplementation(never);
    const sent = membership.certify(request('t9')).catch((error) => error);
    leader.proxy.cut();
    await until(() => !client.connected);
    const rest = await Promise.allSettled([membership.certify(request('t10')), client.outcome('t9')]);
    expect(await sent).toMatchObject({ code: '08007', detail: expect.stringContaining('t9') });
    expect(rest).toMatchObject([{ reason: { code: '57P03' } }, { reason: { code: '57P03' } }]);
    expect(views.mock.lastCall).toEqual([VIEW]);
  });
});
