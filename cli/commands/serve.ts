import { defineCommand } from '../config/command.js';
import {
  agentSettings,
  balancerSettings,
  certifierSettings,
  etcdSettings,
  nodeSettings,
  upSettings,
} from '../config/settings.js';
import { runService } from '../process/lifetime.js';

// Each command loads its components only when it runs, so that `--help` and `status` answer at once.

export const upCommand = defineCommand({
  usage: 'up',
  summary: 'Run a whole cluster on this machine',
  settings: upSettings,
  run: (values) =>
    runService(values.logLevel, async (lifetime) => (await import('../up/up.js')).start(values, lifetime)),
});

export const nodeCommand = defineCommand({
  usage: 'node',
  summary: 'Run one of three or more machines: a certifier, an agent and a balancer',
  settings: nodeSettings,
  run: (values) =>
    runService(values.logLevel, async (lifetime) =>
      (await import('../services/node.js')).start(values, lifetime),
    ),
});

export const etcdCommand = defineCommand({
  usage: 'etcd',
  summary: "Run this machine's member of etcd, which rejoins by itself if its data is lost",
  settings: etcdSettings,
  run: (values) =>
    runService('warn', async (lifetime) => (await import('../services/etcd.js')).start(values, lifetime)),
});

export const certifierCommand = defineCommand({
  usage: 'certifier',
  summary: 'Run a certifier, with the HTTP API and the dashboard',
  settings: certifierSettings,
  run: (values) =>
    runService(values.logLevel, async (lifetime) =>
      (await import('../services/certifier.js')).start(values, lifetime),
    ),
});

export const agentCommand = defineCommand({
  usage: 'agent',
  summary: 'Make a PostgreSQL server of yours a replica',
  settings: agentSettings,
  run: (values) =>
    runService(values.logLevel, async (lifetime) =>
      (await import('../services/agent.js')).start(values, lifetime),
    ),
});

export const balancerCommand = defineCommand({
  usage: 'balancer',
  summary: 'Run a load balancer, which clients connect to',
  settings: balancerSettings,
  run: (values) =>
    runService(values.logLevel, async (lifetime) =>
      (await import('../services/balancer.js')).start(values, lifetime),
    ),
});
