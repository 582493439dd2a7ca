import { expect, onTestFinished, test } from 'vitest';
import { withServer } from '../../replica-agent/copy/connect.js';
import { inspectServer, releaseFault } from '../../replica-agent/install/inspect.js';
import { startPostgres } from '../support/postgres.js';

test.each([
  [15, 8, 'refused'],
  [16, 4, 'refused'],
  [17, 0, 'refused'],
  [15, 9, 'warned of'],
  [17, 2, 'warned of'],
  [16, 7, 'fine'],
  [18, 0, 'fine'],
])('PostgreSQL %i.%i is %s', (major, minor, expected) => {
  const [refusal, warning] = [
    releaseFault({ major, minor }, 'oldest'),
    releaseFault({ major, minor }, 'advised'),
  ];
  expect(refusal ? 'refused' : warning ? 'warned of' : 'fine').toBe(expected);
});

test('a collation library counts once the database uses it', async () => {
  const server = await startPostgres();
  onTestFinished(() => server.stop());
  const used = async () =>
    (await withServer('source', server.agentAddress, inspectServer)).libraries.filter((each) => each.used);
  expect(await used()).toEqual([]);
  await (await server.connect()).run('CREATE TABLE words (word text COLLATE "de-x-icu")');
  expect(await used()).toEqual([{ library: 'ICU', version: expect.stringMatching(/^\d+\.\d+/), used: true }]);
});
