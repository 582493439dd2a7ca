import pg from 'pg';
import { messageOf, OperatorError } from '../../shared/errors.js';
import { IMAGE_SETTINGS } from '../../shared/image.js';

const CONNECT_TIMEOUT_MS = 10_000;

/** Overrides whatever the database or the role sets that could cut a copy short or change a value. */
export const COPY_SETTINGS: Readonly<Record<string, string>> = {
  ...IMAGE_SETTINGS,
  statement_timeout: '0',
  lock_timeout: '0',
  idle_in_transaction_session_timeout: '0',
  idle_session_timeout: '0',
  default_transaction_read_only: 'off',
  standard_conforming_strings: 'on',
  synchronous_commit: 'local',
  // Users' triggers have already fired, on the source.
  session_replication_role: 'replica',
};

/** Runs `work` on a superuser connection of its own. `side` names the server in errors. */
export async function withServer<Result>(
  side: 'source' | 'target',
  config: pg.ClientConfig,
  work: (client: pg.Client) => Promise<Result>,
): Promise<Result> {
  const client = new pg.Client({
    ...config,
    application_name: 'onecopy replica copy',
    connectionTimeoutMillis: CONNECT_TIMEOUT_MS,
  });
  // The next statement reports a lost connection.
  client.on('error', () => {});
  await client.connect().catch((error) => {
    throw new OperatorError(`cannot connect to the ${side} server: ${messageOf(error) || error.code}`);
  });
  try {
    const { rows } = await client.query('SHOW is_superuser');
    if (rows[0].is_superuser !== 'on') {
      throw new OperatorError(`"${client.user}" is no superuser on the ${side} server: use the agent's role`);
    }
    await client.query('SELECT set_config(key, value, false) FROM json_each_text($1)', [COPY_SETTINGS]);
    return await work(client);
  } finally {
    await client.end();
  }
}

/** The first column of every row. */
export async function column<Value = string>(
  client: pg.ClientBase,
  text: string,
  values: unknown[] = [],
): Promise<Value[]> {
  const { rows } = await client.query({ text, values, rowMode: 'array' });
  return rows.map((row) => row[0]);
}
