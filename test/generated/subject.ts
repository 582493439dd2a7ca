import { expect } from 'vitest';
import { readTypeIds, type TypeIds } from '../../replica-agent/snapshot/type-ids.js';
import { startCluster } from '../support/cluster.js';
import type { Connection } from '../support/connection.js';
import { startPostgres } from '../support/postgres.js';

export const REPLICAS = ['r1', 'r2', 'r3'] as const;

/** Only bounds a hang. */
const CONFIG = { query_timeout: 60_000 };

/** What is compared with the plain server. */
export interface Subject {
  connect(replica: string): Promise<Connection>;
  expectInService(): Promise<void>;
  expectVerified(): Promise<void>;
  stop(): Promise<void>;
}

export async function clusterSubject(): Promise<Subject> {
  const cluster = await startCluster({ replicas: REPLICAS.length, env: { ONECOPY_LOG_LEVEL: 'warn' } });
  await cluster.untilServing();
  return {
    connect: (replica) => cluster.connect({ replica, ...CONFIG }),
    async expectInService() {
      // The log remembers a replica that left service and was rebuilt between two looks at the status.
      const complaints = cluster.process.stderr
        .split('\n')
        .filter((line) => /replica|agent|\br\d\b/i.test(line));
      if (complaints.length > 0) throw new Error(`the log says:\n${complaints.join('\n')}`);
      const states = (await cluster.status()).replicas.map(({ name, state, reason }) => ({
        name,
        state,
        reason,
      }));
      if (states.filter(({ state }) => state === 'serving').length !== REPLICAS.length) {
        throw new Error(`a replica left service: ${JSON.stringify(states)}`);
      }
    },
    async expectVerified() {
      const { body } = await cluster.http('POST', '/v1/verify');
      expect(body, `verify says ${JSON.stringify(body)}`).toMatchObject({ ok: true, differences: [] });
      const typeIds: TypeIds[] = [];
      for (const replica of REPLICAS) {
        const db = await cluster.direct(replica);
        typeIds.push(await readTypeIds(db).finally(() => db.end()));
      }
      expect(typeIds).toEqual(REPLICAS.map(() => typeIds[0]));
    },
    stop: () => cluster.stop(),
  };
}

/** Proves the generator. It plans differently, to show up statements whose effect depends on the order of rows. */
export async function plainSubject(): Promise<Subject> {
  const server = await startPostgres({ enable_seqscan: 'off', enable_hashjoin: 'off', jit: 'off' });
  return {
    connect: () => server.connect(CONFIG),
    expectInService: async () => {},
    expectVerified: async () => {},
    stop: () => server.stop(),
  };
}
