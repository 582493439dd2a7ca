import { z } from 'zod';
import { EVENT_KINDS } from '../admin.js';
import { STORE_KINDS } from '../log/store.js';

// These describe answers in /openapi.json. The compiler checks each route's answer against its own.

const count = z.int().min(0);
export const version = count.describe('A position in the log.');
const names = z.array(z.string());
const size = { tuples: count, bytes: count };

const replicaResponse = z.object({
  name: z.string(),
  state: z.enum(['catching-up', 'serving', 'draining', 'drained', 'lagging', 'offline', 'failed']),
  reason: z.string().optional(),
  lagMs: count.optional().describe('How far it is behind the front replica, while it is serving or lagging.'),
  appliedVersion: version,
  durableVersion: version,
  sessions: count,
  totals: z.object({
    readOnly: count,
    updates: count,
    localAborts: count,
    refreshes: count,
    executeMs: z.number(),
    applyMs: z.number(),
  }),
});

export const statusResponse = z.object({
  clusterId: z.string(),
  mode: z.enum(['sgsi', 'rssi']),
  epoch: count,
  version,
  leader: z.string().optional().describe('The node whose certifier leads.'),
  log: z.object({ firstVersion: version, store: z.enum(STORE_KINDS) }),
  replicas: z.array(replicaResponse),
  balancers: z.array(z.object({ name: z.string(), answers: z.boolean(), connections: count })),
  lastBackup: z.object({ version, atMs: count }).optional().describe('The newest state that a backup holds.'),
  homes: z.record(z.string(), z.string()).describe("The replica that is each database's home."),
  totals: z
    .object({
      commits: count,
      conflicts: count,
      tooOld: count,
      replays: count,
      rescued: count,
      aborts: count.describe('Serialization failures that reached a client.'),
      syncs: count,
      certifyMs: z.number(),
    })
    .describe('Since this certifier took the lead.'),
  latency: z.object({ p50Ms: z.number(), p99Ms: z.number() }),
  lanes: z.array(z.object({ name: z.string(), held: z.boolean(), waiting: count, grants: count })),
});

export const eventsResponse = z.object({
  events: z
    .array(z.object({ atMs: count, kind: z.enum(EVENT_KINDS), replicas: names, message: z.string() }))
    .describe('Newest first.'),
});

export const activityResponse = z.object({
  clients: z.array(
    z.object({
      pid: count,
      replica: z.string(),
      database: z.string(),
      user: z.string(),
      application: z.string(),
      state: z.string(),
      query: z.string(),
      stateMs: count,
      transactionMs: count,
      awaits: z.string().nullable().describe('The kind of lock that it waits for.'),
      blockers: z.array(count),
    }),
  ),
  omitted: count,
  silent: names.describe('Replicas that did not answer.'),
});

const heldSnapshot = z.object({
  replica: z.string(),
  pid: count,
  user: z.string(),
  snapshot: version,
  ageMs: z.number(),
});

export const retentionResponse = z.object({ minVersions: count, maxBytes: count, logVersions: count });

export const certdbResponse = z.object({
  horizon: version.describe('The oldest snapshot that can still be certified.'),
  version,
  ...size,
  tables: z.array(z.object({ table: z.string(), ...size })),
  retention: retentionResponse,
  heldBy: z.discriminatedUnion('kind', [
    heldSnapshot.extend({ kind: z.literal('transaction') }),
    z.object({ kind: z.literal('replica'), replica: z.string(), snapshot: version }),
    z.object({ kind: z.literal('retention') }),
  ]),
  extended: z.array(
    z.object({
      table: z.string(),
      state: z.enum(['loading', 'ready', 'failed']),
      reason: z.string().optional(),
      ...size,
    }),
  ),
});

export const collectionResponse = z.object({
  horizon: version,
  ...size,
  aborts: z.array(heldSnapshot).describe('Open transactions that are too old if they go on to write.'),
});

export const conflictsResponse = z.object({
  tables: z.array(z.object({ table: z.string(), aborts: count, joinAborts: count })),
  shapes: z.array(z.object({ shape: z.string(), aborts: count })),
  recent: z.array(
    z.object({
      atMs: z.number(),
      table: z.string(),
      cause: z.enum(['read', 'join', 'key', 'schema', 'structure']),
      snapshot: version,
      winner: version,
      replica: z.string().nullable(),
      read: z.string(),
      loserShapes: names,
      winnerShapes: names,
    }),
  ),
});

export const verificationResponse = z.object({
  version,
  ok: z.boolean(),
  replicas: names,
  unreachable: names,
  objects: count,
  differences: z.array(z.object({ object: z.string(), replicas: names })),
});

export const jobResponse = z.object({
  id: z.string(),
  task: z.object({ kind: z.enum(['collect', 'truncate-log', 'verify', 'copy-replica', 'backup']) }),
  trigger: z.enum(['schedule', 'request']),
  state: z.enum(['waiting', 'running', 'completed', 'failed']),
  attempts: count,
  createdAtMs: z.number(),
  finishedAtMs: z.number().optional(),
  progress: z.object({ fraction: z.number(), message: z.string() }).optional(),
  result: z.unknown().optional(),
  error: z.string().optional(),
});

export const jobsResponse = z.object({
  queue: z.object({
    backend: z.enum(['redis', 'postgres', 'none']),
    state: z.enum(['connecting', 'up', 'down', 'none']),
    reason: z.string().optional(),
  }),
  schedule: z.record(z.string(), count).describe('Milliseconds between runs.'),
  canCopyReplicas: z.boolean(),
  jobs: z.array(jobResponse),
});

export const verdictResponse = z.intersection(
  z.object({ id: z.string(), dryRun: z.boolean() }),
  z.discriminatedUnion('verdict', [
    z.object({ verdict: z.literal('commit'), version }),
    z.object({ verdict: z.literal('conflict'), table: z.string(), winner: version }),
    z.object({ verdict: z.literal('too-old'), horizon: version }),
    z.object({ verdict: z.literal('barred') }),
  ]),
);

export const outcomeResponse = z.object({
  id: z.string(),
  outcome: z.enum(['committed', 'aborted', 'unknown']),
  version: version.optional(),
});
