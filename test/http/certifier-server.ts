import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { pino } from 'pino';
import { type Certifier, startCertifier } from '../../certifier/certifier.js';
import { certifierApi } from '../../certifier/http/api.js';
import { startJobs } from '../../certifier/jobs/jobs.js';
import { openSqliteLog } from '../../certifier/log/sqlite-log.js';
import { createHttpServer } from '../../shared/http/server.js';

export const TOKEN = 'test-token';
export const silent = pino({ level: 'silent' });

export interface Answer {
  readonly status: number;
  readonly body: Record<string, unknown> & { readonly error?: Record<string, string> };
}

/** A real certifier with no replica, on a log of its own. */
export async function startLoneCertifier(): Promise<Certifier> {
  const folder = await mkdtemp(join(tmpdir(), 'onecopy-test-'));
  const store = await openSqliteLog(join(folder, 'log.sqlite'));
  const certifier = await startCertifier({ store, mode: 'sgsi', logger: silent });
  void certifier.stopped.then(() => rm(folder, { recursive: true, force: true }));
  return certifier;
}

/** That certifier behind its HTTP API, in this process. */
export async function serveCertifier() {
  const certifier = await startLoneCertifier();
  const { admin } = certifier;
  const jobs = startJobs({ admin, queue: null, logger: silent, schedule: { collect: 3_600_000 } });
  const role = { leading: true };
  const whyNotReady = () => (role.leading ? null : 'standing by');
  const app = await createHttpServer({ logger: silent, token: TOKEN, whyNotReady });
  await app.register(certifierApi, {
    admin: () => (role.leading ? admin : null),
    jobs: () => (role.leading ? jobs : null),
  });
  const url = await app.listen({ host: '127.0.0.1', port: 0 });

  const open = (path: string, init: RequestInit = {}) =>
    fetch(url + path, {
      ...init,
      headers: { authorization: `Bearer ${TOKEN}`, 'content-type': 'application/json', ...init.headers },
    });

  /** A string is sent as it is, for numbers that JavaScript cannot hold. */
  async function call(method: string, path: string, body?: unknown): Promise<Answer> {
    const response = await open(path, {
      method,
      body: typeof body === 'string' ? body : JSON.stringify(body),
    });
    return { status: response.status, body: (await response.json()) as Answer['body'] };
  }

  async function declare(name: string, types: Record<string, string>, key = ['id']): Promise<Answer> {
    const columns = Object.entries(types).map(([column, type]) => ({ name: column, type }));
    return call('PUT', `/v1/tables/${name}`, { columns, key });
  }

  /** From the newest snapshot, unless the request names one. */
  const certify = (request: object) =>
    call('POST', '/v1/certify', { snapshot: admin.status().version, ...request });

  async function stop(): Promise<void> {
    await app.close();
    await jobs.stop();
    await certifier.stop();
  }

  return { url, admin, role, open, call, declare, certify, stop };
}

export type CertifierServer = Awaited<ReturnType<typeof serveCertifier>>;
