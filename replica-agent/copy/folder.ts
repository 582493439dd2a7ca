import { createHash } from 'node:crypto';
import { mkdir, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type { ServerUrl } from './server-url.js';

/** Named after the server, so that the next run removes the dump of one that was killed. */
export async function freshFolder(server: ServerUrl, purpose: string): Promise<string> {
  const name = createHash('sha256').update(server.withoutPassword).digest('hex').slice(0, 16);
  const folder = join(tmpdir(), `onecopy-${purpose}-${name}`);
  await rm(folder, { recursive: true, force: true });
  await mkdir(folder, { mode: 0o700 });
  return folder;
}
