import { z } from 'zod';
import { HttpError } from '../../../shared/http/errors.js';
import type { HttpServer } from '../../../shared/http/server.js';
import type { CertifierAdmin } from '../../admin.js';
import type { Leader } from '../leader.js';
import {
  activityResponse,
  conflictsResponse,
  eventsResponse,
  jobResponse,
  jobsResponse,
  statusResponse,
  verificationResponse,
} from '../responses.js';

/** A copy that takes longer renews its hold. */
const MAX_HOLD_MS = 24 * 3600 * 1000;

/** In `onecopy up` a replica's name is also that of a folder. */
const newReplicaName = z
  .string()
  .regex(
    /^(?!any$)[a-z0-9][\w-]{0,62}$/i,
    'expected up to 63 letters, digits, "-" and "_", other than "any"',
  );
const replicaParams = z.object({ name: z.string().min(1) });
const FORCE = 'Even if it is the last replica that serves.';
const forceSchemas = {
  querystring: z.object({ force: z.enum(['true', 'false']).optional().describe(FORCE) }),
  body: z.strictObject({ force: z.boolean().optional().describe(FORCE) }),
};

export function clusterRoutes(app: HttpServer, leader: Leader): void {
  app.get(
    '/v1/status',
    { schema: { summary: 'The newest version, the replicas and totals', response: { 200: statusResponse } } },
    async () => leader.admin.status(),
  );

  app.get(
    '/v1/conflicts',
    {
      schema: { summary: 'What aborts most, and the latest conflicts', response: { 200: conflictsResponse } },
    },
    async () => leader.admin.conflicts(),
  );

  app.get(
    '/v1/events',
    { schema: { summary: 'What has happened to the cluster', response: { 200: eventsResponse } } },
    async () => ({ events: leader.admin.events() }),
  );

  app.get(
    '/v1/activity',
    { schema: { summary: 'Running statements and lock waits', response: { 200: activityResponse } } },
    async () => leader.admin.activity(),
  );

  app.post(
    '/v1/verify',
    { schema: { summary: 'Compare all replicas at one version', response: { 200: verificationResponse } } },
    async () => leader.jobs.run({ kind: 'verify' }),
  );

  app.get(
    '/v1/jobs',
    { schema: { summary: 'The state of the queue, and recent jobs', response: { 200: jobsResponse } } },
    async () => leader.jobs.report(),
  );

  app.get(
    '/v1/jobs/:id',
    { schema: { summary: 'One job', params: z.object({ id: z.string() }), response: { 200: jobResponse } } },
    async ({ params }) => {
      const job = leader.jobs.report().jobs.find(({ id }) => id === params.id);
      if (job) return job;
      throw new HttpError(404, 'not_found', `there is no job ${JSON.stringify(params.id)} in the history`);
    },
  );
}

export function replicaRoutes(app: HttpServer, leader: Leader): void {
  app.post(
    '/v1/replicas',
    {
      schema: {
        summary: 'Add a replica, or rebuild one that is out of service, as a job',
        body: z.strictObject({ name: newReplicaName.optional() }).meta({ examples: [{ name: 'r4' }] }),
        response: { 202: jobResponse },
      },
    },
    async ({ body }, reply) => {
      const replica = replicaToCopy(leader, body.name);
      reply.code(202);
      return leader.jobs.submit({ kind: 'copy-replica', replica });
    },
  );

  const changes = [
    ['POST', '/v1/replicas/:name/drain', 'drain', 'Take a replica out of service once its transactions end'],
    ['DELETE', '/v1/replicas/:name', 'remove', 'Remove a replica from the cluster'],
  ] as const;
  for (const [method, url, change, summary] of changes) {
    app.route({
      method,
      url,
      schema: { summary, params: replicaParams, ...forceSchemas, response: { 200: statusResponse } },
      async handler({ params, query, body }) {
        const { admin } = leader;
        requireMember(admin, params.name);
        await admin[change](params.name, body.force ?? query.force === 'true');
        return admin.status();
      },
    });
  }

  app.post(
    '/v1/replicas/:name/resume',
    {
      schema: {
        summary: 'Put a drained replica back in service',
        params: replicaParams,
        response: { 200: statusResponse },
      },
    },
    async ({ params }) => {
      const { admin } = leader;
      requireMember(admin, params.name);
      await admin.resume(params.name);
      return admin.status();
    },
  );

  app.post(
    '/v1/replicas/:name/home',
    {
      schema: {
        summary: "Make a replica a database's home",
        params: replicaParams,
        querystring: z.object({ database: z.string().optional() }),
        response: { 200: statusResponse },
      },
    },
    async ({ params, query }) => {
      const { admin } = leader;
      requireMember(admin, params.name);
      await admin.moveHome(params.name, query.database);
      return admin.status();
    },
  );

  app.post(
    '/v1/replicas/:name/hold-log',
    {
      schema: {
        summary: 'Keep the log from being cut while a replica is copied',
        params: z.object({ name: newReplicaName }),
        body: z.strictObject({ ms: z.int().min(0).max(MAX_HOLD_MS) }).meta({ examples: [{ ms: 600_000 }] }),
        response: { 200: statusResponse },
      },
    },
    async ({ params, body }) => {
      leader.admin.holdLog(params.name, body.ms);
      return leader.admin.status();
    },
  );
}

function requireMember(admin: CertifierAdmin, name: string): void {
  const names = admin.status().replicas.map((replica) => replica.name);
  if (names.includes(name)) return;
  throw new HttpError(404, 'not_found', `there is no replica ${JSON.stringify(name)}`, {
    detail: `The replicas are: ${names.join(', ') || 'none'}.`,
  });
}

/** Without a name, the first of r1, r2, … that is not a member: so an interrupted copy is taken up again. */
function replicaToCopy(leader: Leader, name: string | undefined): string {
  if (!leader.jobs.report().canCopyReplicas) {
    throw new HttpError(501, 'not_supported', 'this certifier does not run PostgreSQL servers of its own', {
      hint: 'Copy to a server of yours with "onecopy replica add --from URL --to URL".',
    });
  }
  const states = new Map(leader.admin.status().replicas.map((replica) => [replica.name, replica.state]));
  if (name === undefined) {
    let number = 1;
    while (states.has(`r${number}`)) number += 1;
    return `r${number}`;
  }
  if (states.get(name) !== 'serving') return name;
  throw new HttpError(409, 'refused', `replica ${name} already exists and is serving`);
}
