import pg from 'pg';
import { messageOf, OperatorError } from '../../shared/errors.js';
import { AGENT_ROLE } from '../embedded/initdb.js';

const INVALID_PASSWORD = '28P01';

/** The balancer of this process. */
export interface FrontDoor {
  readonly host: string;
  readonly port: number;
  readonly tls: boolean;
}

/** False only when the cluster says that this is not the password of user `postgres`. */
export async function isPassword(door: FrontDoor, password: string): Promise<boolean> {
  try {
    await asUser(door, 'postgres', password, '');
    return true;
  } catch (error) {
    return (error as pg.DatabaseError).code !== INVALID_PASSWORD;
  }
}

/** Goes through the cluster like any client's change, so that it is in the log and reaches every replica. */
export async function setPassword(door: FrontDoor, agentPassword: string, password: string): Promise<void> {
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
  { host, port, tls }: FrontDoor,
  user: string,
  password: string,
  sql: string,
): Promise<void> {
  // The certificate is our own, and need not name the address that we listen on.
  const ssl = tls && { rejectUnauthorized: false };
  const client = new pg.Client({ host, port, user, password, database: 'postgres', ssl });
  client.on('error', () => {});
  try {
    await client.connect();
    if (sql) await client.query(sql);
  } finally {
    await client.end();
  }
}
