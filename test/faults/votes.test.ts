import { afterAll, beforeAll, expect, test } from 'vitest';
import type { ClusterEvent } from '../../certifier/admin.js';
import { type Cluster, startCluster } from '../support/cluster.js';
import { until } from '../support/until.js';
import { tamper } from './damage.js';
import { RECOVERY_TIMEOUT_MS } from './deployment.js';

let cluster: Cluster;

beforeAll(async () => {
  cluster = await startCluster();
  await cluster.run(
    `SET onecopy.commit = 'applied'`,
    'CREATE TABLE notes (id int PRIMARY KEY, note text, seen int)',
    `INSERT INTO notes VALUES (1, 'right', 0), (2, 'right', 0)`,
  );
});
afterAll(() => cluster?.stop());

const events = async () => (await cluster.http<{ events: ClusterEvent[] }>('GET', '/v1/events')).body.events;

test.each([
  ['the origin of the next update', 'r1', 1],
  ['another replica', 'r3', 2],
])('a row that is damaged on %s does not spread, and that replica is rebuilt', async (_where, odd, id) => {
  await tamper(await cluster.direct(odd), 'notes', `UPDATE notes SET note = 'wrong' WHERE id = ${id}`);
  // The origin may end the connection before it has answered.
  await (await cluster.connect('r1')).run(`UPDATE notes SET seen = 1 WHERE id = ${id}`).catch(() => {});
  await until(async () => {
    const [latest] = await events();
    return latest?.kind === 'rebuild-finished' && latest.replicas.includes(odd);
  }, RECOVERY_TIMEOUT_MS);

  expect((await events()).find(({ kind }) => kind === 'vote')?.message).toContain(
    `(id)=(${id}) of public.notes`,
  );
  expect(await cluster.run(`SELECT note, seen FROM notes WHERE id = ${id}`)).toEqual([
    { note: 'right', seen: 1 },
  ]);
  await cluster.untilServing();
  await cluster.expectConverged();
});

test('without a key, an update reaches the row that a unique value tells, and the loss of any other is reported', async () => {
  await cluster.run(
    `SET onecopy.commit = 'applied'`,
    'CREATE TABLE tags (name text UNIQUE, note text, seen int)',
    `INSERT INTO tags VALUES ('a', 'right', 0), ('b', 'right', 0), (NULL, 'right', 0)`,
  );
  await tamper(
    await cluster.direct('r1'),
    'tags',
    `UPDATE tags SET note = 'wrong' WHERE name IS DISTINCT FROM 'b'`,
  );
  await (await cluster.connect('r1')).run('UPDATE tags SET seen = 1').catch(() => {});
  const vote = await until(async () =>
    (await events()).find(({ message }) => message.includes('of public.tags than')),
  );

  expect(vote.message).toContain('change to 1 of its rows is lost');
  expect(await (await cluster.connect('r2')).run('TABLE tags ORDER BY name')).toEqual([
    { name: 'a', note: 'right', seen: 1 },
    { name: 'b', note: 'right', seen: 1 },
    { name: null, note: 'right', seen: 0 },
  ]);
});
