import { z } from 'zod';
import { type DatabaseId, FIRST } from '../../../shared/databases.js';
import { HttpError, invalidRequest, toHttpError } from '../../../shared/http/errors.js';
import { textResponse } from '../../../shared/http/schemas.js';
import type { HttpServer } from '../../../shared/http/server.js';
import { BehindLog } from '../../../shared/links/certifier-link.js';
import type { Version } from '../../../shared/writeset.js';
import type { CertifierAdmin } from '../../admin.js';
import type { Leader } from '../leader.js';
import { formatEvent } from '../stream/events.js';
import { StreamSender } from '../stream/sender.js';

/** Each stream formats every writeset anew, on the thread that certifies. */
export const MAX_STREAMS = 32;
const EVENTS = { mediaType: 'text/event-stream', beat: ':\n\n' };

const versionText = z
  .string()
  .regex(/^\d{1,15}$/, 'expected a version number')
  .transform(Number);

const schema = {
  summary: 'Every committed writeset after a version, as server-sent events',
  querystring: z.strictObject({
    after: versionText.optional().describe('0 unless given.'),
    database: z.string().optional().describe('The first database unless given.'),
    until: versionText.optional().describe('Ends the stream after this version.'),
  }),
  headers: z.looseObject({ 'last-event-id': versionText.optional().describe('Overrides `after`.') }),
  response: textResponse(EVENTS.mediaType),
};

export function writesetRoutes(app: HttpServer, leader: Leader): void {
  const senders = new Set<StreamSender>();
  app.addHook('preClose', async () => {
    for (const sender of senders) sender.end();
  });

  app.get('/v1/writesets', { schema, exposeHeadRoute: false }, async ({ query, headers, log }, reply) => {
    const { admin } = leader;
    const after = headers['last-event-id'] ?? query.after ?? 0;
    checkStart(admin, after);
    const database = query.database === undefined ? FIRST : admin.databaseId(query.database);
    if (senders.size >= MAX_STREAMS) {
      throw new HttpError(429, 'too_many_streams', `${MAX_STREAMS} streams of writesets are open already`);
    }
    // A reader that left while its request waited would never be seen to close.
    if (reply.raw.destroyed) return;

    reply.hijack();
    for (const [name, value] of Object.entries(reply.getHeaders())) reply.raw.setHeader(name, value ?? '');
    const sender = new StreamSender(reply.raw, EVENTS);
    senders.add(sender);
    try {
      await relay(admin, after, query.until ?? Number.POSITIVE_INFINITY, database, sender);
    } catch (error) {
      const known = error instanceof BehindLog ? logCut(admin) : toHttpError(error);
      if (known) await sender.send([`event: error\ndata: ${JSON.stringify(known.body)}\n\n`]).catch(() => {});
      else if (!sender.signal.aborted) log.error({ err: error }, 'a stream of writesets failed');
    } finally {
      senders.delete(sender);
      sender.end();
    }
  });
}

async function relay(
  admin: CertifierAdmin,
  after: Version,
  until: Version,
  database: DatabaseId,
  sender: StreamSender,
): Promise<void> {
  if (after >= until) return;
  for await (const refresh of admin.stream(after, sender.signal)) {
    await sender.send(formatEvent(refresh, admin.readSlice, database));
    if (refresh.version >= until) return;
  }
}

function checkStart(admin: CertifierAdmin, after: Version): void {
  const { version, log } = admin.status();
  if (after > version) throw invalidRequest(`version ${after} does not exist; the newest is ${version}`);
  if (after + 1 < log.firstVersion) throw logCut(admin);
}

function logCut(admin: CertifierAdmin): HttpError {
  const { firstVersion } = admin.status().log;
  return new HttpError(410, 'log_cut', `the log no longer holds the versions before ${firstVersion}`, {
    hint: 'Rebuild the reader from a copy of the data. Raise logVersions in the retention to keep more.',
    firstVersion,
  });
}
