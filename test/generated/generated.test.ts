// Random schemas, migrations and DML, on one plain server and on a cluster.
//
//   TEST_SEED=7           chooses the statements
//   TEST_STATEMENTS=5000  how many, in rounds of fresh schemas
//   TEST_ROUND=12         the first round: each is independent of those before it
//   TEST_KEEP_GOING=1     goes on to the next round after a failure, and lists all failures at the end
//   TEST_SUBJECT=plain    a second plain server in place of the cluster, to prove the generator
//   TEST_REPLAY=FILE      runs the script that a failure wrote
import { afterEach, beforeEach, expect, test } from 'vitest';
import { SEED } from '../history/random.js';
import { type Postgres, startPostgres } from '../support/postgres.js';
import { Comparison } from './comparison.js';
import { Round } from './round.js';
import { readScript, writeScript } from './script.js';
import { clusterSubject, plainSubject, REPLICAS, type Subject } from './subject.js';
import { Tally } from './tally.js';

const { TEST_STATEMENTS = '500', TEST_ROUND = '1', TEST_KEEP_GOING, TEST_SUBJECT, TEST_REPLAY } = process.env;
const STATEMENTS = Number(TEST_STATEMENTS);
const STATEMENTS_PER_ROUND = 500;

let plain: Postgres;
let subject: Subject;

async function start(): Promise<void> {
  plain = await startPostgres({ jit: 'off' });
  subject = await (TEST_SUBJECT === 'plain' ? plainSubject() : clusterSubject());
}
const stop = () => Promise.all([plain?.stop(), subject?.stop()]);

beforeEach(start);
afterEach(stop);

/** The report of a failure, if there was one. */
async function compare(title: string, tally: Tally, work: (comparison: Comparison) => Promise<void>) {
  const comparison = new Comparison(plain, subject, tally);
  try {
    await comparison.open();
    await work(comparison);
    return undefined;
  } catch (error) {
    // A replica that has left service explains more than the error that followed from it.
    const cause = await subject.expectInService().then(
      () => error,
      (outage) => outage,
    );
    return [
      `${title}, statement ${comparison.script.length}: ${cause instanceof Error ? cause.message : cause}`,
      comparison.recentHistory(12),
      `Repeat it with TEST_REPLAY=${writeScript(comparison.script)}`,
    ].join('\n');
  } finally {
    await comparison.close();
  }
}

test.skipIf(TEST_REPLAY)(
  'generated statements do what they do on one server, or are refused',
  { timeout: 300_000 + STATEMENTS * 300 },
  async () => {
    const tally = new Tally();
    const failures: string[] = [];
    for (
      let done = 0, number = Number(TEST_ROUND);
      done < STATEMENTS;
      done += STATEMENTS_PER_ROUND, number++
    ) {
      const failure = await compare(`TEST_SEED=${SEED} TEST_ROUND=${number}`, tally, async (comparison) => {
        const round = await Round.start(comparison, number);
        await round.run(Math.min(STATEMENTS_PER_ROUND, STATEMENTS - done));
      });
      if (!failure) continue;
      failures.push(failure);
      if (!TEST_KEEP_GOING) break;
      process.stdout.write(`${failure.split('\n')[0]}\n`);
      await stop();
      await start();
    }
    process.stdout.write(`${tally}\n`);
    if (failures.length > 0)
      expect.fail(`${failures.length} of the rounds failed\n\n${failures.join('\n\n')}`);
    expect(tally.accepted / tally.statements, 'the share that is valid').toBeGreaterThan(0.6);
    expect(tally.refused / tally.accepted, 'the share that is refused').toBeLessThan(0.01);
  },
);

test.runIf(TEST_REPLAY)('a saved script does what it does on one server', async () => {
  const steps = readScript(TEST_REPLAY ?? '');
  expect(steps).not.toEqual([]);
  const failure = await compare('The script', new Tally(), async (comparison) => {
    for (const step of steps) await comparison.run(step);
    for (const replica of REPLICAS) {
      if (comparison.status(replica) !== 'I')
        await comparison.run({ replica, text: 'COMMIT', extended: false });
    }
    for (const replica of REPLICAS) await comparison.compareContents(replica);
  });
  if (failure) expect.fail(failure);
});
