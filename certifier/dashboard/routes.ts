import { createRequire } from 'node:module';
import { dirname } from 'node:path';
import { fileURLToPath } from 'node:url';
import fastifyStatic from '@fastify/static';
import { z } from 'zod';
import type { HttpServer } from '../../shared/http/server.js';
import type { CertifierAdmin } from '../admin.js';
import { within } from '../cluster/deadline.js';
import type { Leader } from '../http/leader.js';
import type { LogPeer } from '../log/store.js';
import type { Overview } from './overview.js';
import { SAMPLE_INTERVAL_MS, Timeline } from './timeline.js';

const PAGE_FOLDER = fileURLToPath(new URL('./browser/', import.meta.url));
const UPLOT_FOLDER = dirname(createRequire(import.meta.url).resolve('uplot'));
const UPLOT_FILES = ['uPlot.iife.min.js', 'uPlot.min.css'];
const PEERS_WAIT_MS = 100;

/** The page and its files hold no data, so they need no token. */
const FILE_ROUTE = { config: { auth: 'none' }, schema: { hide: true } } as const;

export async function dashboardRoutes(app: HttpServer, leader: Leader): Promise<void> {
  const timeline = new Timeline();
  const sampler = setInterval(() => {
    try {
      timeline.record(Date.now(), leader.admin.status(), leader.admin.certdb());
    } catch {
      // A certifier that stands by, or has just stopped, has nothing to chart.
    }
  }, SAMPLE_INTERVAL_MS).unref();
  app.addHook('preClose', async () => clearInterval(sampler));

  // A member of etcd that is silent must not hold up the page, which shows the last answer meanwhile.
  let logPeers: readonly LogPeer[] = [];
  let asking: Promise<unknown> | null = null;
  const askPeers = (admin: CertifierAdmin): Promise<unknown> => {
    asking ??= admin
      .logPeers()
      .then(
        (peers) => {
          logPeers = peers;
        },
        () => {},
      )
      .finally(() => {
        asking = null;
      });
    return within(PEERS_WAIT_MS, asking);
  };

  app.get(
    '/dashboard/overview',
    { schema: { hide: true, querystring: z.object({ since: z.coerce.number().default(0) }) } },
    async ({ query }): Promise<Overview> => {
      const { admin, jobs } = leader;
      await askPeers(admin);
      return {
        logPeers,
        nowMs: Date.now(),
        status: admin.status(),
        events: admin.events(),
        certdb: admin.certdb(),
        conflicts: admin.conflicts(),
        maintenance: jobs.report(),
        points: timeline.since(query.since),
        forecast: timeline.forecast(),
      };
    },
  );

  await app.register(fastifyStatic, { root: PAGE_FOLDER, serve: false });
  app.get('/', FILE_ROUTE, (_request, reply) => reply.sendFile('index.html'));
  app.get('/dashboard/:file(^[a-z-]+\\.(?:js|css|svg)$)', FILE_ROUTE, ({ params }, reply) =>
    reply.sendFile((params as { file: string }).file),
  );
  for (const file of UPLOT_FILES) {
    app.get(`/dashboard/uplot/${file}`, FILE_ROUTE, (_request, reply) => reply.sendFile(file, UPLOT_FOLDER));
  }
}
