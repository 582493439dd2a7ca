import { createReadStream } from 'node:fs';
import { join } from 'node:path';
import type { BaseSink } from '../../certifier/backup/frames.js';
import { withServer } from '../../replica-agent/copy/connect.js';
import { listBaseFiles } from '../replica-copy/base-files.js';
import type { LocalReplica } from './replica.js';

const PIECE_BYTES = 2 ** 20;

/** A backup's base copy under `up`, which needs no pg_dump. */
export function sendFiles({ address, server }: LocalReplica, sink: BaseSink): Promise<void> {
  return withServer('source', address, (source) =>
    listBaseFiles(source, server.directory, {
      folder: (path) => sink.folder(path),
      async file(path) {
        const file = createReadStream(join(server.directory, path), { highWaterMark: PIECE_BYTES });
        for await (const piece of file) await sink.piece(path, piece);
        if (file.bytesRead === 0) await sink.piece(path, Buffer.alloc(0));
      },
      text: (path, text) => sink.piece(path, Buffer.from(text)),
    }),
  );
}
