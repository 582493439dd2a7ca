import { encodeBind, encodeExecute, encodeParse } from '../../shared/wire/frontend.js';
import { CODE } from '../../shared/writeset.js';
import type { Parameters, QueryPlan } from '../analysis/plan.js';
import { beginCall, ROLLBACK, unmarked } from '../backend/calls.js';
import type { ClientBackend } from '../backend/client-backend.js';
import { BackendError, IGNORE } from '../backend/connection.js';
import type { Executed } from '../capture/footprint.js';
import type { Catalog } from '../catalog/catalog.js';
import { mentionsClock } from '../catalog/mentions.js';
import { evictedBy } from '../loss.js';
import type { Uses } from '../services.js';
import { isWeak } from '../transaction/machine.js';
import type { Transaction } from '../transaction/transaction.js';
import type { BackendState } from './backend-state.js';
import { executionOf, type Job } from './job.js';
import type { Analysed, Statements } from './statements.js';
import { isUnrepeatable, onlyConfigures } from './traits.js';

/** A block that has set more than this keeps its one snapshot. */
const MAX_STEPS = 200;
const EXECUTE = encodeExecute({ portal: '', maxRows: 0 });

/** A statement whose effect a rollback takes away, and that does the same when it is run again. */
interface Step extends Parameters {
  readonly sql: string;
  readonly encoding: 'utf8' | 'latin1';
}

export interface ChangeoverOptions {
  readonly replica: Uses<'catalog'>;
  readonly backend: ClientBackend;
  readonly state: Pick<BackendState, 'reading' | 'readOnlyByDefault'>;
  readonly statements: Pick<Statements, 'portals'>;
}

function survival({ plan, sql }: Analysed): 'survives' | 'redo' | 'lost' {
  if (plan.kind === 'query') {
    if (plan.plain) return 'survives';
    if (onlyConfigures(plan)) return isUnrepeatable(sql) ? 'lost' : 'redo';
    // NOTIFY and SET CONSTRAINTS.
    return !plan.opaque && plan.locks === 'no' && !plan.takesSnapshot ? 'redo' : 'lost';
  }
  if (['show', 'prepare', 'deallocate'].includes(plan.kind)) return 'survives';
  return ['set', 'savepoint', 'release', 'rollback-to', 'listen', 'unlisten'].includes(plan.kind)
    ? 'redo'
    : 'lost';
}

function usedClock({ plan, execution: { statement, parameters } }: Executed, catalog: Catalog): boolean {
  const texts = [
    statement.sql,
    ...parameters.values.map((value) => (value && value.length < 20 ? String(value) : '')),
  ];
  const views = plan.depends.map((name) => catalog.byName(name)?.view?.text ?? '');
  return (
    [...texts, ...views].some(mentionsClock) || (plan.depends.includes(CODE) && catalog.codeMay.tellTime)
  );
}

/**
 * A raised transaction reads from one snapshot, so that a reader never fails. At its first write or lock it changes over
 * to a snapshot for each statement, so that it can wait for a lock and go on. PostgreSQL allows that only in a new
 * transaction, so one stays as it is if it has what cannot be carried over: the time, a cursor, or the work of unseen code.
 */
export class Changeover {
  readonly #options: ChangeoverOptions;
  #tx: Transaction | null = null;
  /** Null when the transaction cannot be begun again. */
  #steps: Step[] | null = [];

  constructor(options: ChangeoverOptions) {
    this.#options = options;
  }

  /** Before a statement that `locks`. Returns no promise when there is no need to wait. */
  attempt(tx: Transaction, locks: QueryPlan['locks']): Promise<void> | undefined {
    const { backend, state } = this.#options;
    if (tx.perStatement || !isWeak(tx.isolation)) return undefined;
    // Unseen code reads whole tables, so alone it gains nothing, and if it only reads it must not fail.
    if (locks === 'perhaps' && (!tx.explicit || (tx.readOnly ?? state.readOnlyByDefault))) return undefined;
    const steps = tx.begun ? this.#carried(tx) : [];
    if (!steps) this.#steps = null;
    if (!steps || tx.on({ kind: 'change-over' }).kind !== 'restart') return undefined;
    backend.caller.queue(ROLLBACK);
    backend.caller.queue(beginCall(tx, true));
    return steps.length > 0 ? this.#redo(steps) : undefined;
  }

  /** After each statement of a transaction, and with `failed` after one that did not complete. */
  ran(tx: Transaction, job: Job, failed: boolean): void {
    if (tx.perStatement) return;
    const steps = this.#stepsOf(tx);
    const { sql } = job.statement;
    const fate = survival(job.statement);
    if (!steps || fate === 'survives' || (failed && fate === 'redo')) return;
    if (fate === 'lost' || steps.length === MAX_STEPS) this.#steps = null;
    else if (job.unit.execute || job.unit.simple)
      steps.push({
        sql,
        encoding: this.#options.state.reading.encoding,
        ...executionOf(job, null).parameters,
      });
  }

  #stepsOf(tx: Transaction): Step[] | null {
    if (this.#tx !== tx) [this.#tx, this.#steps] = [tx, []];
    return this.#steps;
  }

  #carried(tx: Transaction): Step[] | null {
    const { replica, statements } = this.#options;
    const steps = this.#stepsOf(tx);
    if (!steps || tx.readOnly || tx.traces.armed) return null;
    // The statement that is about to run replaces the unnamed portal.
    for (const [name, portal] of statements.portals) if (name !== '' && !portal.finished) return null;
    return tx.footprint.everyExecution?.every((executed) => !usedClock(executed, replica.catalog))
      ? steps
      : null;
  }

  async #redo(steps: readonly Step[]): Promise<void> {
    const { backend } = this.#options;
    for (const { sql, encoding, types, formats, values } of steps) {
      backend.caller.unnamedUses += 1;
      backend.connection.send(encodeParse({ name: '', sql: unmarked(sql), types }, encoding), IGNORE);
      backend.connection.send(
        encodeBind({ portal: '', statement: '', formats, values, resultFormats: [] }),
        IGNORE,
      );
      backend.connection.send(EXECUTE, IGNORE);
    }
    try {
      await backend.conclude();
    } catch (error) {
      // Its savepoints may be gone, so none can save it.
      throw error instanceof BackendError ? evictedBy(null, null) : error;
    }
  }
}
