import { encodeWarning } from '../../shared/wire/backend.js';
import type { QueryPlan } from '../analysis/plan.js';
import type { Uses } from '../services.js';
import type { Transaction } from '../transaction/transaction.js';
import type { Outbox } from './outbox.js';

const LOCKING_READ = /\bfor\s+(no\s+key\s+update|update|(key\s+)?share)\b/i;

/** Tells a session, once, that the row locks which it counts on are not where the others take theirs. */
export class HomeWarning {
  readonly #replica: Uses<'name' | 'view'>;
  readonly #outbox: Pick<Outbox, 'push' | 'event'>;
  #given = false;

  constructor(replica: Uses<'name' | 'view'>, outbox: Pick<Outbox, 'push' | 'event'>) {
    this.#replica = replica;
    this.#outbox = outbox;
  }

  consider(tx: Transaction, plan: QueryPlan): void {
    const { name, view } = this.#replica;
    if (
      this.#given ||
      !tx.readCommitted ||
      (view.home ?? name) === name ||
      !LOCKING_READ.test(plan.shape.text)
    )
      return;
    this.#given = true;
    this.#outbox.event({ kind: 'aside' });
    this.#outbox.push(
      encodeWarning(
        '01000',
        `a row lock on replica "${name}" excludes nobody on "${view.home}", which is the home`,
      ),
    );
  }
}
