import { SqlError } from '../../shared/errors.js';
import { Backend, decodeReport, encodeReport, type ReportFields } from '../../shared/wire/backend.js';
import type { TableName } from '../../shared/writeset.js';
import type { QueryPlan } from '../analysis/plan.js';
import { BackendError } from '../backend/connection.js';
import type { SequenceNeeds } from '../capture/sequence-needs.js';
import type { ConcurrentIndex } from '../indexes/concurrent.js';
import { evictedBy, type Loss, lostTo } from '../loss.js';
import type { Uses } from '../services.js';
import type { Transaction } from '../transaction/transaction.js';
import { writesetTooLarge } from '../writeset/changes.js';
import type { Shift } from './job.js';
import type { Analysed } from './statements.js';

/** PostgreSQL chose this transaction to break a deadlock. Running it again may win. */
export function isDeadlock(error: unknown): boolean {
  return error instanceof BackendError && error.code === '40P01' && !isRaised(decodeReport(error.frame));
}

function isRaised(fields: ReportFields): boolean {
  return fields.R === 'exec_stmt_raise';
}

/** Each language has quotation marks of its own. */
function isQuotedIn(text: string, name: string): boolean {
  return text.split(/\s?["«»„“”]\s?/).includes(name) || text.includes(`"${name}"`);
}

type Replica = Uses<'catalog' | 'sequencer' | 'sequences' | 'maxWriteset'>;

/** Turns the backend's errors into the client's. */
export class Explainer {
  readonly #replica: Replica;
  readonly #needs: SequenceNeeds;
  readonly #indexing: Pick<ConcurrentIndex, 'lossIn'>;

  constructor(replica: Replica, needs: SequenceNeeds, indexing: Pick<ConcurrentIndex, 'lossIn'>) {
    this.#indexing = indexing;
    this.#replica = replica;
    this.#needs = needs;
  }

  /** `shift` corrects a position in the statement's text. */
  explain(error: unknown, tx: Transaction | null, statement: Analysed | null, shift: Shift): unknown {
    // The balancer words the loss of a transaction whose replica died.
    if (!(error instanceof BackendError) || error === tx?.loss) return error;
    // As latin1, which keeps the bytes of any encoding.
    const fields = decodeReport(error.frame, 'latin1');
    const plan = statement?.plan.kind === 'query' ? statement.plan : null;
    const loss =
      (tx && this.#indexing.lossIn(error, tx)) ??
      this.#barredSequence(tx, fields) ??
      (isRaised(fields) && fields.n !== 'onecopy_large_object' ? null : this.#lossIn(tx, fields, plan));
    if (loss) return loss;
    if (fields.C === '55000' && fields.M?.includes('"pass"')) {
      return new SqlError('0A000', 'cannot replicate a transaction in which a function runs DISCARD', {
        hint: 'Run DISCARD as a statement of its own.',
      });
    }
    if (fields.n === 'onecopy_writeset') return writesetTooLarge(this.#replica.maxWriteset);
    const ours = fields.W?.startsWith('PL/pgSQL function pg_onecopy.') && fields.C === '0A000';
    if (!ours && (shift === 0 || fields.P === undefined)) return error;
    const position = Number(fields.P);
    const P =
      fields.P && String(Math.max(1, position + (typeof shift === 'number' ? shift : shift(position))));
    return new BackendError(
      encodeReport(Backend.ErrorResponse, { ...fields, P, W: ours ? undefined : fields.W }, 'latin1'),
    );
  }

  /** A barred sequence looks exhausted. Users' code may have caught that error, and quoted it in one of its own. */
  #barredSequence(tx: Transaction | null, fields: ReportFields): Loss | null {
    const text = Buffer.from(`${fields.M} ${fields.D}`, 'latin1').toString();
    const { catalog, sequences } = this.#replica;
    // ALTER SEQUENCE finds it outside a narrower range, and does not say which it is.
    const narrowed = fields.C === '22023' && fields.R === 'init_params' && text.includes('RESTART');
    if (!narrowed && !/(nextval|setval): /.test(text)) return null;
    const renamed = tx?.traces.lastProbe?.names ?? {};
    const named = catalog.relations.filter(
      ({ kind, localName, oid }) =>
        kind === 'sequence' &&
        (narrowed ||
          isQuotedIn(text, localName) ||
          isQuotedIn(text, renamed[oid]?.replace(/^.*\.|"/g, '') ?? localName)),
    );
    // It may have been unbarred since the error.
    const barred = named.filter(
      ({ name }) => fields.n === 'onecopy_sequence' || this.#needs.wasBarred(name) || !sequences.usable(name),
    );
    return barred.length > 0 ? this.#needs.missed(barred.map(({ name }) => name)) : null;
  }

  #lossIn(tx: Transaction | null, fields: ReportFields, plan: QueryPlan | null): Loss | null {
    const replica = this.#replica;
    const snapshot = tx?.snapshot ?? Number.POSITIVE_INFINITY;
    const changed = (tables: Iterable<TableName>): Loss | null => {
      for (const table of tables) {
        const winner = replica.sequencer.lastChange(table) ?? 0;
        if (winner > snapshot) return lostTo(table, winner);
      }
      return null;
    };
    const target = typeof plan?.capture === 'object' ? [plan.capture.relation.name] : (plan?.tables ?? []);
    if (fields.C === '40001' || (fields.C === 'XX000' && fields.M?.startsWith('tuple concurrently'))) {
      const everyTable = replica.catalog.relations.map((relation) => relation.name);
      return changed([...target, ...everyTable]) ?? evictedBy(target[0] ?? null, null);
    }
    if (!tx?.serializable || tx.perStatement || (fields.C !== '23505' && fields.C !== '23P01')) return null;
    // A unique index sees past the snapshot. If the transaction has looked for that row and not found
    // it, no serial order explains the error.
    const read = tx.footprint.executed.filter((earlier) => earlier.plan.capture === 'none');
    return changed(target.filter((table) => read.some((earlier) => earlier.plan.tables.includes(table))));
  }
}
