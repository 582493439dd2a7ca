import { SqlError } from '../../shared/errors.js';
import type { Database } from './database.js';

/** Other connections stand in a command's way, and may yet go. */
export class InUse extends SqlError {
  constructor(message: string, detail?: string) {
    super('55006', message, { detail });
  }
}

export function requireUnused(
  database: Database | null | undefined,
  as: 'database' | 'source database',
): void {
  if (database?.connections)
    throw new InUse(`${as} "${database.marked.name}" is being accessed by other users`);
}
