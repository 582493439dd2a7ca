import type { Version } from '../../shared/writeset.js';
import type { Isolation } from '../analysis/plan.js';
import type { Mark } from '../capture/footprint.js';

/** The innermost savepoint, which leads to the others. */
export interface Savepoint {
  readonly name: string;
  readonly mark: Mark;
  readonly outer: Savepoint | null;
}

/** A backend's transaction that has been handed to the commit. */
export interface Commit {
  abandon(): unknown;
}

/**
 * The backend is inside the transaction in all phases but the first and the last. `snapshot` is a lower bound on
 * the version inside the backend's snapshot, and exact under RSSI. `told` says that the client has had an error.
 */
export type Phase =
  | { readonly kind: 'pending' }
  /** After an error it has `failed`, and only a return to a savepoint opens it again. */
  | {
      readonly kind: 'open' | 'failed';
      readonly snapshot: Version | null;
      readonly savepoint: Savepoint | null;
    }
  /** It cannot commit, and is about to be rolled back. */
  | {
      readonly kind: 'doomed';
      readonly snapshot: Version | null;
      readonly loss: Error;
      readonly told: boolean;
    }
  /** Its writeset is whole, so it can give up its locks and still commit. */
  | { readonly kind: 'committing'; readonly snapshot: Version | null; readonly commit: Commit }
  | {
      readonly kind: 'aborted';
      readonly snapshot: Version | null;
      readonly loss: Error | null;
      readonly told: boolean;
    };

/** One transaction as the client sees it. The backend's begins later, and may end sooner. */
export interface State {
  /** False for the transaction around statements that came without BEGIN. */
  readonly explicit: boolean;
  readonly isolation: Isolation;
  /** Whether a level below REPEATABLE READ is raised to SERIALIZABLE. */
  readonly raises: boolean;
  /** It was raised, has come to write or lock, and now takes a snapshot for each statement. */
  readonly changedOver: boolean;
  /** Undefined leaves it to `default_transaction_read_only`. */
  readonly readOnly: boolean | undefined;
  readonly deferrable?: boolean;
  readonly phase: Phase;
}

export type Event =
  | { readonly kind: 'begin' }
  /** COMMIT has come, or something else after which an error ends the transaction. */
  | { readonly kind: 'leave-block' }
  | { readonly kind: 'isolation'; readonly isolation: Isolation }
  | { readonly kind: 'access'; readonly readOnly: boolean }
  | { readonly kind: 'deferrable'; readonly deferrable: boolean }
  /** It is about to write or lock for the first time. */
  | { readonly kind: 'change-over' }
  /** A statement is about to go to the backend. `snapshot` is what the replica has applied, if it takes one. */
  | { readonly kind: 'statement'; readonly snapshot: Version | null }
  /** The snapshot's version is now known better, or nothing that the transaction did hangs on the older one. */
  | { readonly kind: 'snapshot'; readonly snapshot: Version }
  | { readonly kind: 'savepoint'; readonly name: string; readonly mark: Mark }
  | { readonly kind: 'release-savepoint' | 'rollback-to'; readonly name: string }
  /** Another transaction has won a row or needs a lock. */
  | { readonly kind: 'lost'; readonly loss: Error }
  /** The client is about to get an error. With a `loss`, no savepoint can save the transaction. */
  | { readonly kind: 'error'; readonly loss: Error | null }
  | { readonly kind: 'committing'; readonly commit: Commit }
  /** It was refused, still has its locks, and will ask again. */
  | { readonly kind: 'refused' }
  /** The backend has left the transaction. */
  | { readonly kind: 'released' };

