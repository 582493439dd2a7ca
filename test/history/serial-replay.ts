import { isDeepStrictEqual } from 'node:util';
import type { Connection } from '../support/connection.js';
import type { Anomaly } from './history.js';
import type { Random } from './random.js';
import type { Workload } from './workload.js';

const ROWS = 6;
const TABLES = (kind: string) => `
  CREATE ${kind} TABLE cells (id int PRIMARY KEY, tag int UNIQUE, n int NOT NULL, sum int NOT NULL);
  CREATE ${kind} TABLE marks (id int);
  INSERT INTO cells SELECT g, g, g, 0 FROM generate_series(1, ${ROWS}) g`;

/** Conditions that the certifier sees exactly, and ones that it does not. */
function condition(random: Random): string {
  const [id, n] = [1 + random.below(ROWS), random.below(ROWS)];
  return random.pick([
    `id = ${id}`,
    `id = ${id}`,
    `tag = ${id}`,
    `id IN (${id}, ${n})`,
    `n = ${n}`,
    `id = ${id} AND n > ${n}`,
    `id = ${id} AND n % 2 = 0`,
    `id >= ${id} AND n % 3 = 1`,
  ]);
}

function statement(random: Random): string {
  const [id, n, where] = [1 + random.below(ROWS), random.below(ROWS), condition(random)];
  const lock = random.pick(['UPDATE', 'SHARE', 'NO KEY UPDATE']);
  return random.pick([
    `SELECT n, sum FROM cells WHERE ${where}`,
    `SELECT n, sum FROM cells WHERE ${where} FOR ${lock}`,
    `SELECT id, sum FROM cells WHERE ${where} ORDER BY n, id LIMIT 2 FOR ${lock}`,
    `SELECT a.sum, b.sum AS other FROM cells a JOIN cells b ON b.id = a.n WHERE a.id = ${id} FOR UPDATE OF a`,
    `UPDATE cells SET sum = (sum * 3 + n) % 1000 WHERE ${where} RETURNING sum`,
    `UPDATE cells SET sum = (sum + 1) % 1000 WHERE ${where}`,
    `UPDATE cells SET n = (n + 1) % ${ROWS} WHERE ${where} RETURNING id, n`,
    `UPDATE cells SET sum = (SELECT coalesce(max(sum), 0) + 1 FROM cells WHERE id = ${n}) WHERE id = ${id} RETURNING sum`,
    `DELETE FROM cells WHERE id = ${id} AND n = ${n} RETURNING sum`,
    `WITH gone AS (DELETE FROM cells WHERE id = ${id} RETURNING *) INSERT INTO cells SELECT * FROM gone RETURNING sum`,
    `INSERT INTO cells VALUES (${id}, ${id}, ${n}, 0) ON CONFLICT DO NOTHING RETURNING id`,
    `INSERT INTO cells VALUES (${id}, ${id}, ${n}, 0) ON CONFLICT (id) DO UPDATE SET sum = cells.sum + 1 WHERE cells.n > ${n} RETURNING sum`,
    `INSERT INTO cells VALUES (${id}, ${id}, ${n}, 0) RETURNING id`,
  ]);
}

/** Runs it behind a savepoint, and returns all that the client learns. */
async function attempt(db: Connection, sql: string, undo: boolean): Promise<unknown> {
  const guarded = undo || (sql.startsWith('INSERT') && !sql.includes('CONFLICT'));
  if (guarded) await db.query('SAVEPOINT s');
  try {
    const { rowCount, rows } = await db.query(sql);
    if (undo) await db.query('ROLLBACK TO s');
    const texts = rows.map((row) => JSON.stringify(row));
    return [rowCount, sql.includes('ORDER BY') ? texts : texts.sort()];
  } catch (error) {
    if (!guarded || (error as { code?: string }).code !== '23505') throw error;
    await db.query('ROLLBACK TO s');
    return '23505';
  }
}

interface Committed {
  readonly version: number;
  readonly steps: readonly { sql: string; undo: boolean; result: unknown }[];
}

/**
 * Statements that lock, wait and look past their snapshots, on a few rows. The oracle is PostgreSQL: it runs the
 * committed transactions again one at a time, in the order of their versions, and must give each the same replies.
 */
export class SerialReplay implements Workload {
  readonly #committed: Committed[] = [];

  async setUp(db: Connection): Promise<void> {
    await db.run(TABLES(''));
  }

  async transact(db: Connection, random: Random): Promise<void> {
    const steps = [];
    await db.query('BEGIN');
    for (let left = 1 + random.below(3); left > 0; left -= 1) {
      const [sql, undo] = [statement(random), random.below(12) === 0];
      steps.push({ sql, undo, result: await attempt(db, sql, undo) });
    }
    // So that it has a version of its own.
    await db.run('INSERT INTO marks VALUES (0)', 'COMMIT');
    this.#committed.push({ version: Number(await db.value('SHOW onecopy.version')), steps });
  }

  async check(db: Connection): Promise<Anomaly[]> {
    // These hide the real tables.
    await db.run(TABLES('TEMP'), 'BEGIN');
    for (const { version, steps } of this.#committed.toSorted((a, b) => a.version - b.version)) {
      for (const { sql, undo, result } of steps) {
        const serial = await attempt(db, sql, undo);
        if (isDeepStrictEqual(serial, result)) continue;
        const detail = `version ${version}: ${sql} gave ${JSON.stringify(result)}, and alone ${JSON.stringify(serial)}`;
        return [{ kind: 'not serial', detail: `${detail}, in ${JSON.stringify(steps)}` }];
      }
    }
    return [];
  }
}
