import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { connect } from 'node:net';
import { connect as connectTls } from 'node:tls';
import { describe, expect, it } from 'vitest';
import { isLoopback } from '../../load-balancer/login/startup.js';
import { FAILURE_INTERVAL_MS, FREE_FAILURES, Throttle } from '../../load-balancer/login/throttle.js';
import { SqlError } from '../../shared/errors.js';
import { FrameWriter } from '../../shared/wire/frames.js';
import {
  encodeStartup,
  Frontend,
  GSS_REQUEST,
  PROTOCOL_3_0,
  SSL_REQUEST,
} from '../../shared/wire/frontend.js';
import { Connection } from '../support/connection.js';
import { needs } from '../support/needs.js';
import { query } from './support/messages.js';
import { CLIENT_KEY, Stage } from './support/stage.js';
import { packet, WireClient } from './support/wire-client.js';

const STARTUP = encodeStartup({ user: 'ann' });

describe('a login', () => {
  it('hands the agent the recovered key and the parameters, even when it arrives byte by byte', async () => {
    const stage = await Stage.start();
    const client = WireClient.open(stage.balancer.port);
    client.send = async (...frames) => {
      for (const byte of Buffer.concat(frames)) {
        await new Promise((resolve) => client.socket.write(Buffer.of(byte), () => setImmediate(resolve)));
      }
    };
    await client.logIn(stage.credentials, { options: '-c work_mem=1MB', replication: 'off' });
    expect(stage.sessions[0]?.login).toEqual({
      user: 'ann',
      database: 'postgres',
      homes: false,
      clientKey: CLIENT_KEY,
      parameters: {
        options: '-c work_mem=1MB',
        'onecopy.client': expect.stringMatching(
          `^${client.cancelKey.readInt32BE()} \\d+ 127.0.0.1 ${client.socket.localPort}$`,
        ),
      },
    });
  });

  it('looks the same for a wrong password and an unknown user', async () => {
    const stage = await Stage.start();
    const attempt = async (user: string) => {
      const client = WireClient.open(stage.balancer.port);
      await expect(client.logIn({ ...stage.credentials, user, password: 'guess' })).rejects.toMatchObject({
        code: '28P01',
        message: `password authentication failed for user "${user}"`,
      });
      return client.frames[1]?.toString().split(',')[1];
    };
    await attempt('ann');
    expect(await attempt('nobody')).toBe(await attempt('nobody'));
    expect(await attempt('nobody')).not.toBe(await attempt('no one'));
    expect(stage.sessions).toEqual([]);
  });

  it('says what to do about an MD5 password, and refuses replication', async () => {
    const stage = await Stage.start();
    await expect(WireClient.logIn(stage.credentials, { replication: 'database' })).rejects.toMatchObject({
      code: '0A000',
    });
    stage.verifiers.ann = `md5${'0'.repeat(32)}`;
    await expect(stage.connect()).rejects.toMatchObject({ hint: expect.stringContaining('scram-sha-256') });
  });

  it('is refused after many failures, which do not hold up another user', async () => {
    const stage = await Stage.start();
    const guess = () => WireClient.logIn({ ...stage.credentials, password: 'guess' });
    const guesses = Array.from({ length: 40 }, () => guess().catch((error: SqlError) => error.message));
    await Promise.any(
      guesses.map(async (message) => expect(await message).toContain('too many failed logins')),
    );
    await WireClient.logIn({ ...stage.credentials, user: 'bob' });
    expect(stage.sessions).toHaveLength(1);
  });

  it("passes on PostgreSQL's refusal, but goes past a replica that is full", async () => {
    const stage = await Stage.start();
    stage.refusals.r1 = new SqlError('53300', 'full');
    await stage.connect();
    expect(stage.sessions.map(({ pid }) => pid)).toEqual([200]);
    Object.assign(stage.refusals, { r2: stage.refusals.r1, r3: stage.refusals.r1 });
    await expect(stage.connect()).rejects.toMatchObject({ code: '53300', severity: 'FATAL' });
    stage.refusals.r1 = new SqlError('3D000', 'no such database');
    await expect(stage.connect()).rejects.toMatchObject({ code: '3D000' });
  });

  it('is talked down to protocol 3.0, after encryption has been declined', async () => {
    const stage = await Stage.start();
    const socket = connect(stage.balancer.port, '127.0.0.1');
    for (const request of [GSS_REQUEST, SSL_REQUEST]) {
      socket.write(packet(request));
      expect(String(await once(socket, 'data'))).toBe('N');
    }
    const client = new WireClient(socket);
    client.send(packet(PROTOCOL_3_0 + 2, Buffer.from('user\0ann\0_pq_.new\0on\0\0')));
    expect(await client.read('Auth')).toEqual(['NegotiateProtocolVersion', 'Authentication']);
    expect(client.frames[0]?.toString('latin1', 5)).toBe('\0\x03\0\0\0\0\0\x01_pq_.new\0');
  });

  it.each([
    ['an HTTP request', Buffer.from('GET / HTTP/1.1\r\n\r\n'), '08P01'],
    ['protocol 2', packet(2 << 16), '0A000'],
    ['no user', encodeStartup({}), '28000'],
    ['no terminator', packet(PROTOCOL_3_0, Buffer.from('user\0ann')), '08P01'],
    ['plain text behind an SSL request', Buffer.concat([packet(SSL_REQUEST), STARTUP]), '08P01'],
    ['a query in place of a password', Buffer.concat([STARTUP, query('SELECT')]), '08P01'],
    ['a huge password', Buffer.concat([STARTUP, Buffer.from('p\x01\0\0\0')]), '08P01'],
    [
      'bad SCRAM',
      Buffer.concat([STARTUP, new FrameWriter(Frontend.Password).string('SCRAM-SHA-256').value('x').end()]),
      '08P01',
    ],
  ])('fails on %s', async (_, bytes, code) => {
    const client = WireClient.open((await Stage.start()).balancer.port);
    client.send(bytes);
    expect((await client.read()).slice(-2)).toEqual([`FATAL ${code}`, 'closed']);
  });
});

