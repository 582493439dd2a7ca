import { type Command, onecopy } from '../support/command.js';

export const TOKEN = 'token-of-the-fault-tests';
const LAST_LINES = 12;

/** One of our commands as a process that can be killed, frozen and started again. */
export class Service {
  readonly name: string;
  process!: Command;
  readonly #args: readonly string[];
  readonly #env: Readonly<Record<string, string>>;

  constructor(name: string, args: readonly string[], env: Readonly<Record<string, string>>) {
    this.name = name;
    this.#args = args;
    this.#env = { ONECOPY_TOKEN: TOKEN, ...env };
    this.start();
  }

  start(): void {
    this.process = onecopy(this.#args, { env: this.#env });
  }

  async kill(): Promise<void> {
    await this.process.stop('SIGKILL');
  }

  pause(): void {
    this.process.signal('SIGSTOP');
  }

  resume(): void {
    this.process.signal('SIGCONT');
  }

  lastWords(): string {
    const state = this.process.isRunning ? 'running' : 'ended';
    return [`--- ${this.name} (${state})`, ...this.process.stderr.split('\n').slice(-LAST_LINES)].join('\n');
  }
}
