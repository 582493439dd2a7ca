import { Logger, makeWorkerUtils, run, runMigrations, type WorkerUtils } from 'graphile-worker';
import type pg from 'pg';
import { CONNECTIONS } from './orm.js';
import type { Queues } from './queue.js';

/** Short enough that idle workers poll while a slow job runs. */
const POLL_MS = 500;

export function graphileWorker(pgPool: pg.Pool, errors: unknown[]): Queues {
  const logger = new Logger(() => (level, message) => {
    if (level === 'error') errors.push(message);
  });
  const options = { pgPool, logger };
  let utils: WorkerUtils | undefined;

  return {
    async migrate() {
      await runMigrations(options);
      utils = await makeWorkerUtils(options);
    },

    create: async () => {},

    async add(queue, job) {
      await utils?.addJob(queue, { job }, { jobKey: `${queue} ${job}` });
    },

    async work(queue, handle) {
      const runner = await run({
        ...options,
        concurrency: CONNECTIONS,
        pollInterval: POLL_MS,
        noHandleSignals: true,
        parsedCronItems: [],
        taskList: { [queue]: (payload) => handle((payload as { job: string }).job) },
      });
      return () => runner.stop();
    },

    async unfinished(queue) {
      const text = 'SELECT count(*)::int FROM graphile_worker.jobs WHERE task_identifier = $1';
      return (await pgPool.query(text, [queue])).rows[0].count;
    },

    close: async () => utils?.release(),
  };
}
