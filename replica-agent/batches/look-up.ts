import { tokensOf } from '../analysis/text/tokens.js';
import { call } from '../backend/caller.js';
import type { ClientBackend } from '../backend/client-backend.js';
import type { Catalog } from '../catalog/catalog.js';
import type { LookUp, Procedure } from './program.js';

const PROCEDURES =
  call(`SELECT pg_catalog.convert_to(pg_catalog.concat(pg_catalog.to_jsonb(p.*)), 'UTF8') FROM pg_onecopy.procedures(
  pg_catalog.convert_from($1, coalesce($2::pg_catalog.name, pg_catalog.pg_client_encoding()))) p`);

const MAY_COMMIT = /\b(commit|rollback|call)\b/i;

/** A quick test, which spares most statements the rest. */
export function mayCommit(sql: string, catalog: Catalog): boolean {
  const tokens = tokensOf(sql);
  const command = tokens.next().value?.text;
  if (command !== 'call') return command === 'do' && MAY_COMMIT.test(sql);
  for (const { text } of tokens) {
    if (text === '(') break;
    // The catalog has no temporary procedures, and we may misread a name that is not ASCII.
    if (text === 'pg_temp' || /[^ -~]/.test(text)) return true;
    if (catalog.routinesByName.get(text)?.some(({ source }) => MAY_COMMIT.test(source))) return true;
  }
  return false;
}

/** Asks the client's own backend, since what a name means depends on its role and its path. */
export function lookUpIn(backend: Pick<ClientBackend, 'run'>, encoding: 'utf8' | 'latin1'): LookUp {
  return async (name, inStatement) => {
    const found: Procedure[] = [];
    const values = inStatement ? [Buffer.from(name, encoding), null] : [Buffer.from(name), 'UTF8'];
    await backend.run(PROCEDURES, values, ([json]) => found.push(JSON.parse(String(json))));
    return found;
  };
}