export type Work =
  | { readonly kind: 'none' }
  /** Tell the client that it is in a block already, or that it is too late to choose a level. */
  | { readonly kind: 'warn-nested' }
  | { readonly kind: 'refuse-isolation'; readonly nested?: boolean }
  /** Tell the backend, if it has begun, that it is to take snapshots in the other way. */
  | { readonly kind: 'switch-level' }
  /** End the backend's transaction, begin one that takes snapshots in the other way, and give it the same settings. */
  | { readonly kind: 'restart' }
  /** Queue BEGIN, or the question for the snapshot's version, or both. */
  | { readonly kind: 'enter'; readonly begin: boolean; readonly snapshot: boolean }
  | { readonly kind: 'rewind'; readonly mark: Mark }
  /** Stop the statement in progress. */
  | { readonly kind: 'interrupt' }
  | { readonly kind: 'abandon'; readonly commit: Commit }
  /** Roll the backend back. With `end` the client's transaction is over too. */
  | { readonly kind: 'release' | 'end' };

const NONE: Work = { kind: 'none' };

export function snapshotOf(phase: Phase): Version | null {
  return phase.kind === 'pending' ? null : phase.snapshot;
}

/** A transaction that asks for such a level counts on locks. */
export function isWeak(level: Isolation): boolean {
  return level === 'read committed' || level === 'read uncommitted';
}

/** The level that it gets. */
export function levelOf({ isolation, raises }: Pick<State, 'isolation' | 'raises'>): Isolation {
  return raises && isolation !== 'repeatable read' ? 'serializable' : isolation;
}

/** Whether it gets READ COMMITTED, and so has no plain read certified. */
export function isReadCommitted(state: State): boolean {
  return isWeak(levelOf(state));
}

/** Whether each statement has a snapshot of its own. */
export function isPerStatement(state: State): boolean {
  return isReadCommitted(state) || (state.changedOver && levelOf(state) === 'serializable');
}

export function lossOf(phase: Phase): Error | null {
  return phase.kind === 'doomed' || phase.kind === 'aborted' ? phase.loss : null;
}

export function wasTold(phase: Phase): boolean {
  return phase.kind === 'doomed' || phase.kind === 'aborted' ? phase.told : phase.kind === 'failed';
}

export function innermostSavepoint(phase: Phase): Savepoint | null {
  return phase.kind === 'open' || phase.kind === 'failed' ? phase.savepoint : null;
}

export function findSavepoint(phase: Phase, name: string): Savepoint | null {
  let savepoint = innermostSavepoint(phase);
  while (savepoint && savepoint.name !== name) savepoint = savepoint.outer;
  return savepoint;
}

/** Copies of a state all have one shape, whatever it was made from. A spread would be several times as slow. */
function changed(state: State, to: Partial<State>): State {
  return {
    explicit: to.explicit ?? state.explicit,
    isolation: to.isolation ?? state.isolation,
    raises: state.raises,
    changedOver: to.changedOver ?? state.changedOver,
    readOnly: to.readOnly ?? state.readOnly,
    deferrable: to.deferrable ?? state.deferrable,
    phase: to.phase ?? state.phase,
  };
}

export function step(state: State, event: Event): readonly [State, Work] {
  switch (event.kind) {
    case 'begin':
      return state.explicit ? [state, { kind: 'warn-nested' }] : [changed(state, { explicit: true }), NONE];
    case 'leave-block':
      return [changed(state, { explicit: false }), NONE];
    case 'isolation': {
      const next = changed(state, { isolation: event.isolation });
      if (event.isolation === state.isolation) return [state, NONE];
      if (snapshotOf(state.phase) !== null) return [state, { kind: 'refuse-isolation' }];
      if (innermostSavepoint(state.phase)) return [state, { kind: 'refuse-isolation', nested: true }];
      return [next, isPerStatement(next) === isPerStatement(state) ? NONE : { kind: 'switch-level' }];
    }
    case 'access':
      // PostgreSQL takes it back when the savepoint ends, either way.
      return [innermostSavepoint(state.phase) ? state : changed(state, { readOnly: event.readOnly }), NONE];
    case 'deferrable':
      return [changed(state, { deferrable: event.deferrable }), NONE];
    case 'change-over': {
      const { kind } = state.phase;
      if (isPerStatement(state) || (kind !== 'pending' && kind !== 'open')) return [state, NONE];
      return [changed(state, { changedOver: true }), kind === 'open' ? { kind: 'restart' } : NONE];
    }
    case 'error':
      if (!state.explicit) return [state, { kind: 'end' }];
      return within(state, afterError(state.phase, event.loss));
    default:
      return within(state, advance(state.phase, event));
  }
}

