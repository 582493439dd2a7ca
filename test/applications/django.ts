import { dirname } from 'node:path';
import { fileURLToPath } from 'node:url';
import { Command } from '../support/command.js';
import { needs } from '../support/needs.js';
import { CONNECTIONS, type Orm, ROUNDS } from './orm.js';

// Debian's packages are for Debian's interpreter, which need not be the first on PATH.
const PYTHON = '/usr/bin/python3';
const PACKAGES = ['django', 'psycopg2'].map((name) => `/usr/lib/python3/dist-packages/${name}`);
const SCRIPT = fileURLToPath(new URL('django-project/main.py', import.meta.url));

export const hasDjango = (): boolean => needs(PYTHON, ...PACKAGES);

/** Returns the report of `manage.py test --parallel 2`. */
export async function runDjangoTests(url: string): Promise<string> {
  const args = ['-B', '-m', 'django', 'test', 'shop', '--parallel=2', '--noinput', '--settings=settings'];
  const env = { DATABASE_URL: url, PYTHONPATH: dirname(SCRIPT) };
  const { stdout, stderr } = await new Command(PYTHON, args, { env }).exited;
  return stdout + stderr;
}

export function django(url: string): Orm {
  async function run<Result>(workload: string): Promise<Result> {
    const args = ['-B', SCRIPT, workload, String(CONNECTIONS), String(ROUNDS)];
    const { code, stdout, stderr } = await new Command(PYTHON, args, { env: { DATABASE_URL: url } }).exited;
    if (code !== 0) throw new Error(`Django's ${workload} failed:\n${stderr}`);
    return JSON.parse(stdout);
  }

  return {
    migrate: () => run('migrate'),
    count: () => run('count'),
    getOrCreate: () => run('get_or_create'),
    addFamilies: () => run('add_family'),
    close: async () => {},
  };
}
