import { Connection } from '../../test/support/connection.js';
import { query } from '../drivers/sql.js';
import { copyFaults } from '../measure/checks.js';
import type { Recorder } from '../measure/recorder.js';
import { takeTurns } from '../measure/turns.js';
import { interrupted, Scope } from '../process/scope.js';
import { type Cell, median, nameOf } from '../results.js';
import { systemsIn } from '../systems/catalog.js';
import type { System } from '../systems/system.js';
import { audit } from '../workloads/audit.js';

export const TABLE_COUNTS = [100, 1000] as const;
export const SCHEMA_SYSTEMS = ['up', 'postgres'] as const;

const TABLES_PER_COMMAND = 250;
const COLUMNS = '(id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY, note text NOT NULL)';
const USED_TABLES = ['plain', 'audited', 'audit_log'];
/** Every database has at least these, to which columns are added in turn. */
const ALTERED_TABLES = TABLE_COUNTS[0] - USED_TABLES.length;
const MIN_SAMPLES = 5;
const WARM_UP_SECONDS = 3;

interface Operation {
  /** With its parameters. `count` tells how many have gone before. */
  statement(count: number): readonly [sql: string, values?: string[]];
  /** A round ends early with this many. */
  readonly maxSamples: number;
  /** A query for how many have left their mark. */
  readonly tally: string;
}

const insertInto = (table: string, counted: string): Operation => ({
  statement: (count) => [`INSERT INTO ${table} (note) VALUES ($1)`, [`note ${count}`]],
  maxSamples: 2000,
  tally: `SELECT count(*) FROM ${counted}`,
});

export const OPERATIONS = {
  'plain insert': insertInto('plain', 'plain'),
  'audited insert': insertInto('audited', 'audit_log'),
  'ALTER TABLE': {
    statement: (count) => [`ALTER TABLE spare_0.table_${count % ALTERED_TABLES} ADD added_${count} int`],
    maxSamples: 20,
    tally: "SELECT count(*) FROM pg_attribute WHERE attname ~ '^added_'",
  },
} satisfies Record<string, Operation>;

interface Player {
  readonly cell: Cell;
  readonly system: System;
  readonly client: Connection;
  readonly operation: Operation;
  done: number;
}

/** One client's latency in a small schema and a large one. Each has a cluster of its own, so that they can take turns. */
export function schema(recorder: Recorder): Promise<void> {
  const { options } = recorder;
  return Scope.run(async (scope) => {
    const stages = TABLE_COUNTS.flatMap((tables) =>
      SCHEMA_SYSTEMS.map((name) => stage(recorder, scope, name, tables)),
    );
    // All must have ended before the scope closes, even if one was interrupted.
    await Promise.allSettled(stages);
    const players = (await Promise.all(stages)).flat();
    for (const player of players)
      await recorder.attempt([player.cell], () => sample(player, Math.min(WARM_UP_SECONDS, options.warmUp)));

    await takeTurns(recorder, players, async (player, { isLast }) => {
      const { cell, system, operation } = player;
      const work = () => sample(player, options.seconds / Object.keys(OPERATIONS).length);
      const latencies = await (system.profile?.(nameOf(cell), work) ?? work());
      for (const node of isLast ? system.nodes : []) {
        const stored = Number(await query(node, operation.tally));
        if (stored !== player.done) cell.faults.push(`${player.done} committed, but a copy has ${stored}`);
      }
      if (isLast) cell.faults.push(...(await copyFaults(system, USED_TABLES)));
      return { p50Ms: median(latencies), samples: latencies.length };
    });
  });
}

/** No players if it fails. */
async function stage(
  recorder: Recorder,
  scope: Scope,
  name: (typeof SCHEMA_SYSTEMS)[number],
  tables: number,
): Promise<Player[]> {
  const parts = Object.entries(OPERATIONS).map(([title, operation]) => ({
    cell: recorder.cell(`${name} ${tables}`, title),
    operation,
  }));
  let players: Player[] = [];
  await recorder.attempt(
    parts.map(({ cell }) => cell),
    async () => {
      const system = await systemsIn(scope, recorder.options)[name]();
      await query(system.entries[0], ...schemaOf(tables));
      await system.settle?.();
      const client = await Connection.open(system.entries[0]);
      scope.defer(() => client.end());
      players = parts.map((part) => ({ ...part, system, client, done: 0 }));
    },
  );
  return players;
}

function schemaOf(tables: number): string[] {
  const statements = [
    `CREATE TABLE plain ${COLUMNS}`,
    `CREATE TABLE audited ${COLUMNS}`,
    ...audit('audited', 'audit_log'),
  ];
  const spares = tables - USED_TABLES.length;
  // CREATE SCHEMA makes many tables with one command, and what is under test may be the cost of each command.
  for (let made = 0; made < spares; made += TABLES_PER_COMMAND) {
    const elements = Array.from(
      { length: Math.min(TABLES_PER_COMMAND, spares - made) },
      (_, at) => `CREATE TABLE table_${at} (id int PRIMARY KEY, name text NOT NULL, amount int)`,
    );
    statements.push(`CREATE SCHEMA spare_${made} ${elements.join(' ')}`);
  }
  return statements;
}

/** Latencies in milliseconds. It then waits for the other copies, whose work would slow the next player. */
async function sample(player: Player, seconds: number): Promise<number[]> {
  const { system, client, operation } = player;
  const latencies: number[] = [];
  const endMs = performance.now() + seconds * 1000;
  while (latencies.length < (performance.now() < endMs ? operation.maxSamples : MIN_SAMPLES)) {
    interrupted.throwIfAborted();
    const [sql, values] = operation.statement(player.done);
    const startMs = performance.now();
    await client.query(sql, values);
    latencies.push(performance.now() - startMs);
    player.done += 1;
  }
  await system.settle?.();
  return latencies;
}
