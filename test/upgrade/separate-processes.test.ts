import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { Command, MAIN } from '../support/command.js';
import { Connections } from '../support/connection.js';
import { startEtcd } from '../support/etcd.js';
import { needs } from '../support/needs.js';
import { freePort } from '../support/ports.js';
import { type Postgres, startPostgresCopies } from '../support/postgres.js';
import { until } from '../support/until.js';
import { buildRelease, needsCommit } from './old-release.js';

const RELEASE = '68653fc';
const NAMES = ['r1', 'r2'];
const env = { ONECOPY_TOKEN: 'token-of-the-upgrade-test' };
const ROWS = "SELECT string_agg(note, ' ' ORDER BY id) FROM notes";

// The tests follow one cluster, in order.
describe.runIf(needsCommit(RELEASE))(`agents and a PostgreSQL log from commit ${RELEASE}`, () => {
  const connections = new Connections();
  const processes: Command[] = [];
  let log: Postgres;
  let servers: Postgres[];
  let [sqlPort, httpPort] = [0, 0];

  function run(main: string, ...args: string[]): Command {
    const command = new Command(process.execPath, [main, ...args], { env });
    processes.push(command);
    return command;
  }

  const replicaFlags = (at: number) => [`--name=${NAMES[at]}`, `--postgres=${servers[at]?.agentUrl}`];
  const stopAll = () => Promise.all(processes.splice(0).map((command) => command.stop('SIGKILL')));
  const connect = (replica: string) =>
    until(async () => {
      const db = await connections.open({
        ...log.address,
        port: sqlPort,
        options: `-c onecopy.replica=${replica}`,
      });
      await db.run('SELECT 1');
      return db;
    });

  /** Returns the agents. */
  async function startAll(main: string): Promise<Command[]> {
    const link = [`--certifier=http://127.0.0.1:${httpPort}`, '--http-port=0'];
    run(main, 'certifier', `--log=${log.url}`, `--http-port=${httpPort}`);
    run(main, 'balancer', `--port=${sqlPort}`, ...link);
    const agents = NAMES.map((_, at) => run(main, 'agent', ...replicaFlags(at), ...link));
    for (const name of NAMES) await connect(name);
    return agents;
  }

  async function expectOnEach(before: string, word: string): Promise<void> {
    for (const name of NAMES) expect(await (await connect(name)).value(ROWS), name).toBe(before);
    for (const name of NAMES) await (await connect(name)).run(`INSERT INTO notes (note) VALUES ('${word}')`);
    const verified = await run(MAIN, 'verify', `--url=http://127.0.0.1:${httpPort}`).exited;
    expect(verified).toMatchObject({ code: 0 });
  }

  beforeAll(async () => {
    const oldMain = await buildRelease(RELEASE);
    [log, ...servers] = (await startPostgresCopies(3, { fsync: 'on' })) as [Postgres, ...Postgres[]];
    [sqlPort, httpPort] = [await freePort(), await freePort()];
    const [, second] = await startAll(oldMain);
    await (await connect('r2')).run(
      'CREATE TABLE notes (id serial PRIMARY KEY, note text)',
      "INSERT INTO notes (note) VALUES ('both')",
    );
    await second?.stop('SIGKILL');
    await (await connect('r1')).run(
      'ALTER TABLE notes ADD seen timestamptz DEFAULT now()',
      "INSERT INTO notes (note) VALUES ('unapplied')",
    );
    await stopAll();
  }, 300_000);
  afterAll(async () => {
    await stopAll();
    await Promise.all([connections.closeAll(), ...[log, ...servers].map((server) => server.stop())]);
  });

  test('open whole, with a replica that has the log still to apply', async () => {
    await startAll(MAIN);
    await expectOnEach('both unapplied', 'upgraded');
  });

  test.runIf(needs('etcd'))(
    'go on as nodes once the log has been moved to etcd',
    async ({ onTestFinished }) => {
      const etcd = await startEtcd();
      onTestFinished(() => etcd.stop());
      await stopAll();
      const moved = `etcd://${etcd.endpoint}`;
      expect(await run(MAIN, 'log', 'move', `--from=${log.url}`, `--to=${moved}`).exited).toMatchObject({
        code: 0,
      });
      const refused = await run(MAIN, 'certifier', `--log=${log.url}`, '--http-port=0').exited;
      expect(refused).toMatchObject({ code: 1, stderr: expect.stringContaining('has been moved') });

      run(MAIN, 'node', ...replicaFlags(0), `--log=${moved}`, `--port=${sqlPort}`, `--http-port=${httpPort}`);
      run(MAIN, 'node', ...replicaFlags(1), `--log=${moved}`, '--port=0', '--http-port=0');
      await expectOnEach('both unapplied upgraded upgraded', 'moved');
    },
  );
});
