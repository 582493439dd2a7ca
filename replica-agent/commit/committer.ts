import type { CertificationRequest, Verdict } from '../../shared/certification.js';
import { WITNESSED } from '../../shared/databases.js';
import { invariant, messageOf, SqlError } from '../../shared/errors.js';
import type { PendingCommit } from '../../shared/links/agent-link.js';
import type { Settings } from '../../shared/settings.js';
import { encodeWarning } from '../../shared/wire/backend.js';
import type { Frame } from '../../shared/wire/frames.js';
import { indexesOf, SCHEMA, type Step, type Version } from '../../shared/writeset.js';
import { hasDdl } from '../apply/applier.js';
import { COMMIT, NO_STATEMENT_TIMEOUT } from '../backend/calls.js';
import type { ClientBackend } from '../backend/client-backend.js';
import type { Observer } from '../capture/observer.js';
import { holdsUnreadable, type Plainness } from '../catalog/plain-tables.js';
import type { Lanes } from '../cluster/lanes.js';
import { buildAhead } from '../indexes/ahead.js';
import { calledOff, Loss } from '../loss.js';
import type { Uses } from '../services.js';
import type { Transaction } from '../transaction/transaction.js';
import { isAboutLargeObjects } from '../writeset/large-objects.js';
import { NO_IDLE_TIMEOUT, SEAL } from './calls.js';
import { type Collected, type Collector, mayHaveWritten } from './collect.js';
import { DrawLog, drawsUnlogged } from './draw-log.js';
import { hearWitnesses, withSettings } from './hearing.js';
import { LocalOrder } from './local-order.js';
import { OpenCommit } from './open-commit.js';
import { refusalOf } from './refusal.js';

/**
 * How long a certified transaction waits for its turn on this replica. After that it is rolled back
 * and left to be applied as a refresh, and its client is answered.
 */
const TURN_WAIT_MS = 2000;
/** The same, where a refresh would cost much or could not redo everything. */
const PATIENT_TURN_WAIT_MS = 120_000;
const COSTLY_KEYS = 10_000;
/** A transaction with a snapshot for each statement asks again only when another has just committed. */
const MAX_REQUESTS = 1000;

/** A request that has not been sent yet. It has all its usual fields from the start, since adding one costs more than setting it. */
type Draft = { -readonly [Field in keyof CertificationRequest]: CertificationRequest[Field] };

export interface CommitterOptions {
  readonly replica: Uses<
    | 'name'
    | 'logger'
    | 'totals'
    | 'catalog'
    | 'plainTables'
    | 'membership'
    | 'sequencer'
    | 'early'
    | 'recent'
    | 'sequences'
    | 'nextId'
    | 'view'
    | 'indexBuilds'
  >;
  readonly backend: ClientBackend;
  readonly collector: Collector;
  readonly observer: Pick<Observer, 'checkAlterations'>;
  readonly lanes: Pick<Lanes, 'handOver' | 'ungranted' | 'awaitGrant' | 'committed'>;
  /** The way to the balancer. While it is `muted`, the balancer has given up on the transaction. */
  readonly outbox: {
    readonly muted: boolean;
    committing(commit: PendingCommit): boolean | Promise<boolean>;
    barrier(): void;
    saw(version: Version): void;
    push(frame: Frame): void;
  };
  readonly client: {
    readonly settings: Pick<Settings, 'commit'>;
    readonly mayTimeOut: boolean;
    readonly session: { readonly holdsCursors: boolean };
    /** Ends the connection once the commit has been reported. */
    ruin(cause: SqlError): void;
  };
  /** Tells the balancer that the connection cannot move. */
  bind(): void;
}

/** Takes a transaction from COMMIT to its outcome. */
export class Committer {
  /** Lets at most one transaction with this key commit. */
  idempotencyKey: string | undefined;
  readonly #options: CommitterOptions;

  constructor(options: CommitterOptions) {
    this.#options = options;
  }

  /** Resolves once it has committed. `completion` is what the client is then owed, if nothing else is. */
  async commit(tx: Transaction, completion: readonly Frame[] | null): Promise<void> {
    await this.#commit(tx, completion);
    const { lastProbe } = tx.traces;
    if (!lastProbe?.fills) return;
    const { replica, backend, outbox, client } = this.#options;
    await new DrawLog(replica, backend).logFilled(lastProbe, tx.snapshot ?? 0).then(
      (version) => outbox.saw(version ?? 0),
      () => client.ruin(drawsUnlogged()),
    );
  }