describe('limits', () => {
  it('turn away a client too many, and still let a cancel request through', async () => {
    const stage = await Stage.start({ limits: { maxConnections: 1 } });
    const client = await stage.connect();
    await expect(stage.connect()).rejects.toMatchObject({ code: '53300' });
    client.send(query('SLOW'));
    await stage.gets('r1: SLOW');
    await client.cancel();
    await stage.gets('r1: cancel');
  });

  it('drop a socket that does not log in', async () => {
    const stage = await Stage.start({ limits: { loginTimeoutMs: 50 } });
    expect(await WireClient.open(stage.balancer.port).read()).toEqual(['closed']);
  });

  it('drop the oldest silent socket to make room for a login', async () => {
    const stage = await Stage.start({ limits: { maxPendingLogins: 1, loginTimeoutMs: 600_000 } });
    const squatter = WireClient.open(stage.balancer.port);
    await once(squatter.socket, 'connect');
    await stage.connect();
    expect(await squatter.read()).toEqual(['closed']);
  });

  it('space out guesses, count no success, and forget in time', () => {
    const throttle = new Throttle();
    for (let guess = 1; guess < FREE_FAILURES; guess += 1) throttle.take('ann', 0);
    throttle.take('ann', 0);
    throttle.giveBack('ann');
    expect(throttle.waitMs('ann', 0)).toBe(0);
    throttle.take('ann', 0);
    expect(throttle.waitMs('ann', 0)).toBe(FAILURE_INTERVAL_MS);
    expect(throttle.waitMs('ann', FAILURE_INTERVAL_MS)).toBe(0);
  });

  it('allow plain text beside TLS on loopback only', () => {
    const addresses = ['127.0.0.1', '::1', '::ffff:127.0.0.2', '192.0.2.1', '::ffff:192.0.2.1', ''];
    expect(addresses.map(isLoopback)).toEqual([true, true, true, false, false, false]);
  });
});

describe.runIf(needs('openssl'))('under TLS', () => {
  async function start(...key: string[]) {
    const request = ['req', '-x509', '-nodes', '-subj', '/CN=localhost', '-keyout', '-', '-newkey', ...key];
    const pem = execFileSync('openssl', request, { stdio: 'pipe' });
    return {
      stage: await Stage.start({ tls: { key: pem, cert: pem } }),
      ssl: { ca: pem, servername: 'localhost' },
    };
  }

  it.each([
    [['rsa:2048'], 'SCRAM-SHA-256-PLUS'],
    [['ec', '-pkeyopt', 'ec_paramgen_curve:P-384', '-sha384'], 'SCRAM-SHA-256-PLUS'],
    [['ed25519'], 'SCRAM-SHA-256'],
  ])('a driver logs in to a key of %j by %s', async (key, mechanism) => {
    const { stage, ssl } = await start(...key);
    const config = { ...stage.credentials, host: '127.0.0.1', ssl, enableChannelBinding: true };
    const connection = new Connection(config).on('error', () => {});
    const offered = once(connection.connection, 'authenticationSASL');
    await connection.connect();
    expect((await offered)[0].mechanisms[0]).toBe(mechanism);
    await connection.end();
  });

  it('a client may start with the handshake, if it names the protocol', async () => {
    const { stage, ssl } = await start('ed25519');
    const open = (ALPNProtocols?: string[]) =>
      new WireClient(connectTls({ host: '127.0.0.1', port: stage.balancer.port, ...ssl, ALPNProtocols }));
    await expect(open().logIn(stage.credentials)).rejects.toMatchObject({ code: '08P01' });
    const client = open(['postgresql']);
    await client.logIn(stage.credentials);
    client.send(query('SELECT'));
    const session = await stage.gets('r1: SELECT');
    client.socket.end('X\0\0\0\x04');
    session.peer.closed(new SqlError('57P01', 'terminated'));
    expect(await client.read()).toEqual(['FATAL 57P01', 'closed']);
  });

  it('a login fails when the offer of channel binding was taken out on the way', async () => {
    const { stage, ssl } = await start('rsa:2048');
    const options = { host: '127.0.0.1', port: stage.balancer.port, ...ssl, ALPNProtocols: ['postgresql'] };
    const client = new WireClient(connectTls(options));
    client.send(
      STARTUP,
      new FrameWriter(Frontend.Password).string('SCRAM-SHA-256').value('y,,n=,r=abc').end(),
    );
    expect(await client.read()).toEqual(['Authentication', 'FATAL 28000', 'closed']);
  });
});
