import { SqlError } from '../../shared/errors.js';
import type { Isolation } from '../analysis/plan.js';
import { call } from '../backend/caller.js';
import type { ClientBackend } from '../backend/client-backend.js';

const OVERRIDE = call(`SELECT pg_catalog.current_setting('default_transaction_isolation'),
  pg_catalog.set_config('default_transaction_isolation', $1, false)`);
/** Unless the call has chosen another. A null value resets it, so that it does not count as the session's own. */
const RESTORE =
  call(`SELECT pg_catalog.set_config(name, CASE WHEN reset_val OPERATOR(pg_catalog.<>) $1 THEN $1 END, false)
  FROM pg_catalog.pg_show_all_settings()
  WHERE name OPERATOR(pg_catalog.=) 'default_transaction_isolation' AND setting OPERATOR(pg_catalog.=) $2`);

/** No BEGIN can precede a call that commits, so the backend gets its level from a default that lasts as long as the call. */
export class FirstLevel {
  readonly #backend: ClientBackend;
  readonly #ruin: (cause: SqlError) => void;
  #levels: [was: string, is: string] | null = null;

  constructor(backend: ClientBackend, ruin: (cause: SqlError) => void) {
    this.#backend = backend;
    this.#ruin = ruin;
  }

  async override(level: Isolation): Promise<void> {
    await this.#backend.run(OVERRIDE, [level], ([was]) => {
      if (String(was) !== level) this.#levels = [String(was), level];
    });
  }

  /** In the last batch, whose rollback would undo it. So `restore` must follow. */
  queueRestore(): void {
    if (this.#levels) this.#backend.caller.queue(RESTORE, this.#levels);
  }

  /** Outside any transaction. Returns no promise when there is nothing to do. */
  restore(): Promise<void> | undefined {
    if (!this.#levels) return undefined;
    this.queueRestore();
    this.#levels = null;
    return this.#backend.conclude().catch(() => {
      const message = 'terminating connection because its isolation level could not be restored';
      this.#ruin(new SqlError('57P01', message, { severity: 'FATAL' }));
    });
  }
}
