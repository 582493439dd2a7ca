import { afterAll, beforeAll, expect, test } from 'vitest';
import { withServer } from '../../replica-agent/copy/connect.js';
import { readGlobals, writeRoles } from '../../replica-agent/copy/globals.js';
import { type Postgres, startPostgres } from '../support/postgres.js';

let source: Postgres;
let target: Postgres;

beforeAll(async () => {
  [source, target] = await Promise.all([startPostgres(), startPostgres()]);
});
afterAll(() => Promise.all([source?.stop(), target?.stop()]));

const globalsOf = (server: Postgres) => withServer('source', server.agentAddress, readGlobals);

async function copyRoles(): Promise<void> {
  const globals = await globalsOf(source);
  await withServer('target', target.agentAddress, (client) =>
    writeRoles(client, globals, target.agentAddress.password),
  );
}

test('roles arrive with verifiers and memberships, over whatever an earlier copy left', async () => {
  const db = await source.connect();
  await db.run('CREATE ROLE boss CREATEROLE', 'CREATE ROLE former IN ROLE pg_monitor', 'SET ROLE boss');
  await db.run('CREATE ROLE team', `CREATE ROLE ann LOGIN PASSWORD 'secret' IN ROLE team`, 'RESET ROLE');
  await copyRoles();
  await db.run('REVOKE pg_monitor FROM former', `ALTER ROLE ann NOINHERIT VALID UNTIL '2999-01-01'`);
  await copyRoles();

  const [expected, actual] = await Promise.all([globalsOf(source), globalsOf(target)]);
  expect(new Set(actual.roles)).toEqual(new Set(expected.roles));
  const grants = ({ memberships }: typeof actual) =>
    memberships.map(({ role, member, admin }) => [role, member, admin]);
  expect(grants(actual)).toEqual(grants(expected));
  if (source.major >= 16) expect(actual.memberships).toEqual(expected.memberships);
});

test('the role that makes the copy is not locked out of the target', async () => {
  await (await target.connect()).run(`ALTER ROLE onecopy PASSWORD 'its own'`);
  const address = { ...target.agentAddress, password: 'its own' };
  const globals = await globalsOf(source);
  await withServer('target', address, (client) => writeRoles(client, globals, address.password));
  expect(await (await target.connect(address)).value('SHOW is_superuser')).toBe('on');
});
