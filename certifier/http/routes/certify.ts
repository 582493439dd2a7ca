import { randomUUID } from 'node:crypto';
import { z } from 'zod';
import type { Outcome, Verdict } from '../../../shared/certification.js';
import type { HttpServer } from '../../../shared/http/server.js';
import type { CertifierAdmin } from '../../admin.js';
import { isStamped } from '../../commit/ids.js';
import { certifySchema, outsideId, toCertificationRequest, transactionIdSchema } from '../certify/request.js';
import { publicName } from '../certify/tables.js';
import type { Leader } from '../leader.js';
import { outcomeResponse, verdictResponse } from '../responses.js';

export function certifyRoutes(app: HttpServer, leader: Leader): void {
  app.post(
    '/v1/certify',
    { schema: { summary: 'Certify a transaction', body: certifySchema, response: { 200: verdictResponse } } },
    async ({ body }) => {
      const { admin } = leader;
      const { id = randomUUID(), dryRun } = body;
      const verdict = await admin.certify(await toCertificationRequest(admin, body, id), dryRun);
      return { id, ...toResponse(verdict, admin), dryRun };
    },
  );

  app.get(
    '/v1/transactions/:id',
    {
      // Asking bars the id, which a HEAD should not.
      exposeHeadRoute: false,
      schema: {
        summary: 'Whether a transaction committed; if it has not, it now never can',
        params: z.object({ id: transactionIdSchema }),
        response: { 200: outcomeResponse },
      },
    },
    async ({ params: { id } }) => {
      const { admin } = leader;
      const candidates = isStamped(id) ? [id, outsideId(id)] : [outsideId(id)];
      const { kind, ...rest } = surest(await Promise.all(candidates.map((known) => admin.outcome(known))));
      return { id, outcome: kind, ...rest };
    },
  );
}

function toResponse(verdict: Verdict, admin: CertifierAdmin) {
  switch (verdict.kind) {
    // Only requests with an idempotency key are duplicates, and these have none.
    case 'duplicate':
    case 'commit':
      return { verdict: 'commit', version: verdict.version } as const;
    case 'conflict':
      return {
        verdict: 'conflict',
        table: publicName(admin.shownName(verdict.table)),
        winner: verdict.winner,
      } as const;
    case 'too-old':
      return { verdict: 'too-old', horizon: verdict.horizon } as const;
    case 'barred':
      return { verdict: 'barred' } as const;
  }
}

/** An id of the agents' form may also be an outside caller's. It aborted only if it did so as both. */
function surest(outcomes: readonly Outcome[]): Outcome {
  const find = (wanted: Outcome['kind']) => outcomes.find(({ kind }) => kind === wanted);
  return find('committed') ?? find('unknown') ?? { kind: 'aborted' };
}
