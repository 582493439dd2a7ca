// SmallBank as "One-Copy Serializability with Snapshot Isolation under the Hood" (Bornea, Hodson, Elnikety
// and Fekete) runs it: 1,000 customers, five transactions in equal shares. The columns `paid_in` and
// `changes` are ours, so that the books can be checked.
import { type PgbenchWorkload, type Script, sqlDataset, sum } from './workload.js';

const CUSTOMERS = 1000;

const dataset = sqlDataset(['bank_account', 'bank_saving', 'bank_checking'], () => [
  'CREATE TABLE bank_account (name int PRIMARY KEY, customer int NOT NULL UNIQUE)',
  `INSERT INTO bank_account SELECT n, n FROM generate_series(1, ${CUSTOMERS}) n`,
  ...['bank_saving', 'bank_checking'].flatMap((table) => [
    `CREATE TABLE ${table} (customer int PRIMARY KEY, balance bigint NOT NULL,
      paid_in bigint NOT NULL DEFAULT 0, changes int NOT NULL DEFAULT 0)`,
    `INSERT INTO ${table} SELECT n, 10000 FROM generate_series(1, ${CUSTOMERS}) n`,
  ]),
]);

const BALANCES = String.raw`SELECT balance AS saving FROM bank_saving WHERE customer = :customer \gset
SELECT balance AS checking FROM bank_checking WHERE customer = :customer \gset`;

function payIn(table: string): string {
  return `UPDATE ${table} SET balance = balance + :amount, paid_in = paid_in + :amount, changes = changes + 1
    WHERE customer = :customer;`;
}

function transaction(writes: boolean, body: string): Script {
  const text = String.raw`\set name random(1, ${CUSTOMERS})
\set amount random(1, 100)
BEGIN;
SELECT customer FROM bank_account WHERE name = :name \gset
${body}
COMMIT;`;
  return { weight: 1, writes, text };
}

const WRITE_CHECK = String.raw`${BALANCES}
\set amount CASE WHEN :saving + :checking < :amount THEN -1 - :amount ELSE 0 - :amount END
${payIn('bank_checking')}`;

const AMALGAMATE = String.raw`\set other_name 1 + (:name + random(0, ${CUSTOMERS - 2})) % ${CUSTOMERS}
SELECT customer AS other FROM bank_account WHERE name = :other_name \gset
${BALANCES}
\set total :saving + :checking
UPDATE bank_saving SET balance = 0 WHERE customer = :customer;
UPDATE bank_checking SET balance = 0 WHERE customer = :customer;
UPDATE bank_checking SET balance = balance + :total, changes = changes + 1 WHERE customer = :other;`;

const inBoth = (expression: string) =>
  `${sum(expression, 'bank_saving')} + ${sum(expression, 'bank_checking')}`;

export const SMALLBANK: PgbenchWorkload = {
  name: 'smallbank',
  driver: 'pgbench',
  dataset,
  scripts: [
    transaction(false, BALANCES),
    transaction(true, payIn('bank_checking')),
    transaction(true, payIn('bank_saving')),
    transaction(true, WRITE_CHECK),
    transaction(true, AMALGAMATE),
  ],
  invariants: { 'money is neither made nor lost': inBoth('balance - paid_in') },
  tally: inBoth('changes'),
};
