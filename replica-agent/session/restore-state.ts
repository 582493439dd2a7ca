import { isDeepStrictEqual } from 'node:util';
import pg from 'pg';
import type { SessionState } from '../../shared/links/agent-link.js';
import { call } from '../backend/caller.js';
import type { ClientBackend } from '../backend/client-backend.js';
import { BackendError } from '../backend/connection.js';

const RUN = call('SELECT pg_onecopy.run($1)');
const SET = call("SELECT pg_catalog.set_config($1, pg_catalog.convert_from($2, 'UTF8'), false)");
const RESET_ALL = ['RESET SESSION AUTHORIZATION', 'RESET ROLE', 'RESET ALL'].map((sql) => call(sql));

/** Brings a backend from one state to another. */
export async function restoreState(
  backend: ClientBackend,
  present: SessionState,
  wanted: SessionState,
): Promise<void> {
  if (!isDeepStrictEqual(wanted.variables, present.variables)) {
    for (const reset of RESET_ALL) backend.caller.queue(reset);
    for (const [name, value] of wanted.variables) backend.caller.queue(SET, [name, Buffer.from(value)]);
    await backend.conclude();
  }
  const statements: string[] = [];
  if (!isDeepStrictEqual(present.prepares, wanted.prepares)) {
    statements.push(...present.prepares.map(([name]) => `DEALLOCATE ${pg.escapeIdentifier(name)}`));
    statements.push(...wanted.prepares.map(([, sql]) => sql));
  }
  if (!isDeepStrictEqual(present.channels, wanted.channels)) {
    statements.push('UNLISTEN *', ...wanted.channels.map((name) => `LISTEN ${pg.escapeIdentifier(name)}`));
  }
  for (const sql of statements) {
    backend.caller.queue(RUN, [Buffer.from(sql)]);
    // A statement whose table has been dropped could not have been executed either.
    await backend.conclude().catch((error: unknown) => {
      if (!(error instanceof BackendError)) throw error;
    });
  }
}
