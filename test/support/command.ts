import { type ChildProcess, spawn } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { until } from './until.js';

export const PROJECT_ROOT = fileURLToPath(new URL('../..', import.meta.url));
export const MAIN = fileURLToPath(new URL('../../dist/cli/main.js', import.meta.url));

export interface CommandOptions {
  readonly env?: Readonly<Record<string, string | undefined>>;
  readonly cwd?: string;
  readonly uid?: number;
  readonly gid?: number;
}

export interface CommandResult {
  /** Null when a signal ended it. */
  readonly code: number | null;
  readonly stdout: string;
  readonly stderr: string;
}

const running = new Set<ChildProcess>();
process.once('exit', () => {
  for (const child of running) child.kill('SIGTERM');
});

/** A real process, with all that it has printed so far. */
export class Command {
  stdout = '';
  stderr = '';
  readonly exited: Promise<CommandResult>;
  readonly #child: ChildProcess;

  constructor(program: string, args: readonly string[], options: CommandOptions = {}) {
    // The developer's own settings and .env file must not reach the process under test.
    const inherited = Object.entries(process.env).filter(
      ([name]) => !/^ONECOPY_(?!PG_BIN|LOG_LEVEL)/.test(name),
    );
    const env = { ...Object.fromEntries(inherited), ...options.env };
    const child = spawn(program, args, { cwd: '/', ...options, env, stdio: ['ignore', 'pipe', 'pipe'] });
    child.stdout.setEncoding('utf8').on('data', (text) => {
      this.stdout += text;
    });
    child.stderr.setEncoding('utf8').on('data', (text) => {
      this.stderr += text;
      if (process.env.TEST_LOGS) process.stderr.write(text);
    });
    this.exited = new Promise((resolve, reject) => {
      child.once('error', reject).once('close', (code) => {
        running.delete(child);
        resolve({ code, stdout: this.stdout, stderr: this.stderr });
      });
    });
    running.add(child);
    this.#child = child;
  }

  get pid(): number {
    return this.#child.pid ?? 0;
  }

  get isRunning(): boolean {
    return running.has(this.#child);
  }

  /** The first group of `pattern`, once standard output matches it. Fails if the process ends first. */
  async printed(pattern: RegExp): Promise<string> {
    await until(() => pattern.test(this.stdout) || !this.isRunning, 100_000).catch(() => {});
    const match = pattern.exec(this.stdout);
    if (!match) throw new Error(`${pattern} was not printed:\n${this.stdout}${this.stderr}`);
    return match[1] ?? match[0];
  }

  signal(signal: NodeJS.Signals): void {
    this.#child.kill(signal);
  }

  stop(signal: NodeJS.Signals = 'SIGTERM'): Promise<CommandResult> {
    this.signal(signal);
    return this.exited;
  }
}

/** Starts the built `onecopy` command. Await `.exited` for its result. */
export function onecopy(args: readonly string[], options: CommandOptions = {}): Command {
  return new Command(process.execPath, [MAIN, ...args], options);
}
