import type { Version } from '../../shared/writeset.js';
import type { Isolation } from '../analysis/plan.js';
import { Footprint } from '../capture/footprint.js';
import { Traces } from '../capture/traces.js';
import type { Changes } from '../writeset/changes.js';
import {
  type Event,
  findSavepoint,
  innermostSavepoint,
  isPerStatement,
  isReadCommitted,
  levelOf,
  lossOf,
  type State,
  snapshotOf,
  step,
  type Work,
  wasTold,
} from './machine.js';

/** A transaction's state, which only events change, and the record of what its statements did. */
export class Transaction {
  readonly startedMs = performance.now();
  readonly footprint: Footprint;
  readonly traces: Traces;
  #state: State;

  constructor(state: State, changes: Changes) {
    this.#state = state;
    this.footprint = new Footprint(changes);
    this.traces = new Traces(this.footprint);
  }

  /** Returns what the caller must now do. */
  on(event: Event): Work {
    const [state, work] = step(this.#state, event);
    this.#state = state;
    return work;
  }

  get explicit(): boolean {
    return this.#state.explicit;
  }

  get isolation(): Isolation {
    return this.#state.isolation;
  }

  /** The level that it gets, where `isolation` is the one that it asked for. */
  get level(): Isolation {
    return levelOf(this.#state);
  }

  get serializable(): boolean {
    return this.level === 'serializable';
  }

  get readCommitted(): boolean {
    return isReadCommitted(this.#state);
  }

  get perStatement(): boolean {
    return isPerStatement(this.#state);
  }

  get readOnly(): boolean | undefined {
    return this.#state.readOnly;
  }

  get deferrable(): boolean | undefined {
    return this.#state.deferrable;
  }

  /** Whether the backend is inside it. */
  get begun(): boolean {
    const { kind } = this.#state.phase;
    return kind !== 'pending' && kind !== 'aborted';
  }

  get snapshot(): Version | null {
    return snapshotOf(this.#state.phase);
  }

  /** The client has had an error, and only a rollback can follow. */
  get failed(): boolean {
    return wasTold(this.#state.phase);
  }

  /** Why it cannot commit. The client is told at its next statement. */
  get loss(): Error | null {
    return lossOf(this.#state.phase);
  }

  /** It has lost, and the backend still holds its locks. */
  get doomed(): boolean {
    return this.#state.phase.kind === 'doomed';
  }

  get committing(): boolean {
    return this.#state.phase.kind === 'committing';
  }

  get inSavepoint(): boolean {
    return innermostSavepoint(this.#state.phase) !== null;
  }

  hasSavepoint(name: string): boolean {
    return findSavepoint(this.#state.phase, name) !== null;
  }
}
