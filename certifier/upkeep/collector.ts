import type { Version } from '../../shared/writeset.js';
import type { CertDbStatus, Collection, HeldSnapshot } from '../admin.js';
import type { Usage } from '../certdb/certdb.js';
import type { Member } from '../cluster/member.js';
import type { Roster } from '../cluster/roster.js';
import type { Core } from '../core/core.js';
import type { DurableState } from '../log/cluster-state.js';
import type { CommitLog } from '../log/commit-log.js';

/** A member that lost its link usually returns within this, with its transactions still open. */
const ABSENT_HOLD_MS = 30_000;
/** Automatic collection starts when this much is no longer needed, and takes the older half. */
const SLACK_VERSIONS = 10_000;
const SLACK_BYTES = 16 * 2 ** 20;

interface Need {
  readonly horizon: Version;
  readonly heldBy: CertDbStatus['heldBy'];
}

/** Decides how much of CertDB can go. The core enforces the hard limit by itself. */
export class Collector {
  readonly #core: Core;
  readonly #log: CommitLog;
  readonly #state: DurableState;
  readonly #roster: Roster;

  constructor(parts: { core: Core; log: CommitLog; state: DurableState; roster: Roster }) {
    this.#core = parts.core;
    this.#log = parts.log;
    this.#state = parts.state;
    this.#roster = parts.roster;
  }

  status(): Omit<CertDbStatus, 'extended'> {
    const { db } = this.#core;
    const version = this.#log.durableVersion;
    const tables = db.usage(db.version).sort((left, right) => right.bytes - left.bytes);
    return {
      horizon: Math.min(db.horizon, version),
      version,
      tuples: sum(tables).tuples,
      bytes: this.#core.bytes,
      tables,
      retention: this.#state.current.retention,
      heldBy: this.#need().heldBy,
    };
  }

  preview(force: boolean): Collection {
    const { db } = this.#core;
    const horizon = Math.max(db.horizon, force ? this.#log.durableVersion : this.#need().horizon);
    const aborts = this.#roster.members
      .flatMap((member) => (member.connection ? openOn(member) : []))
      .filter(({ snapshot }) => db.horizon <= snapshot && snapshot < horizon);
    return { horizon, ...sum(db.usage(horizon)), aborts };
  }

  collect(force: boolean): Collection {
    const collection = this.preview(force);
    this.#core.collect(collection.horizon);
    return collection;
  }

  /** Leaves some slack, for outside stores, whose open transactions nobody reports. */
  collectIfDue(): void {
    const { db } = this.#core;
    const { horizon } = this.#need();
    if (horizon <= db.horizon) return;
    const due =
      horizon - db.horizon >= SLACK_VERSIONS ||
      (db.bytes >= SLACK_BYTES && sum(db.usage(horizon)).bytes >= SLACK_BYTES);
    if (due)
      this.#core.collect(Math.max(Math.ceil((db.horizon + horizon) / 2), horizon - SLACK_VERSIONS / 2));
  }

  #need(): Need {
    const kept = this.#log.durableVersion - this.#state.current.retention.minVersions;
    let need: Need = { horizon: Math.max(0, kept), heldBy: { kind: 'retention' } };
    for (const member of this.#roster.members) {
      const own = this.#needOf(member);
      const explainsBetter = own?.heldBy.kind === 'transaction' && own.horizon === need.horizon;
      if (own && (own.horizon < need.horizon || explainsBetter)) need = own;
    }
    return need;
  }

  #needOf(member: Member): Need | null {
    const absent = !member.follows;
    if (absent && performance.now() - member.seenAtMs > ABSENT_HOLD_MS) return null;
    const { horizon } = this.#core.db;
    // A transaction that is already too old has nothing left to lose.
    const oldest = openOn(member).find(({ snapshot }) => snapshot >= horizon);
    if (oldest && oldest.snapshot <= member.applied) {
      return { horizon: oldest.snapshot, heldBy: { kind: 'transaction', ...oldest } };
    }
    if (!absent && member.state !== 'serving' && member.state !== 'draining') return null;
    // Its next transaction may start from what it last reported.
    const snapshot = Math.max(member.applied, horizon);
    return { horizon: snapshot, heldBy: { kind: 'replica', replica: member.name, snapshot } };
  }
}

function openOn(member: Member): HeldSnapshot[] {
  return member.progress.open.map((transaction) => ({ ...transaction, replica: member.name }));
}

function sum(tables: readonly Usage[]): Usage {
  return {
    tuples: tables.reduce((total, { tuples }) => total + tuples, 0),
    bytes: tables.reduce((total, { bytes }) => total + bytes, 0),
  };
}