  async #commit(tx: Transaction, completion: readonly Frame[] | null): Promise<void> {
    const { replica, backend, collector, observer, client, outbox } = this.#options;
    const certifiesReads =
      replica.membership.mode === 'rssi' && tx.serializable && tx.footprint.depends.size > 0;
    if (mayHaveWritten(tx) || tx.traces.deferred !== 'none' || certifiesReads) {
      // It goes with the next exchange, if only with the COMMIT itself.
      if (client.mayTimeOut) backend.caller.queue(NO_STATEMENT_TIMEOUT);
      await collector.finishWork(tx, tx.traces.declaredHeldCursor || client.session.holdsCursors);
      observer.checkAlterations(tx, true);
      const collected = await collector.collect(tx);
      const { steps, marks } = collected.request.writeset;
      // One that has turned read-only could not record its version, and would lose its settings and cursors.
      const onlyDrew =
        steps.length > 0 && marks.length === 0 && steps.every(({ kind }) => kind === 'sequence');
      if (onlyDrew && tx.traces.lastProbe?.armed === false && !certifiesReads) {
        outbox.saw(await new DrawLog(replica, backend).log(steps, tx.snapshot ?? 0));
      } else if (steps.length + marks.length > 0 || certifiesReads) {
        const order = tx.perStatement ? new LocalOrder(replica, backend, tx.footprint) : null;
        const ahead = hasDdl(steps) ? buildAhead(tx, collected.request.writeset, replica) : null;
        try {
          if (ahead) await backend.busyWith(ahead.ready);
          for (
            let request = 1;
            !(await this.#certify(tx, collected, completion, order, request < MAX_REQUESTS));
            request += 1
          );
        } finally {
          void ahead?.end();
        }
        return;
      }
    }
    if (tx.loss) throw tx.loss;
    if (this.#options.outbox.muted) throw calledOff();
    if (tx.traces.armed) backend.caller.queue(SEAL, [null]);
    backend.caller.queue(COMMIT, [], undefined, backend.relayNotice);
    await backend.conclude();
    replica.totals.readOnly += 1;
  }

  /** Returns no promise when it knows. */
  #plainness(steps: readonly Step[]): Plainness | Promise<Plainness> {
    const { catalog, plainTables } = this.#options.replica;
    const relations = [];
    for (const step of steps) {
      if (step.kind === 'sequence' || step.kind === 'owner') continue;
      if (step.kind === 'rows' && isAboutLargeObjects(step.table)) continue;
      const relation = step.kind === 'rows' || step.kind === 'clear' ? catalog.byName(step.table) : undefined;
      if (!relation || (step.kind === 'rows' && holdsUnreadable(relation, catalog.types, step)))
        return 'runs code';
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
    const { replica, backend } = this.#options;
    backend.caller.queue(NO_IDLE_TIMEOUT);
    await backend.sync();
    // A trial takes its locks from whoever has them on the witness, even the holder of our lane.
    await this.#options.lanes.awaitGrant();
    const request =
      plainness === 'runs code' ? await withSettings(given, replica.catalog.readSettings, backend) : given;
    if (!hasDdl(request.writeset.steps)) letGo();
    const finding = await hearWitnesses(request, computed, backend, replica.membership);
    if (finding.kind === 'lost') throw refusalOf(finding.verdict);
    return { ...request, witnessedAt: finding.witnessedAt };
  }

  /** Resolves with false if it is to ask again. */
  async #certify(
    tx: Transaction,
    collected: Collected,
    completion: readonly Frame[] | null,
    order: LocalOrder | null,
    mayRepeat: boolean,
  ): Promise<boolean> {
    const { replica, backend, outbox, client, lanes } = this.#options;
    invariant(tx.snapshot !== null, 'a transaction that did anything has a snapshot');
    const id = replica.nextId();
    const source = { replica: replica.name, shapes: tx.footprint.shapes };
    const { readset, guards, checks, depends, writeset: written } = collected.request;
    const { upload } = tx.footprint.changes;
    let request: Draft = {
      id,
      snapshot: tx.snapshot,
      readset,
      guards,
      checks,
      depends,
      writeset: written,
      source,
      upload: upload?.name,
      lockedSince: undefined,
      schemaSince: undefined,
      holder: undefined,
      lanes: undefined,
      idempotencyKey: undefined,
    };
    if (replica.sequencer.lastAltered > tx.snapshot)
      request = await this.#options.collector.withNewKeys(request);
    if (order) {
      const confirming = order.confirm(request.writeset);
      if (confirming) await confirming;
      ({ lockedSince: request.lockedSince, schemaSince: request.schemaSince } = order.claims(request));
    }
    const { writeset } = request;
    const readOnly = writeset.steps.length + writeset.marks.length === 0;
    const { holdsCursors } = client.session;
    if (holdsCursors) tx.traces.touchSession();
    const local = new OpenCommit(backend, holdsCursors, collected.replaced);
    // From here on it gives up its locks without losing. Two origins could otherwise each fall to the other's trial.
    const letGo = (): void => {
      if (tx.loss) throw tx.loss;
      if (!tx.traces.localEffects && !tx.traces.notifies) tx.on({ kind: 'committing', commit: local });
    };
    let repeats = false;
    try {
      const known = upload?.unreadable ? 'runs code' : this.#plainness(writeset.steps);
      const plainness = typeof known === 'string' ? known : await known;
      if (plainness !== 'plain') request = await this.#witness(request, collected.computed, plainness, letGo);

      if (tx.traces.localEffects) this.#options.bind();
      const allowed = outbox.committing({ id, completion });
      if (allowed !== true && !(await backend.interruptible(Promise.resolve(allowed)))) throw calledOff();
      if (tx.loss) throw tx.loss;

      tx.on({ kind: 'committing', commit: local });
      replica.early.certifying(tx, id);
      replica.sequencer.expect(id, local);
      request.holder = lanes.handOver();
      request.lanes = lanes.ungranted;
      request.idempotencyKey = this.idempotencyKey;
      const verdict = await replica.membership.certify(request).catch((error: unknown): Verdict => {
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
          upload !== null || writeset.marks.some(({ keys }) => keys.length > COSTLY_KEYS),
        );
      replica.totals[readOnly ? 'readOnly' : 'updates'] += 1;
      lanes.committed(verdict.version, writeset);
    } catch (error) {
      replica.sequencer.forget(id);
      repeats = mayRepeat && local.open && (await this.#mayWinAgain(tx, order, request, error));
      if (repeats) return false;
      throw error;
    } finally {
      replica.sequencer.forget(id);
      if (!repeats) await local.abandon();
    }
    if (!(await local.abandon())) this.#leftToApplier(tx, id, local);
    return true;
  }

  /** Whether it only needs its witnesses again, or the winner committed on this very server, too late for the request to have passed over it. */
  async #mayWinAgain(
    tx: Transaction,
    order: LocalOrder | null,
    request: CertificationRequest,
    error: unknown,
  ): Promise<boolean> {
    const { replica, backend } = this.#options;
    if (!(error instanceof Loss) || error.winner === null || tx.loss) return false;
    const { winner, table } = error;
    if (table === WITNESSED) {
      tx.on({ kind: 'refused' });
      return true;
    }
    // Its rows need the keys of a new index, or a witness that has seen the new schema.
    const { depends, writeset } = request;
    const stale =
      table === SCHEMA
        ? !depends.includes(SCHEMA) && !writeset.altered.includes(SCHEMA)
        : table?.endsWith(indexesOf(''));
    if (stale) {
      tx.on({ kind: 'refused' });
      return (
        (await backend.interruptible(replica.sequencer.reached(winner, PATIENT_TURN_WAIT_MS))) && !tx.loss
      );
    }
    if (!order) return false;
    const since = table === SCHEMA ? 'schemaSince' : 'lockedSince';
    // A witness may have tried it before that DDL, and must try it again.
    if (table !== SCHEMA && winner <= (request.lockedSince ?? winner)) return false;
    tx.on({ kind: 'refused' });
    await backend.interruptible(replica.sequencer.reached(winner, TURN_WAIT_MS));
    await order.renew();
    return !tx.loss && order.claims(request)[since] >= winner;
  }

  /** It has committed in the log, and not in its own backend. */
  #leftToApplier(tx: Transaction, id: string, local: OpenCommit): void {
    const { replica, client, outbox } = this.#options;
    if (local.failure) {
      replica.logger.error({ id, code: local.failure.code }, 'broken invariant: a certified COMMIT failed');
      client.ruin(commitFailed(local.failure));
      return;
    }
    if (tx.traces.notifies)
      outbox.push(encodeWarning('01000', 'the transaction committed, but its notifications were lost'));
    if (tx.traces.localEffects) client.ruin(effectsLost());
  }

  async #awaitTurn(tx: Transaction, version: Version, costly: boolean): Promise<void> {
    const { replica, client, outbox } = this.#options;
    const patient = costly || tx.traces.ownSchema || tx.traces.localEffects || tx.traces.notifies;
    await replica.sequencer.reached(version, patient ? PATIENT_TURN_WAIT_MS : TURN_WAIT_MS);
    outbox.saw(version);
    // It has committed, so a certifier that fails now is no reason to tell the client otherwise.
    if (client.settings.commit === 'applied')
      await replica.membership.appliedEverywhere(version).catch(() => {});
  }

  #unknown(id: string, cause: unknown): SqlError {
    this.#options.outbox.barrier();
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
