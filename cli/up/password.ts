import pg from 'pg';
import type { Logger } from 'pino';
import type { Balancer } from '../../load-balancer/balancer.js';
import { messageOf, OperatorError } from '../../shared/errors.js';
import type { UpValues } from '../config/settings.js';
import { AGENT_ROLE } from '../embedded/initdb.js';
import type { DataFolder } from '../process/data-folder.js';
import { isWildcard } from '../process/listen.js';
import { type Secrets, saveSecrets } from './secrets.js';

const INVALID_PASSWORD = '28P01';

/** The balancer of this process. */
interface FrontDoor {
  readonly host: string;
  readonly port: number;
  readonly tls: boolean;
  readonly database: string;
}

/** Makes ONECOPY_PASSWORD take effect on an existing cluster. Returns the password, or null if SQL changed it. */
export async function settlePassword(
  values: UpValues,
  balancer: Balancer,
  { folder, secrets, database }: { folder: DataFolder; secrets: Secrets; database: string },
  logger: Logger,
): Promise<string | null> {
  const password = values.password ?? secrets.password;
  if (balancer.whyNotReady()) {
    if (password !== secrets.password)
      logger.warn('ONECOPY_PASSWORD waits for a start at which a replica serves');
    return secrets.password;
  }
  const host = isWildcard(values.host) ? '127.0.0.1' : values.host;
  const door = { host, port: balancer.port, tls: values.tlsCert !== undefined, database };
  if (password === secrets.password && (await isPassword(door, password))) return password;
  if (values.password === undefined) return null;
  await setPassword(door, secrets.agentPassword, password);
  saveSecrets(folder, { ...secrets, password });
  return password;
}

export function postgresUrl(password: string | null, authority: string, database: string): string {
  const place = `${authority}/${encodeURIComponent(database)}`;
  if (password === null) return `postgres://postgres@${place}`;
  // A shell would act on the marks that `encodeURIComponent` leaves.
  const escaped = encodeURIComponent(password).replace(
    /[!'()*]/g,
    (mark) => `%${mark.charCodeAt(0).toString(16).toUpperCase()}`,
  );
  return `postgres://postgres:${escaped}@${place}`;
}

/** False only when the cluster says that this is not the password of user `postgres`. */
async function isPassword(door: FrontDoor, password: string): Promise<boolean> {
  try {
    await asUser(door, 'postgres', password, '');
    return true;
  } catch (error) {
    return (error as pg.DatabaseError).code !== INVALID_PASSWORD;
  }
}

/** Goes through the cluster like any client's change, so that it is in the log and reaches every replica. */
async function setPassword(door: FrontDoor, agentPassword: string, password: string): Promise<void> {
  try {
    await asUser(
      door,
      AGENT_ROLE,
      agentPassword,
      `ALTER ROLE postgres PASSWORD ${pg.escapeLiteral(password)}`,
    );
  } catch (error) {
    throw new OperatorError(
      `cannot give user postgres the password in ONECOPY_PASSWORD: ${messageOf(error)}`,
    );
  }
}

async function asUser(
  { host, port, tls, database }: FrontDoor,
  user: string,
  password: string,
  sql: string,
): Promise<void> {
  // The certificate is our own, and need not name the address that we listen on.
  const ssl = tls && { rejectUnauthorized: false };
  const client = new pg.Client({ host, port, user, password, database, ssl });
  client.on('error', () => {});
  try {
    await client.connect();
    if (sql) await client.query(sql);
  } finally {
    await client.end();
  }
}
