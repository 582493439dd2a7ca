import { z } from 'zod';
import { OperatorError } from '../../shared/errors.js';
import { readJson } from '../process/data-folder.js';

export const RESTORED_FILE = 'restored.json';

/** What `onecopy restore` writes to a data folder, first and last. */
const restoredSchema = z.object({ finished: z.boolean(), database: z.string().min(1) });

export function readRestored(folder: string): z.infer<typeof restoredSchema> | undefined {
  const stored = readJson(folder, RESTORED_FILE);
  const { data } = restoredSchema.safeParse(stored);
  if (stored === undefined || data) return data;
  throw new OperatorError(`${RESTORED_FILE} in ${folder} is damaged`);
}

export function firstDatabaseOf(folder: string): string {
  const { finished = true, database = 'postgres' } = readRestored(folder) ?? {};
  if (finished) return database;
  throw new OperatorError(`a restore to ${folder} was interrupted: run "onecopy restore" again`);
}
