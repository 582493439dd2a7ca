import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Command } from './command.js';
import { freePort } from './ports.js';
import { until } from './until.js';

export interface Etcd {
  /** As `HOST:PORT`. */
  readonly endpoint: string;
  readonly process: Command;
  stop(): Promise<void>;
}

/** One member on loopback. `flags` may replace the defaults. */
export async function startEtcd(flags: readonly string[] = [], scheme = 'http'): Promise<Etcd> {
  const folder = await mkdtemp(join(tmpdir(), 'onecopy-etcd-'));
  const [endpoint, peer] = [`127.0.0.1:${await freePort()}`, `http://127.0.0.1:${await freePort()}`];
  const process = new Command('etcd', [
    `--data-dir=${folder}`,
    `--listen-client-urls=${scheme}://${endpoint}`,
    `--advertise-client-urls=${scheme}://${endpoint}`,
    `--listen-peer-urls=${peer}`,
    `--initial-advertise-peer-urls=${peer}`,
    `--initial-cluster=default=${peer}`,
    ...flags,
  ]);
  const stop = async () => {
    await process.stop('SIGKILL');
    await rm(folder, { recursive: true, force: true });
  };
  await until(
    () => /serving (insecure )?client|serving client traffic/.test(process.stderr) || !process.isRunning,
  );
  if (!process.isRunning) throw new Error(`etcd did not start: ${process.stderr}`);
  return { endpoint, process, stop };
}
