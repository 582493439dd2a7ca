import type { Connection } from '../support/connection.js';
import type { Anomaly, Fate } from './history.js';
import type { Random } from './random.js';
import { fateAfter, type Workload } from './workload.js';

const ACCOUNTS = 10;
const OPENING_BALANCE = 100;

/**
 * Moves money between accounts, and writes each transfer to a ledger without a key, where one that
 * was applied twice shows. Accounts come in pairs that may not be overdrawn together, as in write skew.
 */
export class Bank implements Workload {
  readonly #fates: Fate[] = [];
  readonly #anomalies: Anomaly[] = [];

  async setUp(db: Connection): Promise<void> {
    await db.run(
      'CREATE TABLE accounts (id int PRIMARY KEY, pair int NOT NULL, balance int NOT NULL)',
      'CREATE TABLE ledger (entry serial, transfer int, payer int, payee int, amount int)',
      `INSERT INTO accounts SELECT n, n / 2, ${OPENING_BALANCE} FROM generate_series(0, ${ACCOUNTS - 1}) n`,
    );
  }

  transact(db: Connection, random: Random): Promise<void> {
    return random.below(4) === 0 ? this.#audit(db) : this.#transfer(db, random);
  }

  async check(db: Connection): Promise<Anomaly[]> {
    await this.#audit(db);
    const anomalies = [...this.#anomalies];
    const rows = await db.run('SELECT transfer, count(*)::int FROM ledger GROUP BY 1');
    const entries = new Map<number, number>(rows.map(({ transfer, count }) => [transfer, count]));
    for (const [transfer, fate] of this.#fates.entries()) {
      const count = entries.get(transfer) ?? 0;
      const detail = `transfer ${transfer} (${fate}) is in the ledger ${count} times`;
      if (count > 1) anomalies.push({ kind: 'doubled', detail });
      if (count === 0 && fate === 'committed') anomalies.push({ kind: 'lost', detail });
      if (count > 0 && fate === 'aborted') anomalies.push({ kind: 'aborted', detail });
    }
    const faults = await db.run(`
      SELECT format('account %s does not match the ledger', id) AS detail FROM accounts
      WHERE balance <> ${OPENING_BALANCE} + (SELECT coalesce(sum(amount), 0) FROM ledger WHERE payee = id)
        - (SELECT coalesce(sum(amount), 0) FROM ledger WHERE payer = id)
      UNION ALL SELECT format('entry %s was drawn twice', entry) FROM ledger GROUP BY entry HAVING count(*) > 1`);
    return [...anomalies, ...faults.map(({ detail }): Anomaly => ({ kind: 'books', detail }))];
  }

  async #transfer(db: Connection, random: Random): Promise<void> {
    const [payer, payee, wish] = [random.below(ACCOUNTS), random.below(ACCOUNTS), random.below(150)];
    const transfer = this.#fates.push('aborted') - 1;
    let committing = false;
    try {
      await db.query('BEGIN');
      const funds = 'SELECT sum(balance)::int FROM accounts WHERE pair = $1';
      const amount = Math.min(wish, await db.value<number>(funds, [Math.floor(payer / 2)]));
      await db.query('UPDATE accounts SET balance = balance - $2 WHERE id = $1', [payer, amount]);
      await db.query('UPDATE accounts SET balance = balance + $2 WHERE id = $1', [payee, amount]);
      await db.query('INSERT INTO ledger VALUES (DEFAULT, $1, $2, $3, $4)', [transfer, payer, payee, amount]);
      committing = true;
      if ((await db.query('COMMIT')).command === 'COMMIT') this.#fates[transfer] = 'committed';
    } catch (error) {
      this.#fates[transfer] = fateAfter(error, committing);
      throw error;
    }
  }

  async #audit(db: Connection): Promise<void> {
    const rows = await db.run('SELECT sum(balance)::int FROM accounts GROUP BY pair');
    const funds = rows.map(({ sum }): number => sum);
    const total = funds.reduce((sum, pair) => sum + pair, 0);
    if (total !== ACCOUNTS * OPENING_BALANCE || funds.some((pair) => pair < 0)) {
      this.#anomalies.push({ kind: 'books', detail: `the pairs hold ${funds}` });
    }
  }
}
