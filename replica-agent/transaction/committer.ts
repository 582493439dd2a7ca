import type { CertificationRequest, Verdict } from '../../shared/certification.js';
import { invariant, messageOf, SqlError } from '../../shared/errors.js';
import { DUPLICATE_REQUEST } from '../../shared/links/agent-link.js';
import { encodeWarning } from '../../shared/wire/backend.js';
import type { Frame } from '../../shared/wire/frames.js';
import type { Step, Version } from '../../shared/writeset.js';
import { hasDdl } from '../apply/applier.js';
import type { Plainness } from '../catalog/plain-tables.js';
import { hearWitnesses, withSettings } from '../commit/hearing.js';
import type { SessionParts } from '../session/parts.js';
import { COMMIT, NO_IDLE_TIMEOUT, NO_STATEMENT_TIMEOUT, SEAL } from './calls.js';
import { type Collected, Collector, mayHaveWritten } from './collect.js';
import { calledOff, lostTo, tooOld } from './loss.js';
import { OpenCommit } from './open-commit.js';
import type { Transaction } from './transaction.js';

/**
 * How long a certified transaction waits for its turn on this replica. After that it is rolled back
 * and left to be applied as a refresh, and its client is answered.
 */
const TURN_WAIT_MS = 2000;
/** The same, where a refresh would cost much or could not redo everything. */
const PATIENT_TURN_WAIT_MS = 120_000;
const COSTLY_KEYS = 10_000;

/** Takes a transaction from COMMIT to its outcome. */
export class Committer {
  /** Lets at most one transaction with this key commit. */
  idempotencyKey: string | undefined;
  readonly #parts: SessionParts;
  readonly #collector: Collector;

  constructor(parts: SessionParts) {
    this.#parts = parts;
    this.#collector = new Collector(parts.replica, parts.backend, parts.observer);
  }

  /** Resolves once it has committed. `completion` is what the client is then owed, if nothing else is. */
  async commit(tx: Transaction, completion: readonly Frame[] | null): Promise<void> {
    const { replica, backend, observer, state } = this.#parts;
    const certifiesReads =
      replica.membership.mode === 'rssi' && tx.serializable && tx.footprint.depends.size > 0;
    if (mayHaveWritten(tx) || tx.deferred !== 'none' || certifiesReads) {
      // It goes with the next exchange, if only with the COMMIT itself.
      if (state.dirty || state.values.statement_timeout !== '0') backend.caller.queue(NO_STATEMENT_TIMEOUT);
      const declared = [...(tx.cursors?.values() ?? [])].some((cursor) => cursor.hold);
      await this.#collector.finishWork(tx, declared || state.session.holdsCursors);
      observer.checkAlterations(tx, true);
      const collected = await this.#collector.collect(tx);
      const { steps, marks } = collected.request.writeset;
      if (steps.length + marks.length > 0 || certifiesReads) return this.#certify(tx, collected, completion);
    }
    if (tx.loss) throw tx.loss;
    if (this.#parts.outbox.muted) throw calledOff();
    if (tx.armed) backend.caller.queue(SEAL, [null]);
    backend.caller.queue(COMMIT, [], undefined, backend.relayNotice);
    await backend.conclude();
    replica.totals.readOnly += 1;
  }

  /** Returns no promise when it knows. */
  #plainness(steps: readonly Step[]): Plainness | Promise<Plainness> {
    const { catalog, plainTables } = this.#parts.replica;
    const relations = [];
    for (const step of steps) {
      if (step.kind === 'sequence' || step.kind === 'owner') continue;
      const relation = step.kind === 'rows' || step.kind === 'clear' ? catalog.byName(step.table) : undefined;
      if (!relation) return 'runs code';
      relations.push(relation);
    }
    return plainTables.of(relations);
  }

