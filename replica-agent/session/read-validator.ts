import { type Read, readSince } from '../../shared/readset.js';
import { NO_CHANGE, type TableName, type Version } from '../../shared/writeset.js';
import type { ClientBackend } from '../backend/client-backend.js';
import { refusalOf } from '../commit/refusal.js';
import type { Uses } from '../services.js';
import type { Transaction } from '../transaction/transaction.js';
import type { Outbox } from './outbox.js';

export interface ReadValidatorOptions {
  readonly replica: Uses<'name' | 'membership' | 'sequencer' | 'nextId'>;
  readonly backend: Pick<ClientBackend, 'hold' | 'interrupt' | 'interruptible'>;
  readonly outbox: Pick<Outbox, 'flush' | 'retractRows' | 'holdsBack'>;
}

/** The statement in progress. */
interface Watched {
  readonly tx: Transaction;
  /** Null where we cannot see which it uses. */
  readonly tables: readonly TableName[] | null;
  /** The reads of earlier statements were current at this version. */
  through: Version;
  asking: Promise<void> | null;
  loss: Error | null;
}

/**
 * With a snapshot for each statement, a transaction could see one row as it was and another as it has become. So the rows
 * of a statement go out only once all that the transaction has read is known to have been current at one version.
 */
export class ReadValidator {
  readonly #options: ReadValidatorOptions;
  #watched: Watched | null = null;
  #validated: { readonly tx: Transaction; readonly at: Version } | null = null;

  constructor(options: ReadValidatorOptions) {
    this.#options = options;
  }

  /** Before a statement of a serializable transaction that has changed over. `finish` must follow. */
  watch(tx: Transaction, tables: readonly TableName[] | null): void {
    const watched: Watched = { tx, tables, through: this.#validAt(tx), asking: null, loss: null };
    this.#watched = watched;
    this.#options.outbox.holdsBack = () => this.#holdsBack(watched);
  }

  /** Throws if the statement has seen what no serial order has. Returns no promise when it surely has not. */
  finish(): Promise<void> | undefined {
    const watched = this.#watched;
    if (!watched) return undefined;
    this.#watched = null;
    const { replica, outbox, backend } = this.#options;
    outbox.holdsBack = null;
    const { tx } = watched;
    // Its own reads are among them now, so what was learned while it ran is not enough.
    const from = this.#validAt(tx);
    if (!watched.asking && !this.#sawChange(watched, from)) return undefined;
    const at = replica.sequencer.applied;
    const asking = this.#ask(tx, from);
    if (!asking && !watched.asking) {
      this.#validated = { tx, at };
      return undefined;
    }
    return backend
      .interruptible(Promise.all([asking, watched.asking]))
      .then(() => {
        if (watched.loss) throw watched.loss;
        this.#validated = { tx, at };
      })
      .catch((error: unknown) => {
        outbox.retractRows();
        throw error;
      });
  }

  /** A portal or a cursor may read from a snapshot that is older than the last validation. */
  #validAt(tx: Transaction): Version {
    const at = this.#validated?.tx === tx ? Math.min(this.#validated.at, tx.footprint.readSince) : 0;
    return Math.max(at, tx.snapshot ?? 0);
  }

  /** A large result is about to start on its way, before its statement has ended. */
  #holdsBack(watched: Watched): boolean {
    const { replica, backend, outbox } = this.#options;
    if (watched.loss) outbox.retractRows();
    if (watched.asking) return true;
    const at = replica.sequencer.applied;
    const asking = this.#sawChange(watched, watched.through)
      ? this.#ask(watched.tx, watched.through)
      : undefined;
    if (!asking) return false;
    backend.hold(true);
    watched.asking = asking.then(
      () => {
        [watched.through, watched.asking] = [at, null];
        if (this.#watched === watched) outbox.flush();
        backend.hold(false);
      },
      (loss: Error) => {
        watched.loss = loss;
        outbox.retractRows();
        backend.hold(false);
        if (this.#watched === watched) backend.interrupt(loss);
      },
    );
    return true;
  }

  /** If not, the statement got what it would have got at that version. */
  #sawChange({ tx, tables }: Watched, from: Version): boolean {
    return this.#options.replica.sequencer.changedSince(from, tables ?? tx.footprint.depends) !== null;
  }

  /** Asks the certifier about the reads that a change may have met, if there are any. */
  #ask({ footprint, traces, snapshot }: Transaction, from: Version): Promise<void> | undefined {
    const { name, sequencer, membership } = this.#options.replica;
    const moved = (read: Read): Read => readSince(read, Math.max(read.since ?? 0, from));
    const inDoubt = (read: Read): boolean => {
      const since = Math.max(read.since ?? 0, from);
      return (
        (sequencer.lastChange(read.table) ?? 0) > since &&
        sequencer.recentRows.mayMeet(read, since, sequencer.visible)
      );
    };
    const all = footprint.reads();
    if (!all.reads.some(inDoubt) && !all.joins.some((join) => join.reads.some(inDoubt))) return undefined;
    // Its own rows may have been the partners in a join, and this request does not show them.
    const written = ({ table }: Read): boolean =>
      traces.armed || footprint.changes.list.some(({ relation }) => relation.name === table);
    const doubted = all.joins.filter((join) => join.reads.some(inDoubt));
    const split = new Set(doubted.filter((join) => join.reads.some(written)));
    const reads = [...all.reads, ...[...split].flatMap((join) => join.reads)].filter(inDoubt).map(moved);
    const joins = doubted
      .filter((join) => !split.has(join))
      .map((join) => ({ ...join, reads: join.reads.map(moved) }));
    if (snapshot === null || reads.length + joins.length === 0) return undefined;
    const request = {
      id: this.#options.replica.nextId(),
      snapshot,
      lockedSince: snapshot,
      readset: { reads, joins },
      guards: [],
      checks: [],
      depends: [],
      writeset: NO_CHANGE,
      source: { replica: name, shapes: footprint.shapes },
    };
    return membership.foreseeLoss(request).then((verdict) => {
      if (verdict) throw refusalOf(verdict);
    });
  }
}
