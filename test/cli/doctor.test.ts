import { afterAll, beforeAll, expect, test } from 'vitest';
import { refuseToChangePasswords } from '../../replica-agent/copy/neighbours.js';
import { onecopy } from '../support/command.js';
import { type Postgres, startPostgres } from '../support/postgres.js';

let server: Postgres;
let other: Postgres;
beforeAll(async () => {
  [server, other] = await Promise.all([
    startPostgres({ max_prepared_transactions: '2' }),
    startPostgres({ password_encryption: 'md5' }),
  ]);
});
afterAll(() => Promise.all([server?.stop(), other?.stop()]));

const doctor = (...flags: string[]) => onecopy(['doctor', ...flags]).exited;

test('a new server has nothing in the way', async () => {
  expect(await doctor(`--postgres=${server.agentUrl}`)).toMatchObject({
    code: 0,
    stdout: 'nothing stands in the way\n',
  });
});

test('all that is in the way is listed at once, and nothing is changed', async () => {
  const db = await server.connect();
  await db.run(
    `SET password_encryption = md5; CREATE ROLE "Old App" LOGIN PASSWORD 'secret'; CREATE UNLOGGED TABLE cache (n int);
     CREATE TYPE shade AS ENUM ('dark'); CREATE TABLE paints (shade shade) PARTITION BY HASH (shade);
     CREATE EXTENSION citext; UPDATE pg_extension SET extname = 'rare' WHERE extname = 'citext'`,
    'CREATE DATABASE billing',
    "BEGIN; PREPARE TRANSACTION 'half done'",
  );
  const written = () => db.value('SELECT pg_snapshot_xmax(pg_current_snapshot())::text');
  const before = await written();
  const { code, stdout } = await doctor(
    `--postgres=${server.agentUrl}`,
    `--with=${other.agentUrl},postgres://x:secret@127.0.0.1:1/x`,
  );
  const there = `stop: on 127.0.0.1:${other.address.port},`;
  expect(stdout.trim().split('\n')).toEqual(
    [
      /^stop: .*MD5.*"Old App"/,
      /^stop: .*prepared.*half done/,
      /^stop: .*enum.*public.paints/,
      `${there} password_encryption is md5`,
      `${there} these extensions are not installed: rare`,
      /^stop: on 127.0.0.1:1, cannot connect/,
      /^note: .*unlogged.*public.cache/,
      /^note: .*connected.*postgres/,
      /^note: .*--adopt.*billing/,
    ].map((line) => expect.stringMatching(line)),
  );
  expect([code, await written()]).toEqual([2, before]);
});

test('a role that is no superuser is told so', async () => {
  await (await server.connect()).run("CREATE ROLE plain LOGIN PASSWORD 'secret'");
  const { code, stdout } = await doctor(
    `--postgres=${server.url.replace(/\/\/.*@/, '//plain:secret@')}`,
    '--json',
  );
  expect([code, JSON.parse(stdout).findings]).toEqual([
    2,
    [{ level: 'stop', message: expect.stringContaining('not a superuser') }],
  ]);
});

test("a copy is refused that would change the password of a role which the target's other databases use", async () => {
  const [source, target] = [
    await server.connect(server.agentAddress),
    await other.connect(other.agentAddress),
  ];
  const roles = (password: string) =>
    `CREATE ROLE shop LOGIN PASSWORD '${password}'; CREATE ROLE idle LOGIN PASSWORD '${password}'`;
  await Promise.all([source.run(roles('new')), target.run(roles('old'))]);
  await refuseToChangePasswords(source, target, 'postgres');
  await target.run('CREATE ROLE owners ROLE shop', 'CREATE DATABASE wiki OWNER owners');
  await expect(refuseToChangePasswords(source, target, 'postgres')).rejects.toThrow(
    /use: shop \(in wiki\); .*--change-passwords/,
  );
});
