import { SqlError } from '../../shared/errors.js';
import type { SessionState } from '../../shared/links/agent-link.js';
import { encodeWarning } from '../../shared/wire/backend.js';
import type { QueryPlan } from '../analysis/plan.js';
import { locksRows } from '../cluster/lane-names.js';
import type { Uses } from '../services.js';
import { isWeak } from '../transaction/machine.js';
import type { Transaction } from '../transaction/transaction.js';
import type { BackendState } from './backend-state.js';
import type { TransactionControl } from './control.js';
import type { Inbox } from './inbox.js';
import { executionOf, type Job } from './job.js';
import type { Outbox } from './outbox.js';
import { isUnrepeatable, onlyConfigures } from './traits.js';

/** After this many transactions in a row that could have run anywhere, a connection may leave the home. */
const RUN_TO_ROAM = 8;

const LOCKING_READ = /\bfor\s+(no\s+key\s+update|update|(key\s+)?share)\b/i;
const LAST_DRAW = /\b(currval|lastval)\b/i;
const SORTS = /\border\s+by\b/i;

/** What one transaction has shown of its needs. */
interface Visit {
  readonly tx: Transaction;
  /** The shape of its first statement. */
  readonly kind: string;
  /** Each of its statements could have run on any replica. */
  portable: boolean;
  /** Another replica would give the same replies to them. */
  repeatable: boolean;
  neededHome: boolean;
}

export interface HomingOptions {
  readonly replica: Uses<'name' | 'view' | 'catalog' | 'lockers' | 'blockKinds'>;
  /** Whether the balancer routes by homes. */
  readonly routed: boolean;
  readonly state: BackendState;
  readonly control: Pick<TransactionControl, 'tx' | 'rollBack'>;
  readonly inbox: Pick<Inbox, 'clear'>;
  readonly outbox: Pick<Outbox, 'push' | 'event' | 'leaving' | 'muted'>;
}

/** Tells which of a session's statements belong on the home, and has the balancer take them there. It decides no commit. */
export class Homing {
  #place: SessionState['place'] = 'any';
  readonly #options: HomingOptions;
  #visit: Visit | null = null;
  #run = 0;
  /** Its client may have learned object ids here, which mean something else on the home. */
  #showedIds = false;
  #warned = false;
  #searched = { sql: '', unrepeatable: false };

  constructor(options: HomingOptions) {
    this.#options = options;
  }

  /** Where its next transaction should begin. */
  get place(): SessionState['place'] {
    return this.#place;
  }

  /** Whether its transactions go to the home when they need to. */
  get follows(): boolean {
    return this.#options.routed && this.#options.state.settings.replica === null;
  }

