import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { promisify } from 'node:util';
import { OperatorError } from '../../shared/errors.js';
import type { ServerUrl } from './server-url.js';

export interface Invocation {
  readonly server?: ServerUrl;
  readonly signal?: AbortSignal;
  /** Gets each line of `--verbose`. */
  progress?(line: string): void;
}

/** Where Debian's and Red Hat's packages put a release's programs. */
export function packagedBins(major: number): string[] {
  return [`/usr/lib/postgresql/${major}/bin`, `/usr/pgsql-${major}/bin`];
}

/** pg_dump and pg_restore of one installation. */
export class Programs {
  readonly major: number;
  readonly #bin: string;

  private constructor(bin: string, major: number) {
    this.major = major;
    this.#bin = bin;
  }

  /** An older pg_dump cannot read the source, and a newer one writes what the target may not understand. */
  static async find(oldest: number, newest: number, pgBin: string | undefined): Promise<Programs> {
    const packaged = [newest, oldest].flatMap(packagedBins);
    for (const bin of pgBin === undefined ? ['', ...packaged] : [pgBin]) {
      const answer = await promisify(execFile)(join(bin, 'pg_dump'), ['--version']).catch(() => undefined);
      const major = Number(/\(PostgreSQL\) (\d+)/.exec(answer?.stdout ?? '')?.[1]);
      if (major >= oldest && major <= newest) return new Programs(bin, major);
    }
    throw new OperatorError(
      `the copy needs pg_dump and pg_restore of PostgreSQL ${newest}: install them, or name their folder with --pg-bin`,
    );
  }

  /** Resolves with the standard output. */
  async run(program: 'pg_dump' | 'pg_restore', args: readonly string[], how: Invocation): Promise<string> {
    const { server, signal } = how;
    const login = server ? ['--no-password', `--dbname=${server.withoutPassword}`] : [];
    const child = spawn(join(this.#bin, program), [...login, ...args], {
      signal,
      stdio: ['ignore', 'pipe', 'pipe'],
      env: { ...process.env, LC_ALL: 'C', ...(server?.password && { PGPASSWORD: server.password }) },
    });
    let output = '';
    let failure: string | undefined;
    child.stdout.setEncoding('utf8').on('data', (text) => {
      output += text;
    });
    createInterface(child.stderr).on('line', (line) => {
      // Later lines quote the statement or the row that failed.
      failure ??= /^pg_\w+: (?:error|detail): (?!Dumping the contents)(.*)/.exec(line)?.[1];
      how.progress?.(line);
    });
    const [code, killedBy] = await once(child, 'close');
    if (code === 0) return output;
    throw new OperatorError(`${program} failed: ${failure ?? `it ended with ${killedBy ?? `code ${code}`}`}`);
  }
}
