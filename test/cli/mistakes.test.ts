import { once } from 'node:events';
import { mkdirSync, readdirSync, writeFileSync } from 'node:fs';
import { type AddressInfo, createServer } from 'node:net';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { type CommandOptions, onecopy } from '../support/command.js';
import { tempFolder } from '../support/folders.js';

/** The one line that a command fails with. */
async function complaint(args: readonly string[], options?: CommandOptions): Promise<string> {
  const { code, stdout, stderr } = await onecopy(args, { cwd: tempFolder(), ...options }).exited;
  expect({ code, stdout, stderr }).toEqual({
    code: 1,
    stdout: '',
    stderr: expect.stringMatching(/^onecopy: .*\n$/),
  });
  return stderr;
}

test.each([
  ['up --replcas 2', "unknown option '--replcas' (Did you mean --replicas?)"],
  ['up 3', 'too many arguments'],
  ['stauts', "unknown command 'stauts' (Did you mean status?)"],
  ['up --replicas 0', '--replicas must be a whole number from 1 to 16, not "0"'],
  ['up --certification ssi', '--certification must be one of sgsi, rssi'],
  ['up --pg-bin .', 'holds no "postgres"'],
  ['up --tls-cert missing.pem', '--tls-cert must be a readable file'],
  ['certifier', 'ONECOPY_TOKEN is required'],
  ['agent --name r1', '--postgres or ONECOPY_POSTGRES is required'],
  ['status', 'no cluster is running on'],
  ['verify --url http://127.0.0.1:0', 'ONECOPY_TOKEN is required with --url'],
  ['replica drain', "missing required argument 'name'"],
])('onecopy %s', async (command, message) => {
  expect(await complaint(command.split(' '))).toContain(message);
});

test('a bad variable is named, and so is the file that it came from', async () => {
  const cwd = tempFolder();
  writeFileSync(join(cwd, '.env'), '\uFEFFONECOPY_MAX_WRITESET="lots"\r\nONECOPY_PORT=x\r\n');
  expect(await complaint(['up'], { cwd, env: { ONECOPY_PORT: '"y"\r' } })).toContain('ONECOPY_PORT must be');
  expect(await complaint(['up'], { cwd, env: { ONECOPY_PORT: '"0"\r' } })).toContain(
    'ONECOPY_MAX_WRITESET in .env must be',
  );
});

test.each([
  ['--port', '--http-port'],
  ['--http-port', '--port'],
])('a busy %s', async (busy, free) => {
  const squatter = createServer().listen(0, '127.0.0.1');
  onTestFinished(() => void squatter.close());
  await once(squatter, 'listening');
  const { port } = squatter.address() as AddressInfo;
  expect(await complaint(['up', `${busy}=${port}`, `${free}=0`])).toContain(
    `127.0.0.1:${port}: the port is already in use; choose another with ${busy}`,
  );
});

test('a misspelt variable in .env is pointed out', async () => {
  const cwd = tempFolder();
  writeFileSync(join(cwd, '.env'), 'ONECOPY_PASWORD=x\nONECOPY_PASSWORD=x\n');
  const { stderr } = await onecopy(['status'], { cwd }).exited;
  expect(stderr.match(/ignoring.*/g)).toEqual(['ignoring ONECOPY_PASWORD in .env, which is not a setting']);
});

test('a data folder that cannot be made', async () => {
  const file = join(tempFolder(), 'file');
  writeFileSync(file, '');
  expect(await complaint(['up', '--data', join(file, 'data')])).toContain('cannot write to the data folder');
});

test('a data folder of a newer format is left as it is', async () => {
  const data = tempFolder();
  writeFileSync(join(data, 'onecopy.json'), '{ "format": 2 }');
  expect(await complaint(['up', '--data', data])).toContain('has data format 2');
  expect(readdirSync(data)).toEqual(['onecopy.json']);
});

test('a data folder of another PostgreSQL version', async () => {
  const data = tempFolder();
  writeFileSync(join(data, 'onecopy.json'), '{ "format": 1, "owner": "up" }');
  mkdirSync(join(data, 'replicas/r1'), { recursive: true });
  writeFileSync(join(data, 'replicas/r1/PG_VERSION'), '14\n');
  expect(await complaint(['up', '--data', data])).toContain('was made by PostgreSQL 14');
});

test("somebody else's files are not taken for ours", async () => {
  const data = tempFolder();
  mkdirSync(join(data, 'scratch'));
  expect(await complaint(['up', '--data', data])).toContain('give --data an empty folder');
  expect(readdirSync(data)).toEqual(['scratch']);
});

test.each([
  'up',
  'certifier',
  'agent',
  'balancer',
  'status',
  'verify',
  'replica add',
  'replica drain',
  'replica remove',
])('onecopy %s --help', async (command) => {
  const { code, stdout } = await onecopy([...command.split(' '), '--help']).exited;
  expect(code).toBe(0);
  expect(stdout).toMatch(new RegExp(`^Usage: onecopy ${command} .*ONECOPY_TOKEN`, 's'));
});
