import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { Backend } from '../../shared/wire/backend.js';
import { FieldReader, type Frame, HEADER_BYTES } from '../../shared/wire/frames.js';
import { TERMINATE } from '../../shared/wire/frontend.js';
import { type Cluster, startCluster } from '../support/cluster.js';
import { type Postgres, startPostgres } from '../support/postgres.js';
import { FIXTURE, SCRIPTS, type Step } from './protocol-scripts.js';
import { query, showReply } from './support/messages.js';
import { type Credentials, WireClient } from './support/wire-client.js';

/** All of a reply but what may differ between servers: object ids of tables, and the wording of errors. */
function show(frame: Frame): string {
  if (frame[0] === Backend.ErrorResponse || frame[0] === Backend.NoticeResponse) return showReply(frame);
  if (frame[0] !== Backend.RowDescription)
    return `${showReply(frame)} ${frame.toString('hex', HEADER_BYTES)}`;
  const reader = new FieldReader(frame);
  return reader.list(() => [reader.string(), reader.bytes(18).toString('hex', 4)]).join(' ');
}

/** The protocol lets a server report a parameter at any point before its next ReadyForQuery. */
function withParametersLast(frames: readonly Frame[]): Frame[] {
  const parameters: Frame[] = [];
  return frames.flatMap((frame) => {
    if (frame[0] === Backend.ReadyForQuery) return [...parameters.splice(0), frame];
    if (frame[0] !== Backend.ParameterStatus) return [frame];
    parameters.push(frame);
    return [];
  });
}

async function play(server: Credentials, steps: readonly Step[]): Promise<string[]> {
  const client = await WireClient.logIn(server);
  expect((await client.ask(FIXTURE)).slice(-2)).toEqual(['INSERT 0 3', 'ready I']);
  const start = client.frames.length;
  for (const step of steps) {
    if (typeof step === 'string') await client.read(step);
    else client.send(step);
  }
  client.send(query('TABLE t ORDER BY id'), TERMINATE);
  await client.read('closed');
  return withParametersLast(client.frames.slice(start)).map(show);
}

let postgres: Postgres;
beforeAll(async () => {
  postgres = await startPostgres();
});
afterAll(() => postgres?.stop());

// Under round robin nearly every request of a script runs on another replica than the one before.
describe.each(['least-busy', 'round-robin'])('under %s the cluster replies as one server does', (routing) => {
  let cluster: Cluster;
  beforeAll(async () => {
    cluster = await startCluster({ replicas: 2, flags: [`--routing=${routing}`] });
  });
  afterAll(() => cluster?.stop());

  it.each(Object.entries(SCRIPTS))('%s', async (_, steps) => {
    const expected = await play(postgres.address, steps);
    expect(await play(cluster.address, steps)).toEqual(expected);
  });

  it('and its replicas end up alike', () => cluster.expectConverged());
});
