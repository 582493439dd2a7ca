import { setTimeout as sleep } from 'node:timers/promises';
import type { Logger } from 'pino';
import { messageOf } from '../../shared/errors.js';
import type { Runtime } from './runtime.js';
import { type ServerOptions, type ServerProcess, startServer } from './server.js';

/** The pause before a restart doubles with each one that fails. */
const FIRST_PAUSE_MS = 200;
const LONGEST_PAUSE_MS = 10_000;

export interface SupervisedServer {
  stop(): Promise<void>;
}

/**
 * Starts a server, and starts it again whenever it dies. Only the first start rejects. Once `stopping`
 * aborts there are no more restarts, since a Ctrl-C reaches the server as well as us.
 */
export async function superviseServer(
  runtime: Runtime,
  options: ServerOptions,
  logger: Logger,
  stopping: AbortSignal,
): Promise<SupervisedServer> {
  const stopped = new AbortController();
  const signal = AbortSignal.any([stopping, stopped.signal]);
  let server = await startServer(runtime, options, signal);

  async function restart(): Promise<ServerProcess> {
    await sleep(FIRST_PAUSE_MS, undefined, { signal });
    logger.warn({ log: options.logFile }, 'PostgreSQL has stopped; starting it again');
    for (let pauseMs = FIRST_PAUSE_MS; ; pauseMs = Math.min(2 * pauseMs, LONGEST_PAUSE_MS)) {
      try {
        return await startServer(runtime, options, signal);
      } catch (error) {
        signal.throwIfAborted();
        logger.error(messageOf(error));
      }
      await sleep(pauseMs, undefined, { signal });
    }
  }

  let restarting = Promise.resolve();
  function watch(started: ServerProcess): void {
    server = started;
    void started.exited.then(() => {
      // A restart gives up only when told to stop.
      restarting = restart().then(watch, () => {});
    });
  }
  watch(server);

  return {
    async stop() {
      stopped.abort();
      await restarting;
      await server.stop();
    },
  };
}
