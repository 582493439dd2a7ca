// The writers of ssibench, from "Serializable Snapshot Isolation for Replicated Databases in High-Update
// Scenarios" (Jung, Han, Fekete and Röhm): read a range of one table, then update or insert in the next.
import { type PgbenchWorkload, type Script, sqlDataset, sum } from './workload.js';

const ROWS_PER_SCALE = 10_000;
/** The paper gives neither number. */
const ROWS_READ = 100;
const ROWS_WRITTEN = 5;

const TABLES = ['ssibench_1', 'ssibench_2', 'ssibench_3'];
const TEXTS = Array.from({ length: 10 }, (_, at) => `c${at + 1}`);

/** The rows have even ids, which leaves room to insert within any range. */
const dataset = sqlDataset(TABLES, (scale) =>
  TABLES.flatMap((table) => [
    `CREATE TABLE ${table} (id int PRIMARY KEY, changes int NOT NULL,
      ${TEXTS.map((column) => `${column} varchar(20) DEFAULT 'unchanged'`)})`,
    `INSERT INTO ${table} (id, changes) SELECT 2 * n, 0 FROM generate_series(1, ${scale * ROWS_PER_SCALE}) n`,
  ]),
);

const update = (table: string) => String.raw`\set id 2 * random(1, :rows)
UPDATE ${table} SET changes = changes + 1, c1 = left(md5(c1), 20) WHERE id = :id;`;

const insert = (table: string) => String.raw`\set id 2 * random(1, :rows) - 1
INSERT INTO ${table} (id, changes) VALUES (:id, 1) ON CONFLICT (id) DO UPDATE SET changes = ${table}.changes + 1;`;

function writer(read: string, write: string): Script {
  const text = String.raw`\set rows ${ROWS_PER_SCALE} * :scale
\set first 2 * random(1, :rows - ${ROWS_READ})
\set last :first + ${2 * ROWS_READ - 1}
BEGIN;
SELECT * FROM ${read} WHERE id BETWEEN :first AND :last;
${`${write}\n`.repeat(ROWS_WRITTEN)}COMMIT;`;
  return { weight: 1, writes: true, text };
}

export const SSIBENCH: PgbenchWorkload = {
  name: 'ssibench',
  driver: 'pgbench',
  dataset,
  scripts: TABLES.flatMap((written, at) =>
    [update, insert].map((write) => writer(TABLES.at(at - 1) as string, write(written))),
  ),
  invariants: {},
  tally: `(${TABLES.map((table) => sum('changes', table)).join(' + ')}) / ${ROWS_WRITTEN}.0`,
};
