import { hash } from 'node:crypto';
import { statSync } from 'node:fs';
import { open, rename, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import type { BaseContents, BaseSpan, Overruled } from '../../certifier/backup/frames.js';
import { OperatorError } from '../../shared/errors.js';
import type { Version } from '../../shared/writeset.js';
import { readJson } from '../process/data-folder.js';

/** Covers the catalog, the frames and the log's entries in them. */
const FORMAT = 1;
export const CATALOG_FILE = 'backup.json';

/** Only the first `bytes` of a file count. More may be on their way. */
export interface Listed {
  readonly file: string;
  readonly bytes: number;
}

export interface Base extends Listed, BaseSpan, Pick<BaseContents, 'kind' | 'major'> {
  readonly sha256: string;
}

/** The entries after `after`, up to `last`. No later one had been certified at `throughMs`. */
export interface Segment extends Listed {
  readonly after: Version;
  readonly last: Version;
  readonly lastId?: string | undefined;
  readonly throughMs: number;
}

/** What a folder of backups holds. A file is listed once it is on disk, so one that is missing has been lost. */
export interface Catalog {
  readonly id: string;
  readonly clusterId: string;
  readonly database: string;
  /** Both oldest first. */
  readonly bases: readonly Base[];
  readonly segments: readonly Segment[];
  readonly overruled: readonly Overruled[];
}

export class DamagedBackup extends OperatorError {
  constructor(folder: string, file: string, fault: string) {
    super(`the backup is damaged: ${join(folder, file)} ${fault}`);
  }
}

const digestOf = (catalog: object): string => hash('sha256', JSON.stringify(catalog));

export function readCatalog(folder: string): Catalog | undefined {
  const stored = readJson(folder, CATALOG_FILE);
  if (stored === undefined) return undefined;
  const { format, sha256, ...catalog } = (stored ?? {}) as Catalog & { format?: unknown; sha256?: unknown };
  if (typeof format === 'number' && format > FORMAT)
    throw new OperatorError(
      `${folder} has backup format ${format}, and this onecopy reads ${FORMAT}: upgrade onecopy`,
    );
  if (format !== FORMAT || sha256 !== digestOf(catalog))
    throw new DamagedBackup(folder, CATALOG_FILE, 'fails its checksum');
  return catalog;
}

/** Durably, and all at once. */
export async function writeCatalog(folder: string, catalog: Catalog): Promise<void> {
  const draft = join(folder, `${CATALOG_FILE}.new`);
  const text = JSON.stringify({ format: FORMAT, sha256: digestOf(catalog), ...catalog }, null, 1);
  await writeFile(draft, text, { mode: 0o600, flush: true });
  await rename(draft, join(folder, CATALOG_FILE));
  const parent = await open(folder);
  await parent.sync().finally(() => parent.close());
}

/** What can be told of a file without reading it. */
export function shortfall(folder: string, { file, bytes }: Listed): string | undefined {
  const size = statSync(join(folder, file), { throwIfNoEntry: false })?.size;
  if (size === undefined) return 'is missing';
  return size < bytes ? `is cut short, to ${size} of its ${bytes} bytes` : undefined;
}