  /** Returns the request as it is to be certified, once other replicas have applied it. */
  async #witness(
    given: CertificationRequest,
    computed: Collected['computed'],
    plainness: Plainness,
    letGo: () => void,
  ): Promise<CertificationRequest> {
    const { replica, backend } = this.#parts;
    const names = plainness === 'runs code' ? replica.catalog.readSettings : [];
    backend.caller.queue(NO_IDLE_TIMEOUT);
    await backend.sync();
    const request = await withSettings(given, names, backend);
    if (!hasDdl(request.writeset.steps)) letGo();
    const finding = await hearWitnesses(request, computed, backend, replica.membership);
    if (finding.kind === 'lost') throw refusalOf(finding.verdict);
    return { ...request, witnessedAt: finding.witnessedAt };
  }

  async #certify(tx: Transaction, collected: Collected, completion: readonly Frame[] | null): Promise<void> {
    const { replica, backend, outbox, state, lanes } = this.#parts;
    invariant(tx.snapshot !== null, 'a transaction that did anything has a snapshot');
    const id = replica.nextId();
    const source = { replica: replica.name, shapes: tx.footprint.shapes };
    let request: CertificationRequest = { id, snapshot: tx.snapshot, ...collected.request, source };
    const { writeset } = request;
    const readOnly = writeset.steps.length + writeset.marks.length === 0;
    const { holdsCursors } = state.session;
    tx.localEffects ||= holdsCursors;
    const local = new OpenCommit(backend, holdsCursors);
    // From here on it gives up its locks without losing. Two origins could otherwise each fall to the other's trial.
    const letGo = (): void => {
      if (tx.loss) throw tx.loss;
      if (!tx.localEffects && !tx.notifies) tx.commit = local;
    };
    try {
      const known = this.#plainness(writeset.steps);
      const plainness = typeof known === 'string' ? known : await known;
      if (plainness !== 'plain') request = await this.#witness(request, collected.computed, plainness, letGo);

      if (tx.localEffects) state.bind();
      const allowed = outbox.committing({ id, completion });
      if (allowed !== true && !(await backend.interruptible(Promise.resolve(allowed)))) throw calledOff();
      if (tx.loss) throw tx.loss;

      tx.commit = local;
      replica.early.certifying(tx, id);
      replica.sequencer.expect(id, local);
      const verdict = await replica.membership
        .certify({ ...request, holder: lanes.handOver(), idempotencyKey: this.idempotencyKey })
        .catch((error: unknown): Verdict => {
          if (local.version !== null) return { kind: 'commit', version: local.version };
          throw error instanceof SqlError && ['54000', '57P03'].includes(error.code)
            ? error
            : this.#unknown(id, error);
        });
      if (verdict.kind !== 'commit') throw refusalOf(verdict);
      if (readOnly) await local.commit(null);
      else
        await this.#awaitTurn(
          tx,
          verdict.version,
          writeset.marks.some(({ keys }) => keys.length > COSTLY_KEYS),
        );
      replica.totals[readOnly ? 'readOnly' : 'updates'] += 1;
      lanes.committed(verdict.version, writeset);
    } finally {
      replica.sequencer.forget(id);
      await local.abandon();
    }
    if (await local.abandon()) return;
    if (local.failure) {
      replica.logger.error({ id, code: local.failure.code }, 'broken invariant: a certified COMMIT failed');
      state.ruined = commitFailed(local.failure);
      return;
    }
    if (tx.notifies)
      outbox.push(encodeWarning('01000', 'the transaction committed, but its notifications were lost'));
    if (tx.localEffects) state.ruined = effectsLost();
  }

  async #awaitTurn(tx: Transaction, version: Version, costly: boolean): Promise<void> {
    const { replica, state, outbox } = this.#parts;
    const patient = costly || tx.ownSchema || tx.localEffects || tx.notifies;
    await replica.sequencer.reached(version, patient ? PATIENT_TURN_WAIT_MS : TURN_WAIT_MS);
    outbox.saw(version);
    // It has committed, so a certifier that fails now is no reason to tell the client otherwise.
    if (state.settings.commit === 'applied')
      await replica.membership.appliedEverywhere(version).catch(() => {});
  }

  #unknown(id: string, cause: unknown): SqlError {
    this.#parts.outbox.event({ kind: 'barrier' });
    return new SqlError('08007', 'the outcome of the commit is unknown', {
      detail: `The transaction's id is ${id}. The certifier did not answer: ${messageOf(cause)}.`,
      hint: `Ask GET /v1/transactions/${id} before you run it again.`,
    });
  }
}

function commitFailed(cause: Error): SqlError {
  return new SqlError('XX000', 'terminating connection because a COMMIT failed after it was certified', {
    detail: `The transaction is in the log, and has committed. This replica had said: ${cause.message}.`,
    severity: 'FATAL',
  });
}

function effectsLost(): SqlError {
  return new SqlError('57P01', 'terminating connection because its state is out of date', {
    detail:
      'The last transaction committed, but what it did to settings, temporary tables or cursors was lost.',
    severity: 'FATAL',
  });
}

function refusalOf(verdict: Exclude<Verdict, { kind: 'commit' }>): SqlError {
  switch (verdict.kind) {
    case 'conflict':
      return lostTo(verdict.table, verdict.winner);
    case 'too-old':
      return tooOld(verdict.horizon);
    case 'barred':
      return calledOff();
    case 'duplicate':
      return new SqlError(
        DUPLICATE_REQUEST,
        `this request has already committed, as version ${verdict.version}`,
      );
  }
}
