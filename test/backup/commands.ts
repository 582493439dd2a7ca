import { expect, onTestFinished } from 'vitest';
import { Cluster } from '../support/cluster.js';
import { type CommandOptions, onecopy } from '../support/command.js';
import type { Connection } from '../support/connection.js';
import { tempFolder } from '../support/folders.js';

export async function succeeds(args: readonly string[], options?: CommandOptions): Promise<string> {
  const { code, stdout, stderr } = await onecopy(args, options).exited;
  expect({ code, stderr }).toEqual({ code: 0, stderr: '' });
  return stdout;
}

export async function fails(args: readonly string[]): Promise<string> {
  const { code, stderr } = await onecopy(args).exited;
  expect(code).toBe(1);
  return stderr;
}

/** Restores to a new data folder, and runs it until the test ends. */
export async function restored(from: string, flags: readonly string[], replicas = 1): Promise<Cluster> {
  const cluster = new Cluster(tempFolder(), { replicas });
  await succeeds(['restore', `--from=${from}`, `--data=${cluster.data}`, `--replicas=${replicas}`, ...flags]);
  onTestFinished(() => cluster.stop());
  await cluster.start();
  return cluster;
}

/** It would refuse our own DDL. */
const GUARD = [
  `CREATE FUNCTION guard() RETURNS event_trigger LANGUAGE plpgsql AS $$
   BEGIN IF tg_tag IN ('DROP SCHEMA', 'DROP TRIGGER') THEN RAISE 'no drops in production'; END IF; END $$`,
  'CREATE EVENT TRIGGER guard ON ddl_command_end EXECUTE FUNCTION guard()',
  'ALTER EVENT TRIGGER guard ENABLE ALWAYS',
];

export const SHOP = [
  ...GUARD,
  "CREATE TYPE mood AS ENUM ('glad', 'sad')",
  "CREATE TABLE customers (id serial PRIMARY KEY, mood mood DEFAULT 'glad', photo oid)",
  'CREATE TABLE ticks (id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY, writer int, n int)',
  "CREATE VIEW glad AS SELECT id, lo_get(photo), currval('customers_id_seq') FROM customers WHERE false",
  "INSERT INTO customers (photo) SELECT lo_from_bytea(0, 'face') FROM generate_series(1, 3)",
];

/** Each writer counts up in `ticks`, a row with each commit. */
export class Ticking {
  readonly acknowledged: number[];
  readonly #loops: Promise<void>[];
  #running = true;

  constructor(writers: readonly Connection[]) {
    this.acknowledged = writers.map(() => 0);
    this.#loops = writers.map(async (connection, writer) => {
      for (let n = 1; this.#running; n += 1) {
        await connection.run(`INSERT INTO ticks (writer, n) VALUES (${writer}, ${n})`);
        this.acknowledged[writer] = n;
      }
    });
  }

  get total(): number {
    return this.acknowledged.reduce((sum, count) => sum + count, 0);
  }

  async stop(): Promise<void> {
    this.#running = false;
    await Promise.all(this.#loops);
  }
}

/** Each writer's rows are there without a hole, from what it had been told `before` a moment to one past what it had `after`. */
export async function expectTicks(db: Connection, before: readonly number[], after: readonly number[]) {
  const rows = await db.run<{ count: number; max: number }>(
    'SELECT count(*)::int, max(n) FROM ticks GROUP BY writer ORDER BY writer',
  );
  expect(rows.length).toBe(before.length);
  for (const [writer, { count, max }] of rows.entries()) {
    expect(count).toBe(max);
    expect(count).toBeGreaterThanOrEqual(before[writer] as number);
    expect(count).toBeLessThanOrEqual((after[writer] as number) + 1);
  }
}
