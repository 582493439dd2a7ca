import { destination, type Level, type Logger, pino } from 'pino';

/** A shutdown that takes longer is stuck. All that was committed is on disk, so nothing is lost by leaving. */
const SHUTDOWN_LIMIT_MS = 45_000;
const PARENT_POLL_MS = 200;
const STOP_SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const;

/** What a long-running command has started, and the order in which to stop it. */
export class Lifetime {
  readonly logger: Logger;
  readonly #stopping: AbortController;
  readonly #parent: Lifetime | undefined;
  readonly #cleanups: (() => unknown)[] = [];
  #failure: { readonly error: unknown } | null = null;

  constructor(logger: Logger, parent?: Lifetime) {
    this.logger = logger;
    this.#parent = parent;
    this.#stopping = parent ? parent.#stopping : new AbortController();
  }

  /** Aborts when the process is asked to stop, or fails. */
  get signal(): AbortSignal {
    return this.#stopping.signal;
  }

  /** Cleanups run last to first. Throws if the process is stopping, which ends a start that is under way. */
  defer(cleanup: () => unknown): void {
    this.#cleanups.push(cleanup);
    this.signal.throwIfAborted();
  }

  /** The same lifetime, but for its cleanups, which run as if they had all been deferred now. */
  here(): Lifetime {
    const inner = new Lifetime(this.logger, this);
    this.defer(() => inner.finish());
    return inner;
  }

  /** Takes on a part that can stop by itself. Its failure is then the process's. */
  adopt(part: { readonly stopped: Promise<Error | null>; stop(): Promise<void> }): void {
    void part.stopped.then((error) => error && this.fail(error));
    this.defer(() => part.stop());
  }

  /** Waits for something that needs no cleanup, unless the process stops first. */
  race<Value>(promise: Promise<Value>): Promise<Value> {
    return new Promise((resolve, reject) => {
      const abort = () => reject(this.signal.reason);
      if (this.signal.aborted) abort();
      this.signal.addEventListener('abort', abort);
      promise.then(resolve, reject).finally(() => this.signal.removeEventListener('abort', abort));
    });
  }

  stop(): void {
    if (this.signal.aborted) return;
    // Ctrl-C reaches our PostgreSQL servers too, and the loss of their connections is no news.
    if (this.logger.level === 'warn') this.logger.level = 'error';
    this.#stopping.abort();
    setTimeout(() => {
      this.logger.fatal('the shutdown did not finish in time');
      process.exit(1);
    }, SHUTDOWN_LIMIT_MS).unref();
  }

  fail(error: unknown): void {
    if (this.#parent) this.#parent.fail(error);
    else if (this.signal.aborted) this.logger.debug({ err: error }, 'failed while stopping');
    else this.#failure = { error };
    this.stop();
  }

  /** Runs the cleanups, and then throws the failure that caused the stop, if one did. */
  async finish(): Promise<void> {
    for (let cleanup = this.#cleanups.pop(); cleanup; cleanup = this.#cleanups.pop()) {
      try {
        await cleanup();
      } catch (error) {
        this.logger.error({ err: error }, 'a part did not stop cleanly');
      }
    }
    if (this.#failure) throw this.#failure.error;
  }
}

/** Starts a service, and stops it in order on a signal or a failure. Resolves with the exit code. */
export async function runService(
  level: Level | 'silent',
  start: (lifetime: Lifetime) => Promise<void>,
): Promise<number> {
  const lifetime = new Lifetime(createLogger(level));
  // npm passes on a Ctrl-C that we also get ourselves, so a second signal must not cut the shutdown short.
  for (const signal of STOP_SIGNALS) process.on(signal, () => lifetime.stop());
  stopWithNpx(lifetime);
  process.on('uncaughtException', (error) => lifetime.fail(error));
  try {
    await start(lifetime);
    await lifetime.race(new Promise(() => {}));
  } catch (error) {
    lifetime.fail(error);
  }
  await lifetime.finish();
  return 0;
}

/** npx passes a signal only to the shell between it and us, and Debian's dies without passing it on. */
function stopWithNpx(lifetime: Lifetime): void {
  const { npm_lifecycle_event: event, npm_lifecycle_script: script = '' } = process.env;
  if (event !== 'npx' || !/^['"]?onecopy['"]?$/.test(script)) return;
  const parent = process.ppid;
  setInterval(() => process.ppid === parent || lifetime.stop(), PARENT_POLL_MS).unref();
}

function createLogger(level: Level | 'silent'): Logger {
  const stderr = destination({ fd: 2, sync: true });
  // A closed terminal or pipe is no reason to stop a database.
  stderr.on('error', () => {});
  return pino(
    {
      level,
      base: null,
      timestamp: pino.stdTimeFunctions.isoTime,
      formatters: { level: (label) => ({ level: label }) },
      // PostgreSQL's errors quote rows in these fields, and node-postgres attaches its client to some.
      redact: { paths: ['err.detail', 'err.where', 'err.internalQuery', 'err.client'], remove: true },
    },
    stderr,
  );
}
