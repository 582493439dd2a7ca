import { z } from 'zod';
import { messageOf } from '../../../shared/errors.js';
import { HttpError } from '../../../shared/http/errors.js';
import { textResponse } from '../../../shared/http/schemas.js';
import type { HttpServer } from '../../../shared/http/server.js';
import { encodeFrame, type Frame } from '../../backup/frames.js';
import { ForeignArchive } from '../../backup/source.js';
import type { Leader } from '../leader.js';
import { version } from '../responses.js';
import { StreamSender } from '../stream/sender.js';

/** Each encodes the log anew, on the thread that certifies. */
const MAX_BACKUPS = 4;
const FRAMES = { mediaType: 'application/octet-stream', beat: encodeFrame({ kind: 'beat' }) };

const archive = z.uuid();
const request = z.strictObject({
  archive,
  end: z.strictObject({ clusterId: z.string(), version, id: z.string().optional() }).optional(),
  base: z.boolean(),
  follow: z.boolean(),
});

/** Private to `onecopy backup`. */
export function backupRoutes(app: HttpServer, leader: Leader): void {
  const senders = new Set<StreamSender>();
  app.addHook('preClose', async () => {
    for (const sender of senders) sender.end();
  });

  app.post(
    '/backup/frames',
    { schema: { hide: true, body: request, response: textResponse(FRAMES.mediaType) } },
    async ({ body }, reply) => {
      const { admin } = leader;
      if (senders.size >= MAX_BACKUPS)
        throw new HttpError(429, 'too_many_streams', `${MAX_BACKUPS} backups are running already`);
      if (reply.raw.destroyed) return;
      const sender = new StreamSender(reply.hijack().raw, FRAMES);
      const send = (frame: Frame) => sender.send([encodeFrame(frame)]);
      senders.add(sender);
      const last = await admin.backUp(body, send, sender.signal).then(
        (): Frame => ({ kind: 'end' }),
        (error: unknown): Frame => ({
          kind: 'failed',
          reason: messageOf(error),
          lasting: error instanceof ForeignArchive,
        }),
      );
      await send(last).catch(() => {});
      senders.delete(sender);
      sender.end();
    },
  );

  app.post(
    '/backup/receipt',
    { schema: { hide: true, body: z.strictObject({ archive, version, atMs: z.int().min(0) }) } },
    async ({ body }) => {
      await leader.admin.backupSaved(body);
      return {};
    },
  );
}
