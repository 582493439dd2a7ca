import { isDeepStrictEqual } from 'node:util';
import type { Logger } from 'pino';
import type { CertificationMode } from '../shared/certification.js';
import { afterStep, type DatabaseStep } from '../shared/databases.js';
import { Archives } from './backup/archives.js';
import { dumpBase } from './backup/dump-base.js';
import type { CopyBase } from './backup/frames.js';
import { Balancers } from './cluster/balancers.js';
import { Events } from './cluster/events.js';
import type { ClusterParts } from './cluster/member-link.js';
import { MembershipChanges } from './cluster/membership.js';
import { recordPresence } from './cluster/presence.js';
import { Quarantine } from './cluster/quarantine.js';
import { Roster } from './cluster/roster.js';
import { Votes } from './cluster/votes.js';
import { Witnesses } from './cluster/witnesses.js';
import { ConflictLog } from './commit/conflict-log.js';
import { Parking } from './commit/parking.js';
import { Pipeline, type PipelineParts } from './commit/pipeline.js';
import { Statistics } from './commit/statistics.js';
import { BOOK_LIMITS, type BookLimits, VerdictBook } from './commit/verdict-book.js';
import { AdvisoryLocks } from './coordination/advisory-locks.js';
import { Lanes } from './coordination/lanes.js';
import { DurableState } from './log/cluster-state.js';
import { CommitLog } from './log/commit-log.js';
import { Feed } from './log/feed.js';
import { checkNotMoved } from './log/move.js';
import { recoverCore } from './log/recovery.js';
import type { LogStore } from './log/store.js';
import { Uploads } from './log/uploads.js';
import { Collector } from './upkeep/collector.js';
import { CopyLoader } from './upkeep/copy-loader.js';
import { Healing } from './upkeep/healing.js';
import { LogCutter } from './upkeep/log-cutter.js';
import { Verifier } from './upkeep/verification.js';

export interface CertifierOptions {
  /** The certifier closes it when it stops, and when it fails to start. */
  readonly store: LogStore;
  readonly mode: CertificationMode;
  readonly logger: Logger;
  /** That of its node. */
  readonly name?: string | undefined;
  /** How a backup gets its base copy, if not as a dump by an agent. */
  readonly copyBase?: CopyBase | undefined;
  /** How many verdicts and idempotency keys to keep, if not the default. */
  readonly verdictLimits?: BookLimits;
}

export interface Parts extends ClusterParts, PipelineParts {
  readonly name: string | undefined;
  readonly archives: Archives;
  readonly copyBase: CopyBase;
  readonly balancers: Balancers;
  readonly membership: MembershipChanges;
  readonly collector: Collector;
  readonly copyLoader: CopyLoader;
}

/** Recovers from the store, and joins the parts of a leading certifier to each other. */
export async function assembleParts(
  options: CertifierOptions,
  fail: (error: unknown) => void,
): Promise<Parts> {
  const { store, mode, logger } = options;
  const head = await store.head();
  const log = new CommitLog(store, head, { durable: (entries) => feed.publish(entries), failed: fail });
  const feed = new Feed(log);
  const state = new DurableState(log, head);
  checkNotMoved(state.current);
  const book = await VerdictBook.open(
    log,
    state,
    options.verdictLimits ?? { ...BOOK_LIMITS, stored: store.room?.memos ?? BOOK_LIMITS.stored },
  );
  const core = await recoverCore(store, head, mode, state.current.retention.maxBytes);

  const nowMs = () => performance.now();
  const lanes: Lanes = new Lanes({
    nowMs,
    fenceLifted: () => parking.review(),
    laneFreed: () => parking.reviewOptimistic(),
  });
  const locks = new AdvisoryLocks(nowMs);
  const parking = new Parking(lanes);
  const conflicts = new ConflictLog(core.db);
  const databaseChanged = (step: DatabaseStep): void => {
    const databases = afterStep(state.current.databases, step);
    state.update({ databases });
    // If the sync fails, the certifier stops.
    log.synced().then(
      () => roster.setDatabases(databases),
      () => {},
    );
  };
  const statistics = new Statistics(conflicts);
  const uploads = new Uploads(log, state);
  const commitParts = { uploads, core, log, book, lanes, parking, statistics, databaseChanged, fail };
  const pipeline = new Pipeline(commitParts);
  const roster = new Roster(state.current, logger, store.silentNode);
  roster.watch(({ home = null, databases = [] }) => {
    const homes = Object.fromEntries(databases.map((database) => [database.id, database.home]));
    const same = home === state.current.home && isDeepStrictEqual(homes, state.current.homes);
    if (!same && !log.closed) state.update({ home, homes });
  });
  const events = new Events(state, logger);
  if (store.kind !== 'sqlite' && head.state) {
    const { name = 'a certifier' } = options;
    const from = store.silentNode === undefined ? '' : ` from ${store.silentNode}, which fell silent`;
    events.record(
      'takeover',
      options.name ? [name] : [],
      `${name} took the lead${from}, at version ${head.lastVersion}`,
    );
  }
  recordPresence(roster, events, log);
  const quarantine = new Quarantine({ state, roster, events });
  const votes = new Votes({ log, state, roster, events, quarantine });
  const witnesses = new Witnesses({ log, pipeline, roster, events });
  const verifier = new Verifier({ log, pipeline, parking, roster });
  const healing = new Healing({ log, state, roster, events, quarantine, verifier });
  const archives = new Archives(state);
  const cutter = new LogCutter({ log, state, roster, archives, uploads });
  const clusterParts = { mode, logger, feed, state, pipeline, roster, locks, conflicts };
  const parts = { ...commitParts, ...clusterParts, events, quarantine, votes, witnesses, healing, cutter };
  return {
    ...parts,
    name: options.name,
    archives,
    copyBase: options.copyBase ?? dumpBase(healing),
    balancers: new Balancers(),
    membership: new MembershipChanges(parts),
    collector: new Collector(parts),
    copyLoader: new CopyLoader(core.db, state, roster),
  };
}
