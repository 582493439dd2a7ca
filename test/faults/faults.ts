import { setTimeout as sleep } from 'node:timers/promises';
import type { Random } from '../history/random.js';
import type { Postgres } from '../support/postgres.js';
import { until } from '../support/until.js';
import type { Deployment } from './deployment.js';
import type { LinkProxy } from './proxy.js';
import type { Service } from './service.js';

/** Undoes a fault. */
type Heal = () => void | Promise<void>;

export interface Fault {
  readonly name: string;
  /** Two faults run together only when they strike different parts. */
  readonly part: 'certifier' | 'log' | 'agent' | 'server' | 'balancer' | 'link';
  inject(cluster: Deployment, random: Random): Promise<Heal>;
}

async function kill(service: Service): Promise<Heal> {
  await service.kill();
  return () => service.start();
}

async function pause(service: Service): Promise<Heal> {
  service.pause();
  return () => service.resume();
}

async function crash(server: Postgres): Promise<Heal> {
  await server.kill();
  return () => server.start();
}

/** Stops the server and each of its processes. */
export async function freeze(server: Postgres): Promise<Heal> {
  const db = await server.connect();
  const others = await db.run('SELECT pid FROM pg_stat_activity WHERE pid <> pg_backend_pid()');
  await db.end();
  const signalAll = (signal: NodeJS.Signals): void => {
    for (const pid of [server.pid, ...others.map((row) => row.pid)]) {
      try {
        process.kill(pid, signal);
      } catch {
        // A backend that has ended since.
      }
    }
  };
  signalAll('SIGSTOP');
  return () => signalAll('SIGCONT');
}

const MISHAPS: Readonly<Record<string, (proxy: LinkProxy) => void>> = {
  cut: (proxy) => proxy.cut(),
  stall: (proxy) => proxy.stall(),
  // Requests arrive and take effect, but their answers do not.
  'lose the answers on': (proxy) => proxy.down.hold(),
  delay: (proxy) => proxy.delay(100),
};

const LINKS: Readonly<
  Record<string, (cluster: Deployment, random: Random) => Promise<readonly LinkProxy[]>>
> = {
  'an agent and the certifiers': async (cluster, random) => random.pick(cluster.replicas).toCertifiers,
  'a balancer and the certifiers': async (cluster, random) => random.pick(cluster.balancers).toCertifiers,
  'the balancers and an agent': async (cluster, random) => [random.pick(cluster.replicas).fromBalancers],
  'the leader and its log': async (cluster) => [(await cluster.leader()).toLog],
};

export const LINK_FAULTS = Object.entries(LINKS).flatMap(([ends, choose]) =>
  Object.entries(MISHAPS).map(
    ([verb, mishap]): Fault => ({
      name: `${verb} the link between ${ends}`,
      part: 'link',
      async inject(cluster, random) {
        const proxies = await choose(cluster, random);
        proxies.forEach(mishap);
        const reset = verb !== 'delay' && random.below(2) === 0;
        return () => {
          // What was held back either arrives late or never.
          if (reset) for (const proxy of proxies) proxy.cut();
          for (const proxy of proxies) proxy.heal();
        };
      },
    }),
  ),
);

const fault = (name: string, part: Fault['part'], inject: Fault['inject']): Fault => ({ name, part, inject });

export const KILL_A_BALANCER = fault('kill a balancer', 'balancer', (cluster, random) =>
  kill(random.pick(cluster.balancers).service),
);

export const PROCESS_FAULTS: readonly Fault[] = [
  fault('kill the leader', 'certifier', async (cluster) => kill((await cluster.leader()).service)),
  fault('pause the leader, and wake it once deposed', 'certifier', async (cluster) => {
    const leader = await cluster.leader();
    leader.service.pause();
    return async () => {
      await cluster.leader(cluster.certifiers.filter((other) => other !== leader));
      leader.service.resume();
    };
  }),
  fault('pause a certifier', 'certifier', (cluster, random) =>
    pause(random.pick(cluster.certifiers).service),
  ),
  fault('kill the log server', 'log', (cluster) => crash(cluster.log)),
  fault('pause the log server', 'log', (cluster) => freeze(cluster.log)),
  fault('kill an agent', 'agent', (cluster, random) => kill(random.pick(cluster.replicas).service)),
  fault('pause an agent', 'agent', (cluster, random) => pause(random.pick(cluster.replicas).service)),
  fault('kill a replica server', 'server', (cluster, random) => crash(random.pick(cluster.replicas).server)),
  fault('pause a replica server', 'server', (cluster, random) =>
    freeze(random.pick(cluster.replicas).server),
  ),
  fault('pause a balancer', 'balancer', (cluster, random) => pause(random.pick(cluster.balancers).service)),
  KILL_A_BALANCER,
];

/** The pause between two migrations, which leaves a copy room to get through. */
const MIGRATION_PAUSE_MS = 700;

/** Copies a replica and brings it into service, while migrations alter the tables that clients use. */
export async function addReplicaDuringDdl(
  cluster: Deployment,
  name: string,
  target: Postgres,
): Promise<void> {
  const db = await until(() => cluster.connect());
  let added = false;
  const migrate = async (): Promise<void> => {
    for (let round = 0; !added; round += 1) {
      const made = `made_for_${name}_${round}`;
      const migrations = [
        `CREATE TABLE ${made} AS SELECT id, now() AS at FROM accounts`,
        `ALTER TABLE accounts ADD COLUMN ${made} timestamptz DEFAULT clock_timestamp()`,
        `ALTER TABLE accounts DROP COLUMN ${made}; TRUNCATE ${made}; INSERT INTO ${made} VALUES (1, now())`,
      ];
      for (const sql of migrations) await until(() => db.run(sql));
      await sleep(MIGRATION_PAUSE_MS * (1 + round));
    }
  };
  const add = async (): Promise<void> => {
    await cluster.copy(name, cluster.replica('r1').server, target);
    await cluster.startAgent(name, target);
    await cluster.untilServing();
  };
  await Promise.all([
    migrate(),
    add().finally(() => {
      added = true;
    }),
  ]);
  await db.end();
}
