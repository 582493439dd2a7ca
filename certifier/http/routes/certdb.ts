import { z } from 'zod';
import type { HttpServer } from '../../../shared/http/server.js';
import type { Leader } from '../leader.js';
import { certdbResponse, collectionResponse, retentionResponse } from '../responses.js';

const collectionBody = z
  .strictObject({
    force: z.boolean().default(false).describe('Also free what retention keeps and open transactions need.'),
    dryRun: z.boolean().default(false).describe('Only say what it would free and abort.'),
  })
  .meta({ examples: [{ force: true, dryRun: true }] });

const retentionBody = z
  .strictObject(retentionResponse.partial().shape)
  .meta({ examples: [{ minVersions: 1000 }] });

const extendedBody = z
  .strictObject({ tables: z.array(z.string().min(1).max(300)) })
  .meta({ examples: [{ tables: ['public.orders', 'public.customers'] }] });

export function certdbRoutes(app: HttpServer, leader: Leader): void {
  app.get(
    '/v1/certdb',
    { schema: { summary: "CertDB's size, horizon and retention", response: { 200: certdbResponse } } },
    async () => leader.admin.certdb(),
  );

  app.post(
    '/v1/certdb/gc',
    { schema: { summary: 'Collect now', body: collectionBody, response: { 200: collectionResponse } } },
    async ({ body: { force, dryRun } }) =>
      dryRun ? leader.admin.previewCollection(force) : leader.jobs.run({ kind: 'collect', force }),
  );

  app.patch(
    '/v1/certdb/retention',
    {
      schema: {
        summary: 'Change retention, durably',
        body: retentionBody,
        response: { 200: retentionResponse },
      },
    },
    async ({ body }) => leader.admin.setRetention(body),
  );

  app.put(
    '/v1/certdb/extended',
    {
      schema: {
        summary: 'Choose the tables of extended certification',
        body: extendedBody,
        response: { 200: certdbResponse },
      },
    },
    async ({ body }) => {
      await leader.admin.setExtended(body.tables);
      return leader.admin.certdb();
    },
  );
}
