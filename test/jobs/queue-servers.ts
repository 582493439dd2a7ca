import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type { QueueAddress } from '../../certifier/jobs/model.js';
import { Command } from '../support/command.js';
import { freePort } from '../support/ports.js';
import { startPostgres } from '../support/postgres.js';

/** A real server for the queue, which a test can kill and bring back. */
export interface QueueServer {
  readonly address: QueueAddress;
  start(): Promise<unknown>;
  kill(): Promise<unknown>;
  stop(): Promise<unknown>;
}

export async function startPostgresQueue(): Promise<QueueServer> {
  const postgres = await startPostgres();
  return {
    address: { kind: 'postgres', config: postgres.address },
    start: () => postgres.start(),
    kill: () => postgres.kill(),
    stop: () => postgres.stop(),
  };
}

/** Unless it is `durable`, it comes back empty. */
export async function startRedisQueue(durable: boolean): Promise<QueueServer> {
  const folder = await mkdtemp(join(tmpdir(), 'onecopy-test-'));
  const port = String(await freePort());
  const flags = ['--bind', '127.0.0.1', '--port', port, '--dir', folder, '--save', ''];
  let redis: Command;
  const server: QueueServer = {
    address: { kind: 'redis', url: `redis://127.0.0.1:${port}` },
    start() {
      redis = new Command('redis-server', [...flags, '--appendonly', durable ? 'yes' : 'no']);
      return redis.printed(/Ready to accept connections/);
    },
    kill: () => redis.stop('SIGKILL'),
    stop: () => server.kill().then(() => rm(folder, { recursive: true })),
  };
  await server.start();
  return server;
}
