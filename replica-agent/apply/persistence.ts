import { setTimeout as sleep } from 'node:timers/promises';
import { decodeReport } from '../../shared/wire/backend.js';
import type { Step } from '../../shared/writeset.js';
import { BackendError } from '../backend/connection.js';
import { hasDdl } from './applier.js';

/** Errors that say nothing about the writeset: a deadlock, a cancel, a race on a catalog row. */
const PASSING = /^(40001|40P01|55P03|57014)$/;
/** Errors that no row, dead or alive, can cause: names, privileges, the state of objects, and our own. */
const NOT_OF_ROWS = /^(0A|0L|2B|3F|42|55|58|XX001)/;
const BUILDS_INDEX = /\b(index|unique|primary|exclude|type|attach|cluster|set|expression)\b/i;
const MAX_ATTEMPTS = 100;
/** After an obstacle has been removed, its backend may need this many attempts to be gone. */
const ATTEMPTS_AFTER_REMOVAL = 30;
const RETRY_MS = 30;

/** What can make steps fail on one replica and succeed on another. Each says whether there was any. */
interface Obstacles {
  /** Ends the sessions that have temporary objects. */
  endTemporaryUsers(): boolean;
  /** Ends the transactions for which dead rows are kept. An index build evaluates those too. */
  endOldSnapshots(): Promise<boolean>;
  /** Drops the indexes that are being built, and that the steps may have failed on. */
  dropHiddenIndexes(error: BackendError, steps: readonly Step[]): Promise<boolean>;
}

export function isPassing(error: BackendError): boolean {
  return PASSING.test(error.code) || error.message.startsWith('tuple concurrently');
}

/** Makes attempts until one succeeds, or fails for a reason that lies in the steps. */
export async function persist<Result>(
  steps: readonly Step[],
  obstacles: Obstacles,
  attempt: () => Promise<Result>,
): Promise<Result> {
  let grace = 0;
  let snapshotsEnded = false;
  for (let attempts = 1; ; attempts += 1) {
    try {
      return await attempt();
    } catch (error) {
      if (!(error instanceof BackendError) || attempts === MAX_ATTEMPTS) throw error;
      if (!isPassing(error) && !(await obstacles.dropHiddenIndexes(error, steps))) {
        if (hasDdl(steps) && mayBeTemporary(error) && obstacles.endTemporaryUsers())
          grace = ATTEMPTS_AFTER_REMOVAL;
        if (!snapshotsEnded && mayBeDeadRow(error, steps)) {
          snapshotsEnded = true;
          // The snapshot may have gone by itself since the attempt.
          grace = Math.max(grace, (await obstacles.endOldSnapshots()) ? ATTEMPTS_AFTER_REMOVAL : 1);
        }
        if (grace === 0) throw error;
        grace -= 1;
      }
      await sleep(RETRY_MS);
    }
  }
}

/** PostgreSQL has found that some object depends on what the command drops or alters. */
function mayBeTemporary({ code, frame }: BackendError): boolean {
  return code === '2BP01' || (code === '0A000' && decodeReport(frame).R !== 'exec_stmt_raise');
}

function mayBeDeadRow({ code }: BackendError, steps: readonly Step[]): boolean {
  return (
    !NOT_OF_ROWS.test(code) &&
    steps.some((step) => step.kind === 'ddl' && step.origin !== null && BUILDS_INDEX.test(step.sql))
  );
}
