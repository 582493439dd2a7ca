import { invariant } from '../../shared/errors.js';
import { CODE, EVERYTHING, SCHEMA } from '../../shared/writeset.js';
import type { QueryPlan } from '../analysis/plan.js';
import type { Replica } from '../replica.js';
import type { ClientBackend } from '../session/client-backend.js';
import { ANNOUNCE, ARM, ARM_AND_COUNT, PROBE, VET_PORTAL } from './calls.js';
import { lostTo } from './loss.js';
import { absorbCounters, absorbProbe, parseCounters } from './probe.js';
import type { Transaction } from './transaction.js';

/** As much of a plan as says what must be observed. */
export type Effects = Pick<QueryPlan, 'opaque' | 'capture' | 'sequences' | 'soleScan'>;

export const UNSEEN_CODE: Effects = { opaque: true, capture: 'trigger', sequences: 'none', soleScan: null };
export const NO_CODE: Effects = { opaque: false, capture: 'none', sequences: 'none', soleScan: null };

/** Surrounds a statement with the calls that ask PostgreSQL what it did. They share its exchange. */
export class Observer {
  readonly #replica: Replica;
  readonly #backend: ClientBackend;

  constructor(replica: Replica, backend: ClientBackend) {
    this.#replica = replica;
    this.#backend = backend;
  }

  before(tx: Transaction, effects: Effects, rewritten: boolean): void {
    const triggered = effects.capture !== 'none' && !rewritten;
    if (effects.opaque) {
      this.#arm(tx, true);
      this.#backend.caller.distrust();
    } else if (triggered || effects.sequences === 'sets') {
      this.#arm(tx, false);
      tx.captured ||= triggered;
    }
    if (effects.sequences === 'sets' && tx.snapshot !== null) this.probe(tx, NO_CODE, true);
  }

  /** Before an Execute of a portal that was not bound just now: unseen code may have put its own there. */
  vetPortal(name: string): void {
    this.#backend.caller.queue(VET_PORTAL, [Buffer.from(name, 'latin1')]);
  }

  /** Has the next statement logged by its text. */
  announce(sql: Buffer): void {
    this.#backend.caller.queue(ANNOUNCE, [sql]);
  }

  /** `hadRows` is asked once the statement has run: without rows, its own scan may not have begun. */
  after(tx: Transaction, effects: Effects, hadRows: () => boolean): void {
    if (!effects.opaque && effects.sequences !== 'sets') return;
    this.#backend.caller.queue(PROBE, [], ([json]) => {
      const soleScan = hadRows() ? effects.soleScan : null;
      absorbProbe(tx, this.#replica, JSON.parse(String(json)), { ...effects, soleScan });
    });
  }

  /** `keepBaseline` is for a probe that comes between arming and the statement. */
  probe(tx: Transaction, effects: Effects, keepBaseline = false): void {
    this.#backend.caller.queue(PROBE, [], ([json]) => {
      const { baseline } = tx;
      if (keepBaseline) tx.baseline = null;
      absorbProbe(tx, this.#replica, JSON.parse(String(json)), effects);
      if (keepBaseline) tx.baseline = baseline;
    });
  }

  /** After ROLLBACK TO: accounts for the statement that failed, which left no chance to probe. */
  recover(tx: Transaction): void {
    if (!tx.baseline) return;
    this.#backend.caller.queue(ARM_AND_COUNT, [String(tx.footprint.bytesLeft)], (row) => {
      absorbCounters(tx, this.#replica.catalog, parseCounters(row[1]), { captured: {}, soleScan: null });
    });
  }

  /**
   * TRUNCATE and most DDL ignore snapshots, so a transaction that meets them has seen no prefix of
   * the log. Certification would find that out, but a read-only transaction never gets there.
   */
  checkAlterations(tx: Transaction, rewritten: boolean): void {
    const { sequencer } = this.#replica;
    if (tx.snapshot === null || sequencer.lastAltered <= tx.snapshot) return;
    const { depends, wholeTables } = tx.footprint;
    const relations = [...depends, ...wholeTables].filter(
      (name) => name !== SCHEMA && (rewritten || name !== CODE),
    );
    const altered = sequencer.alteredSince(tx.snapshot, rewritten ? [...relations, EVERYTHING] : relations);
    if (altered) throw lostTo(altered.table, altered.winner);
  }

  #arm(tx: Transaction, count: boolean): void {
    invariant(tx.snapshot !== null, 'no call of ours takes a snapshot whose version we have not noted');
    tx.armed = true;
    const budget = [String(tx.footprint.bytesLeft)];
    if (!count) {
      this.#backend.caller.queue(ARM, budget);
      return;
    }
    this.#backend.caller.queue(ARM_AND_COUNT, budget, (row) => {
      tx.baseline = parseCounters(row[1]);
    });
  }
}
