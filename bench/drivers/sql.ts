import { run } from '../process/programs.js';
import type { Endpoint } from '../systems/system.js';
import type { Settings } from './driver.js';

/** The variables that lead a libpq program to the endpoint. */
export function libpqEnv({ host, port, user, password, database }: Endpoint, settings: Settings = {}) {
  const flags = Object.entries(settings).map(([name, value]) => `-c ${name}=${value.replaceAll(' ', '\\ ')}`);
  return {
    PGHOST: host,
    PGPORT: String(port),
    PGUSER: user,
    PGPASSWORD: password,
    PGDATABASE: database,
    PGOPTIONS: flags.join(' '),
    PGSSLMODE: 'disable',
    PGGSSENCMODE: 'disable',
  };
}

/** Runs each statement in a transaction of its own, and returns the rows as text. */
export async function query(endpoint: Endpoint, ...statements: readonly string[]): Promise<string> {
  if (endpoint.dialect === 'pgsql') {
    const args = ['-XAtq', '--set=ON_ERROR_STOP=1', ...statements.flatMap((sql) => ['-c', sql])];
    return (await run('psql', args, { env: libpqEnv(endpoint) })).trim();
  }
  const { host, port, user, password, database } = endpoint;
  const login = [`--host=${host}`, `--port=${port}`, `--user=${user}`, database];
  const args = ['--no-defaults', '-N', ...login, '-e', statements.join(';')];
  return (await run('mariadb', args, { env: { MYSQL_PWD: password } })).trim();
}
