// Making a data folder costs more than most tests do, so each kind is made once in a run, and copied.
import { execFile } from 'node:child_process';
import { createHash } from 'node:crypto';
import { existsSync } from 'node:fs';
import { chmod, mkdtemp, rename, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';

/** Vitest's global set-up. */
export async function setup(): Promise<() => Promise<void>> {
  const folder = await mkdtemp(join(tmpdir(), 'onecopy-templates-'));
  await chmod(folder, 0o711);
  process.env.TEST_TEMPLATES = folder;
  return () => rm(folder, { recursive: true, force: true });
}

/** Gives an empty folder what `make` puts in one. `kind` must name all that this depends on, but for the PostgreSQL in use. */
export async function fillFromTemplate(
  folder: string,
  kind: string,
  make: (folder: string) => Promise<void>,
): Promise<void> {
  const { TEST_TEMPLATES, ONECOPY_PG_BIN = '' } = process.env;
  if (!TEST_TEMPLATES) return make(folder);
  const template = join(
    TEST_TEMPLATES,
    createHash('sha256')
      .update(kind + ONECOPY_PG_BIN)
      .digest('hex'),
  );
  if (!existsSync(template)) {
    const draft = await mkdtemp(join(TEST_TEMPLATES, 'draft-'));
    await make(draft);
    await rename(draft, template).catch((error: unknown) => {
      // Another worker may have been quicker.
      if (!existsSync(template)) throw error;
    });
  }
  // Node's own copy would not keep the owners.
  await promisify(execFile)('cp', ['-Rp', `${template}/.`, folder]);
}
