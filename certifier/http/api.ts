import type { FastifyInstance } from 'fastify';
import { addReading } from '../../shared/http/metrics.js';
import type { ZodProvider } from '../../shared/http/schemas.js';
import { dashboardRoutes } from '../dashboard/routes.js';
import { forwardToLeader } from './forward.js';
import { type CertifierApiOptions, Leader } from './leader.js';
import { certifierReadings } from './metrics.js';
import { backupRoutes } from './routes/backup.js';
import { certdbRoutes } from './routes/certdb.js';
import { certifyRoutes } from './routes/certify.js';
import { clusterRoutes, replicaRoutes } from './routes/cluster.js';
import { tableRoutes } from './routes/tables.js';
import { writesetRoutes } from './routes/writesets.js';

/** A plugin for `createHttpServer`'s server: the certifier's API, metrics and dashboard. */
export async function certifierApi(fastify: FastifyInstance, options: CertifierApiOptions): Promise<void> {
  const app = fastify.withTypeProvider<ZodProvider>();
  const leader = new Leader(options);
  forwardToLeader(app, options);
  for (const addRoutes of [
    clusterRoutes,
    replicaRoutes,
    certdbRoutes,
    tableRoutes,
    certifyRoutes,
    writesetRoutes,
    backupRoutes,
  ]) {
    addRoutes(app, leader);
  }
  for (const reading of certifierReadings(options)) addReading(app.metrics, reading);
  await dashboardRoutes(app, leader);
}
