import { afterAll, beforeAll, expect, test } from 'vitest';
import { type Postgres, startPostgres } from '../support/postgres.js';

let server: Postgres;
beforeAll(async () => {
  server = await startPostgres();
});
afterAll(() => server.stop());

test('a new server sorts by bytes, knows letters beyond ASCII and keeps UTC', async () => {
  const db = await server.connect();
  const [row] = await db.run(`SELECT 'a' > 'B' AS bytes, upper('é') AS upper,
    current_setting('TimeZone') AS zone, current_setting('server_encoding') AS encoding`);
  expect(row).toEqual({ bytes: true, upper: 'É', zone: 'UTC', encoding: 'UTF8' });
});

test('its socket asks for a password too', async () => {
  const login = server.connect({ host: server.runtime.sockets, password: 'wrong' });
  await expect(login).rejects.toMatchObject({ code: '28P01' });
});

test('it starts again although a busy backend outlived its killed server', async () => {
  const db = await server.connect(server.agentAddress);
  await db.run('CREATE TABLE kept AS SELECT 7 AS n');
  const spinning = db.run(
    "DO $$ BEGIN RAISE NOTICE 'spinning'; FOR i IN 1..2000000000 LOOP END LOOP; END $$",
  );
  const ended = expect(spinning).rejects.toThrow();
  await new Promise((resolve) => db.once('notice', resolve));
  process.kill(server.pid, 'SIGKILL');

  await server.start();

  await ended;
  expect(await (await server.connect()).value('SELECT n FROM kept')).toBe(7);
});
