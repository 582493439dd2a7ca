import { setImmediate as nextTurn } from 'node:timers/promises';

/** Rows handled between two turns of the event loop, so that a large writeset stalls nobody. */
const ROWS_PER_TURN = 20_000;

/** Work that yields wherever others should get a turn. */
export type Paced<Result> = Generator<void, Result>;

export function dueForTurn(row: number): boolean {
  return row % ROWS_PER_TURN === ROWS_PER_TURN - 1;
}

/** Returns no promise if the work never yields. */
export function paced<Result>(work: Paced<Result>): Result | Promise<Result> {
  const first = work.next();
  return first.done ? first.value : finish(work);
}

export function atOnce<Result>(work: Paced<Result>): Result {
  for (;;) {
    const step = work.next();
    if (step.done) return step.value;
  }
}

async function finish<Result>(work: Paced<Result>): Promise<Result> {
  for (;;) {
    await nextTurn();
    const step = work.next();
    if (step.done) return step.value;
  }
}
