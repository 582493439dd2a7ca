import { randomUUID } from 'node:crypto';
import { invariant, OperatorError } from '../../shared/errors.js';
import type { Version } from '../../shared/writeset.js';
import { BOOK_LIMITS, VerdictBook } from '../commit/verdict-book.js';
import { encodeChunks } from './chunks.js';
import { type ClusterState, DurableState } from './cluster-state.js';
import { CommitLog } from './commit-log.js';
import { readPage } from './reader.js';
import { seal, unseal } from './sealed.js';
import { type LogHead, type LogStore, REGISTER } from './store.js';

const MEMOS_AT_ONCE = 5000;

/** Two certifiers that led the two copies would each commit what the other does not know of. */
export function checkNotMoved({ move }: ClusterState): void {
  if (move?.end === 'from')
    throw new OperatorError('this log has been moved to another store: give --log the new one');
  if (move)
    throw new OperatorError('a move of a log to this store was interrupted: run "onecopy log move" again');
}

/** Copies a log to an empty store, and retires it. It may be run again after any interruption. */
export async function moveLog(
  source: LogStore,
  target: LogStore,
): Promise<{ firstVersion: Version; lastVersion: Version }> {
  const head = await source.head();
  if (!head.state) throw new OperatorError('there is no log at --from');
  let failure: Error | undefined;
  const failed = (error: Error): void => {
    failure = error;
    log.close();
  };
  const log = new CommitLog(source, head, { durable: () => {}, failed });
  const state = new DurableState(log, head);
  const id = idOfMove(state.current, await target.head());
  try {
    if (target.room)
      await (await VerdictBook.open(log, state, { ...BOOK_LIMITS, stored: target.room.memos })).prune();
    await target.append({
      lastVersion: 0,
      chunks: [],
      memos: [],
      state: seal({ ...state.current, move: { id, end: 'to' } }),
    });
    await copyEntries(source, target, head);
    await copyMemos(source, target, state.current);
    state.update({ move: { id, end: 'from' } });
    await log.synced();
  } catch (error) {
    throw failure ?? error;
  }
  const { move: _, ...whole } = state.current;
  const { firstVersion, lastVersion } = head;
  const forget = Object.entries(whole.forgotten).map(
    ([register, { upToSerial }]) => [Number(register), upToSerial] as const,
  );
  await target.append({ firstVersion, lastVersion, chunks: [], memos: [], forget, state: seal(whole) });
  invariant((await target.head()).lastVersion === lastVersion, 'a moved log ends where it did');
  return { firstVersion, lastVersion };
}

function idOfMove(source: ClusterState, target: LogHead): string {
  const found = target.state && (unseal(target.state, "the cluster's state") as ClusterState);
  if (found && (found.move?.end !== 'to' || found.clusterId !== source.clusterId))
    throw new OperatorError('there is a log at --to already: name an empty store');
  if (source.move && (source.move.end !== 'from' || source.move.id !== found?.move?.id))
    checkNotMoved(source);
  return found?.move?.id ?? randomUUID();
}

/** Each is decoded, so damage shows now. They stay staged, and so are gone if the move is interrupted. */
async function copyEntries(
  source: LogStore,
  target: LogStore,
  { firstVersion, lastVersion }: LogHead,
): Promise<void> {
  let bytes = 0;
  for (let after = firstVersion - 1; after < lastVersion; ) {
    const entries = await readPage(source, after, lastVersion);
    for (const chunk of encodeChunks(entries)) {
      bytes += chunk.data.length;
      if (target.room && bytes > target.room.logBytes) {
        throw new OperatorError(
          `the log is larger than the ${target.room.logBytes / 2 ** 20}MB that ${target.kind} has room for: ` +
            'start the cluster, lower logVersions with PATCH /v1/certdb/retention, and cut the log',
        );
      }
      await target.append({ lastVersion: 0, chunks: [chunk], memos: [] });
    }
    after += entries.length;
  }
}

async function copyMemos(source: LogStore, target: LogStore, { forgotten }: ClusterState): Promise<void> {
  for (const register of Object.values(REGISTER)) {
    let after = Math.max(await target.lastSerial(register), forgotten[register]?.upToSerial ?? 0);
    for (;;) {
      const memos = await source.oldestMemos(register, MEMOS_AT_ONCE, after);
      if (memos.length === 0) break;
      await target.append({ lastVersion: 0, chunks: [], memos });
      after = memos.at(-1)?.[1] ?? after;
    }
  }
}
