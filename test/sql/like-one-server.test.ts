import type pg from 'pg';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { type Cluster, startCluster } from '../support/cluster.js';
import type { Connection } from '../support/connection.js';
import { startPostgres } from '../support/postgres.js';
import { HARD_TO_REPEAT, LEFT_FOR_COMMIT } from './replay-scripts.js';
import { HIDDEN_WORK, SCHEMA_CHANGES, VALUES } from './scripts.js';

let cluster: Cluster;
let single: Awaited<ReturnType<typeof startPostgres>>;
beforeAll(async () => {
  // A rebuild would hide that a replica had left service.
  [cluster, single] = await Promise.all([startCluster({ flags: ['--rebuild=off'] }), startPostgres()]);
});
afterAll(() => Promise.all([cluster?.stop(), single?.stop()]));

const AS_TEXT = { getTypeParser: () => (text: string) => text };

async function transcript(script: string, connect: (turn: number) => Promise<Connection>) {
  const replies: unknown[] = [];
  let turn = 0;
  let db = await connect(turn);
  await db.run('DROP SCHEMA IF EXISTS s CASCADE; CREATE SCHEMA s; SET search_path = s');
  for (const line of script.split(/;\n/).map((statement) => statement.trim())) {
    const text = line.replace(/^!/, '');
    if (text === 'ELSEWHERE') {
      await db.end();
      db = await connect(++turn);
      await db.run('SET search_path = s');
      continue;
    }
    const reply = await db.query({ text, types: AS_TEXT, rowMode: 'array' }).then(
      (results) => [results].flat().map(({ command, rowCount, rows }) => ({ command, rowCount, rows })),
      ({ code, message, position }: pg.DatabaseError) => ({ code, message, position }),
    );
    expect(reply, text).toEqual(
      text === line ? expect.any(Array) : expect.objectContaining({ code: expect.any(String) }),
    );
    replies.push({ text, reply });
  }
  await db.end();
  return replies;
}

describe.each([
  ['reads and writes that the text hides', HIDDEN_WORK],
  ['values', VALUES],
  ['schema changes', SCHEMA_CHANGES],
  ['what is hard to repeat', HARD_TO_REPEAT],
  ['what is left for COMMIT', LEFT_FOR_COMMIT],
])('%s', (_, scripts) => {
  test.each(Object.entries(scripts))('%s', async (_name, script) => {
    const [expected, actual] = await Promise.all([
      transcript(script, () => single.connect()),
      transcript(script, (turn) => cluster.connect(`r${(turn % 3) + 1}`)),
    ]);
    expect(actual).toEqual(expected);
    await cluster.expectConverged();
  });
});