  get #atHome(): boolean {
    const { name, view } = this.#options.replica;
    return (view.home ?? name) === name;
  }

  arrive(place: SessionState['place']): void {
    this.#place = place;
    this.#run = 0;
  }

  /** Before a statement. Throws if the request goes on elsewhere, and returns no promise when it surely does not. */
  consider(job: Job, plan: QueryPlan, tx: Transaction | null): Promise<void> | undefined {
    if (!this.follows) return undefined;
    const { replica, state } = this.#options;
    const visit = this.#visitOf(tx, plan);
    const first = !tx || tx.footprint.shapes.length === 0;
    const weak = isWeak(tx?.isolation ?? state.defaultIsolation);
    const readOnly = tx?.readOnly ?? state.readOnlyByDefault;
    // In a block that may yet write, the time would make its replies differ after a move.
    const mayWrite = tx !== null && (tx.explicit || !job.unit.last) && !readOnly;
    const portable =
      ((plan.plain && plan.portable) || onlyConfigures(plan)) &&
      !(mayWrite && this.#isUnrepeatable(job.statement.sql));
    const startsWriter =
      first && mayWrite && (tx.readCommitted || !replica.blockKinds.onlyReads(plan.shape.text));
    const wants = weak
      ? !(readOnly && state.readOnlyByDefault && plan.locks !== 'yes') && (!portable || startsWriter)
      : !readOnly && (plan.locks !== 'no' || startsWriter) && replica.lockers.about(performance.now());
    const mayLeave = first || (plan.locks !== 'no' && visit?.repeatable === true && !tx.readCommitted);
    if (visit) {
      visit.portable &&= portable;
      visit.repeatable &&= portable;
      visit.neededHome ||= wants;
    }
    if (weak && tx && plan.locks !== 'no' && !plan.ddl && (tx.explicit || locksRows(plan)))
      replica.lockers.add(tx, performance.now());
    if (wants && !this.#needsThisBackend(job, plan)) return this.goHome(mayLeave);
    const showsIds = plan.locks === 'no' && !plan.portable;
    if (showsIds || wants) this.#run = 0;
    else if (!tx) this.#couldRoam();
    this.#showedIds ||= showsIds && !this.#atHome;
    return undefined;
  }

  /** From here on the connection belongs on the home. With `now`, so does the present request. */
  goHome(now: boolean): Promise<void> | undefined {
    const asks = now && this.#place === 'any' && !this.#atHome;
    this.arrive('home');
    return asks ? this.#leave() : undefined;
  }

  /** After a statement that returned so many rows. */
  ran(tx: Transaction, plan: QueryPlan, sql: string, rows: number): void {
    // Replicas store their rows in different orders.
    if (rows > 1 && this.#visit?.tx === tx && this.#visit.repeatable)
      this.#visit.repeatable = SORTS.test(sql);
    if (plan.locks !== 'yes' || this.#warned || this.#atHome || !this.#options.routed) return;
    if (!isWeak(tx.isolation) || !LOCKING_READ.test(sql)) return;
    const { replica, outbox } = this.#options;
    this.#warned = true;
    outbox.event({ kind: 'aside' });
    const message = `a row lock on replica "${replica.name}" excludes nobody on "${replica.view.home}", which is the home`;
    outbox.push(encodeWarning('01000', message));
  }

  transactionEnded(tx: Transaction): void {
    const { lockers, blockKinds } = this.#options.replica;
    const visit = this.#visit;
    lockers.remove(tx);
    if (visit?.tx !== tx) return;
    this.#visit = null;
    // One that failed or was rolled back may have been cut short of its write.
    if (!visit.portable || !tx.failed) blockKinds.seen(visit.kind, visit.portable);
    if (!visit.neededHome) this.#couldRoam();
  }

  /** A prepared statement often runs several times in a row. */
  #isUnrepeatable(sql: string): boolean {
    if (sql !== this.#searched.sql) this.#searched = { sql, unrepeatable: isUnrepeatable(sql) };
    return this.#searched.unrepeatable;
  }

  #visitOf(tx: Transaction | null, { shape }: QueryPlan): Visit | null {
    if (tx && this.#visit?.tx !== tx)
      this.#visit = { tx, kind: shape.text, portable: true, repeatable: true, neededHome: false };
    return tx && this.#visit;
  }

  #couldRoam(): void {
    this.#run += 1;
    if (this.#run >= RUN_TO_ROAM) this.#place = 'any';
  }

  /** Whether it asks about something that it learned here: a value drawn, or an object id. */
  #needsThisBackend(job: Job, plan: QueryPlan): boolean {
    const { state, replica } = this.#options;
    if (this.#atHome) return false;
    if (state.drewValues && LAST_DRAW.test(job.statement.sql)) return true;
    if (!plan.plain || plan.portable || plan.tables.length > 0) return false;
    const values = [...job.statement.literals, ...executionOf(job, null).parameters.values];
    return this.#showedIds || values.some((value) => replica.catalog.byOid(Number(String(value))));
  }

  async #leave(): Promise<void> {
    const { outbox, inbox, control } = this.#options;
    if (!(await outbox.leaving())) return;
    outbox.muted = true;
    inbox.clear();
    await control.rollBack();
    throw new SqlError('57P03', 'the request has moved to the home');
  }
}
