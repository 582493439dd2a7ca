import { expect } from 'vitest';
import type { Random } from '../history/random.js';
import { startCluster } from '../support/cluster.js';
import { onecopy } from '../support/command.js';
import type { Connection } from '../support/connection.js';
import { startPostgres } from '../support/postgres.js';
import { until } from '../support/until.js';

/** Each fault resolves once the deployment is whole again. */
export interface Deployment {
  readonly replicas: readonly string[];
  connect(replica: string): Promise<Connection>;
  crash(random: Random): Promise<void>;
  changeMembership(random: Random): Promise<void>;
  expectConverged(): Promise<void>;
  stop(): Promise<void>;
}

export async function threeReplicas(): Promise<Deployment> {
  const cluster = await startCluster();
  const replicas = cluster.replicas;
  let named = replicas.length;
  const operate = async (...args: string[]) =>
    expect(await onecopy(['replica', ...args, `--data=${cluster.data}`]).exited).toMatchObject({ code: 0 });
  return {
    replicas,
    // Only bounds a hang, which would otherwise keep the values drawn so far from being judged.
    connect: (replica) => cluster.connect({ replica, query_timeout: 60_000 }),
    async crash(random) {
      const replica = random.pick(replicas);
      const pid = cluster.serverPid(replica);
      await cluster.killReplica(replica);
      await until(() => cluster.serverPid(replica) !== pid);
      await until(async () => {
        const db = await cluster.connect(replica);
        return db.value('SELECT true').finally(() => db.end());
      });
      await cluster.untilServing(...replicas);
    },
    async changeMembership(random) {
      if (replicas.length > 3) await operate('remove', ...replicas.splice(random.below(replicas.length), 1));
      else {
        await operate('add', `r${++named}`);
        replicas.push(`r${named}`);
      }
      await cluster.untilServing(...replicas);
    },
    expectConverged: () => cluster.expectConverged(),
    stop: () => cluster.stop(),
  };
}

/** Shows that the oracle asks for nothing that one server does not give. */
export async function onePlainServer(): Promise<Deployment> {
  const server = await startPostgres();
  return {
    replicas: ['the server'],
    connect: () => server.connect(),
    async crash() {
      await server.kill();
      await server.start();
    },
    changeMembership: async () => {},
    expectConverged: async () => {},
    stop: () => server.stop(),
  };
}
