import type pg from 'pg';
import PgBoss from 'pg-boss';
import { CONNECTIONS, range } from './orm.js';
import type { Queues } from './queue.js';

/** The least that pg-boss allows. */
const POLL_SECONDS = 0.5;

export function pgBoss(pool: pg.Pool, errors: unknown[]): Queues {
  const boss = new PgBoss({ db: { executeSql: (text, values) => pool.query(text, values) } });
  boss.on('error', (error) => errors.push(error));

  return {
    async migrate() {
      await boss.start();
    },

    // This policy admits one waiting job for each key.
    create: (name) => boss.createQueue(name, { name, policy: 'short' }),

    async add(queue, job) {
      await boss.send(queue, { job }, { singletonKey: job });
    },

    async work(queue, handle) {
      const options = { pollingIntervalSeconds: POLL_SECONDS };
      for (const _ of range(CONNECTIONS)) {
        await boss.work<{ job: string }>(queue, options, ([{ data }]) => handle(data.job));
      }
      return () => boss.offWork(queue);
    },

    unfinished: (queue) => boss.getQueueSize(queue, { before: 'completed' }),

    close: () => boss.stop({ graceful: false }),
  };
}
