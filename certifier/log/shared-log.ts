import { OperatorError } from '../../shared/errors.js';
import { isEtcdUrl } from './etcd/address.js';
import { type EtcdLogOptions, openEtcdLog } from './etcd/etcd-log.js';
import { logPool, prepareLogDatabase } from './postgres-database.js';
import { openPostgresLog } from './postgres-log.js';
import type { LogStore } from './store.js';

export type SharedLogOptions = EtcdLogOptions;

/** A log that several certifiers can share, by its URL. It stands by until it has the lease. */
export function openSharedLog(options: SharedLogOptions): Promise<LogStore> {
  return isEtcdUrl(options.url) ? openEtcdLog(options) : openPostgresLog(options);
}

/** Rejects with an OperatorError if a log database is unfit. One that is merely down passes. */
export async function checkSharedLog(url: string): Promise<void> {
  if (isEtcdUrl(url)) return;
  const pool = logPool(url, 1);
  try {
    await prepareLogDatabase(pool);
  } catch (error) {
    if (error instanceof OperatorError) throw error;
  } finally {
    await pool.end();
  }
}