function within(state: State, [phase, work]: readonly [Phase, Work]): readonly [State, Work] {
  return [phase === state.phase ? state : changed(state, { phase }), work];
}

function afterError(phase: Phase, cause: Error | null): readonly [Phase, Work] {
  const snapshot = snapshotOf(phase);
  const loss = lossOf(phase) ?? cause;
  const release: Work = { kind: 'release' };
  if (phase.kind === 'pending' || phase.kind === 'aborted')
    return [{ kind: 'aborted', snapshot, loss, told: true }, release];
  if (loss) return [{ kind: 'doomed', snapshot, loss, told: true }, release];
  const savepoint = innermostSavepoint(phase);
  // With a savepoint to return to, it may yet commit, and keeps its locks.
  return [{ kind: 'failed', snapshot, savepoint }, savepoint ? NONE : release];
}

function advance(phase: Phase, event: Event): readonly [Phase, Work] {
  const snapshot = snapshotOf(phase);
  if (event.kind === 'released')
    return [{ kind: 'aborted', snapshot, loss: lossOf(phase), told: wasTold(phase) }, NONE];
  switch (phase.kind) {
    case 'pending':
    case 'aborted': {
      if (event.kind !== 'statement') return [phase, NONE];
      const kind = wasTold(phase) ? 'failed' : 'open';
      const work: Work = { kind: 'enter', begin: true, snapshot: event.snapshot !== null };
      return [{ kind, snapshot: event.snapshot, savepoint: null }, work];
    }
    case 'doomed':
      return [phase, event.kind === 'lost' ? { kind: 'interrupt' } : NONE];
    case 'committing':
      if (event.kind === 'refused') return [{ kind: 'open', snapshot, savepoint: null }, NONE];
      return [phase, event.kind === 'lost' ? { kind: 'abandon', commit: phase.commit } : NONE];
    default:
      return whileRunning(phase, event);
  }
}

function whileRunning(
  phase: Extract<Phase, { kind: 'open' | 'failed' }>,
  event: Event,
): readonly [Phase, Work] {
  const { snapshot } = phase;
  switch (event.kind) {
    case 'statement':
      if (snapshot !== null || event.snapshot === null) return [phase, NONE];
      return [
        { kind: phase.kind, snapshot: event.snapshot, savepoint: phase.savepoint },
        { kind: 'enter', begin: false, snapshot: true },
      ];
    case 'snapshot':
      return [{ kind: phase.kind, snapshot: event.snapshot, savepoint: phase.savepoint }, NONE];
    case 'savepoint':
      return [{ ...phase, savepoint: { name: event.name, mark: event.mark, outer: phase.savepoint } }, NONE];
    case 'release-savepoint':
    case 'rollback-to': {
      const savepoint = findSavepoint(phase, event.name);
      if (!savepoint) return [phase, NONE];
      if (event.kind === 'release-savepoint') return [{ ...phase, savepoint: savepoint.outer }, NONE];
      return [
        { kind: 'open', snapshot, savepoint },
        { kind: 'rewind', mark: savepoint.mark },
      ];
    }
    case 'lost':
      return [{ kind: 'doomed', snapshot, loss: event.loss, told: wasTold(phase) }, { kind: 'interrupt' }];
    case 'committing':
      return [{ kind: 'committing', snapshot, commit: event.commit }, NONE];
    default:
      return [phase, NONE];
  }
}
