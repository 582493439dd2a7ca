// Shows write skew being refused across two replicas, on the running cluster or on a throwaway one.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';
import { styleText } from 'node:util';
import pg from 'pg';
import { resolveSettings } from '../dist/cli/config/command.js';
import { readEnvironment } from '../dist/cli/config/environment.js';
import { data } from '../dist/cli/config/settings.js';
import { ApiClient } from '../dist/cli/operate/api-client.js';
import { readAddress } from '../dist/cli/process/address-file.js';

const MAIN = fileURLToPath(new URL('../dist/cli/main.js', import.meta.url));
const ON_CALL = 'SELECT name FROM doctors WHERE on_call ORDER BY name';
const SCHEMA = `onecopy_demo_${process.pid}`;

const paint = (style, text) => (process.stdout.hasColors?.() ? styleText(style, text) : text);
const say = (text) => console.log(`\n${paint('bold', text)}`);

/** Undefined unless a cluster without TLS runs on the folder, with two replicas in service. */
async function findCluster(folder) {
  try {
    const { sqlUrl, certificate } = readAddress(folder);
    const { replicas } = await new ApiClient({ data: folder }).status();
    const names = replicas.filter(({ state }) => state === 'serving').map(({ name }) => name);
    return sqlUrl && !certificate && names.length >= 2 ? { sqlUrl, names } : undefined;
  } catch {
    return undefined;
  }
}

async function withCluster(use) {
  const running = await findCluster(resolveSettings({ data }, {}, readEnvironment()).data);
  if (running) {
    console.log('Using the running cluster.');
    return use(running);
  }
  console.log('Starting a throwaway cluster of two PostgreSQL servers...');
  const folder = mkdtempSync(join(tmpdir(), 'onecopy-demo-'));
  const flags = ['--data', folder, '--replicas=2', '--port=0', '--http-port=0'];
  const env = { PATH: process.env.PATH, ONECOPY_PG_BIN: process.env.ONECOPY_PG_BIN };
  const up = spawn(process.execPath, [MAIN, 'up', ...flags], {
    cwd: folder,
    env,
    stdio: ['ignore', 'pipe', 'inherit'],
  });
  const exited = once(up, 'exit');
  // A Ctrl-C also stops the cluster, which ends the demo through the cleanup below.
  process.on('SIGINT', () => {});
  try {
    for await (const line of createInterface(up.stdout)) if (line.startsWith('dashboard')) break;
    const started = await findCluster(folder);
    if (!started) throw new Error('the cluster did not start');
    await use(started);
  } finally {
    up.kill();
    await exited;
    rmSync(folder, { recursive: true });
  }
}

async function connect(sqlUrl, who, replica, colour) {
  const options = `-c onecopy.replica=${replica} -c search_path=${SCHEMA}`;
  const client = new pg.Client({ connectionString: sqlUrl, options });
  await client.on('error', () => {}).connect();
  const prompt = paint(colour, `${who}@${replica}>`.padEnd(10));
  async function show(sql) {
    const outcome = await client.query(sql).catch((error) => error);
    const failed = outcome instanceof Error;
    const names = outcome.rows?.map(({ name }) => name).join(', ');
    const result = failed ? paint('red', `ERROR ${outcome.code}`) : paint('green', names || 'ok');
    console.log(`  ${prompt} ${sql.padEnd(56)} ${result}`);
    if (failed)
      console.log(
        paint(
          'red',
          [outcome.message, outcome.detail ?? ''].map((line) => `  ${' '.repeat(11)}${line}`).join('\n'),
        ),
      );
    return outcome;
  }
  return { client, show };
}

async function writeSkew(alice, bob) {
  say('The rule: at least one doctor stays on call. Each checks that the other is, on a different replica.');
  for (const doctor of [alice, bob]) {
    await doctor.show('BEGIN');
    await doctor.show(ON_CALL);
  }
  say('So each signs off. They change different rows on different servers, and no lock can stop them.');
  await alice.show("UPDATE doctors SET on_call = false WHERE name = 'alice'");
  await bob.show("UPDATE doctors SET on_call = false WHERE name = 'bob'");
  say("Both commit. The certifier sees that Alice's write changed what Bob had read.");
  await alice.show('COMMIT');
  const { code } = await bob.show('COMMIT');
  say('Both replicas agree on who is on call.');
  const left = [await alice.show(ON_CALL), await bob.show(ON_CALL)];
  if (code !== '40001' || !left.every(({ rows }) => rows?.length === 1))
    throw new Error('write skew was not refused');
  say('Write skew was refused. Under snapshot isolation both would have committed, leaving nobody on call.');
}

await withCluster(async ({ sqlUrl, names }) => {
  const alice = await connect(sqlUrl, 'alice', names[0], 'cyan');
  const bob = await connect(sqlUrl, 'bob', names[1], 'magenta');
  await alice.client.query(`CREATE SCHEMA ${SCHEMA};
    CREATE TABLE doctors (name text PRIMARY KEY, on_call boolean NOT NULL);
    INSERT INTO doctors VALUES ('alice', true), ('bob', true)`);
  try {
    await writeSkew(alice, bob);
  } finally {
    await bob.client.end();
    await alice.client.query(`DROP SCHEMA ${SCHEMA} CASCADE`).finally(() => alice.client.end());
  }
}).catch((error) => {
  console.error(`The demo failed: ${error.message}`);
  process.exitCode = 1;
});
