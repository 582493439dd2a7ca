import { setTimeout as sleep } from 'node:timers/promises';
import pg from 'pg';
import { IMAGE_SETTINGS } from '../../shared/image.js';
import type { ServerAddress } from '../options.js';

const CONNECT_TIMEOUT_MS = 10_000;
const MAX_SLOT_WAIT_MS = 60_000;
const SLOT_RETRY_MS = 100;

/** Our own connections override whatever users have set for the database or for all roles. */
const ADMIN_SETTINGS: Readonly<Record<string, string>> = {
  ...IMAGE_SETTINGS,
  role: 'none',
  client_encoding: 'UTF8',
  client_min_messages: 'error',
  default_transaction_isolation: 'read committed',
  default_transaction_read_only: 'off',
  default_tablespace: '',
  standard_conforming_strings: 'on',
  array_nulls: 'on',
  xmloption: 'content',
  row_security: 'on',
  statement_timeout: '0',
  lock_timeout: '0',
  idle_in_transaction_session_timeout: '0',
  idle_session_timeout: '0',
  jit: 'off',
  'plpgsql.extra_errors': 'none',
};

/** The same for settings that older servers would refuse at login, and for any other that users have set. */
export const LATE_SETTINGS = `SELECT set_config(name, value, false) FROM (
    VALUES ('transaction_timeout', '0'), ('event_triggers', 'on')
    UNION ALL SELECT name, boot_val FROM pg_settings
      WHERE source IN ('global', 'database') AND context IN ('user', 'superuser') AND boot_val IS NOT NULL
  ) AS late (name, value) WHERE current_setting(name, true) IS NOT NULL`;

/** The `options` startup parameter for one of the agent's own connections. Null leaves a setting alone. */
export function adminOptions(extra: Readonly<Record<string, string | null>> = {}): string {
  return Object.entries({ ...ADMIN_SETTINGS, ...extra })
    .flatMap(([name, value]) => (value === null ? [] : `-c ${name}=${value.replace(/[\\ ]/g, '\\$&')}`))
    .join(' ');
}

export function adminConfig(
  { tls, lingerMs: _, ...address }: ServerAddress,
  purpose: string,
): pg.ClientConfig {
  return {
    ...address,
    ssl: tls ?? false,
    options: adminOptions(),
    application_name: `onecopy ${purpose}`,
    connectionTimeoutMillis: CONNECT_TIMEOUT_MS,
    keepAlive: true,
  };
}

/** `onError` hears of a connection that breaks while no query is there to report it. */
export async function connectAdmin(
  address: ServerAddress,
  purpose: string,
  onError: (error: Error) => void = () => {},
): Promise<pg.Client> {
  return whenSlotFree(address, async () => {
    const client = new pg.Client(adminConfig(address, purpose));
    client.on('error', onError);
    await client.connect();
    await client.query(LATE_SETTINGS);
    return client;
  });
}

/** Where connections come and go, a burst of work may find `max_connections` used up until others have closed. */
export async function whenSlotFree<Opened>(
  address: ServerAddress,
  open: () => Promise<Opened>,
): Promise<Opened> {
  for (let waitedMs = 0; ; waitedMs += SLOT_RETRY_MS) {
    try {
      return await open();
    } catch (error) {
      const full = (error as { code?: unknown }).code === '53300';
      if (!full || address.lingerMs === undefined || waitedMs >= MAX_SLOT_WAIT_MS) throw error;
    }
    await sleep(SLOT_RETRY_MS, undefined, { ref: false });
  }
}

/** For a connection that holds something between its queries, such as locks. */
export function lasting({ lingerMs: _, ...address }: ServerAddress): ServerAddress {
  return address;
}

export async function withAdmin<Result>(
  address: ServerAddress,
  purpose: string,
  work: (client: pg.Client) => Promise<Result>,
): Promise<Result> {
  const client = await connectAdmin(address, purpose);
  try {
    return await work(client);
  } finally {
    await client.end().catch(() => {});
  }
}

export async function backendPid(client: pg.ClientBase): Promise<number> {
  const { rows } = await client.query<{ pid: number }>('SELECT pg_backend_pid() AS pid');
  return rows[0]?.pid ?? 0;
}

/** Closes without waiting, since the server may be the reason why we are closing. */
export function disconnect(client: pg.Client): void {
  client.end().catch(() => {});
}
