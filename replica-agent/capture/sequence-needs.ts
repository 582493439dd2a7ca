import type { TableName } from '../../shared/writeset.js';
import type { QueryPlan } from '../analysis/plan.js';
import { Loss } from '../loss.js';
import type { SequenceOwners } from '../sequences/owners.js';
import type { Traces } from './traces.js';

const DRAWS = /\b(nextval|setval)\b/i;

/** What a statement shows of the sequences that it may use. */
export interface Clues {
  readonly sql: string;
  readonly searchPath: readonly string[];
  /** Its transaction has a snapshot already. */
  readonly late: boolean;
  /** Each statement of its transaction sees what has committed before it. */
  readonly perStatement: boolean;
  readonly readOnly: boolean;
  /** The text of the prepared statement that it executes. */
  readonly executes: string | undefined;
  /** Its literals and parameters, as text. */
  values(): string[];
}

/** Gets one session's statements the use of their sequences, and learns from those that found one barred. */
export class SequenceNeeds {
  readonly #owners: SequenceOwners;
  /** What the last attempt lacked. The next asks for it before anything else. */
  #missed: readonly TableName[] = [];
  #misses = 0;
  /** Whether another replica had a sequence as the last statement began. */
  wasBarred: (name: TableName) => boolean = () => false;

  constructor(owners: SequenceOwners) {
    this.#owners = owners;
  }

  /** Returns no promise when there is no need to wait. */
  before(traces: Traces, plan: QueryPlan, clues: Clues): Promise<void> | undefined {
    const { likely } = this.#owners;
    this.wasBarred = this.#owners.ownedElsewhere();
    const draws =
      plan.sequences !== 'none' || (typeof plan.capture === 'object' && plan.capture.sequences.length > 0);
    // In an older snapshot an ALTER would lose to the very change of owner that it had asked for, and it seldom needs the position.
    const asks = draws && !(clues.late && !clues.perStatement && plan.ddl && !DRAWS.test(clues.sql));
    const altered = traces.lastProbe?.altered ?? [];
    const present = traces.lastProbe?.names ?? {};
    let guessed = likely && asks ? likely.of(plan, clues.sql, clues.searchPath, clues.values) : [];
    if (likely && asks && (clues.executes || altered.length > 0)) {
      const renamed = altered.map((oid) => [oid, present[oid] ?? ''] as const);
      guessed = [...guessed, ...likely.inText(clues.executes ?? clues.sql, clues.searchPath, renamed)];
    }
    // A first statement that misses is replayed unseen. After a later one, the client may have seen what no replay would repeat.
    if (likely && asks && clues.late && !clues.readOnly) {
      const { any, onlyDraws } = likely.unnamed(plan, clues.sql, clues.searchPath, clues.executes);
      if (clues.perStatement ? any : onlyDraws) {
        // The log could not change one that this transaction has locked.
        const free = this.#owners.barred.filter(({ oid }) => !altered.includes(oid));
        guessed = [...guessed, ...free.map(({ name }) => name)];
      }
    }
    if (guessed.length + this.#missed.length === 0) return undefined;
    const names = [...guessed, ...this.#missed].filter((name) => this.#owners.hasOwner(name));
    this.#missed = [];
    for (const name of names) traces.expectedDraws.add(name);
    // Its own DDL may have made a sequence ours, and the log could not change one that it has locked.
    const lacking = names.filter(
      (name) =>
        !this.#owners.usable(name) &&
        !altered.some((oid) => present[oid] === name && traces.lastProbe?.sequences[oid]),
    );
    return lacking.length > 0 ? this.#owners.want(lacking) : undefined;
  }

  /** The statement found these barred, and may have swallowed the error. */
  missed(names: readonly TableName[]): Loss {
    this.#misses += 1;
    // Dynamic SQL may go through any number of them, and could not be replayed once for each.
    const all = this.#misses > 1 ? this.#owners.barred.map(({ name }) => name) : [];
    this.#missed = [...names, ...all];
    const detail = `Another replica had the use of sequence ${names[0]}.`;
    return new Loss('could not serialize access to a sequence', detail, null, null);
  }

  committed(): void {
    this.#misses = 0;
  }
}
