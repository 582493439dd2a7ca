import pg from 'pg';
import type { DatabaseStep } from '../../shared/databases.js';
import { SqlError } from '../../shared/errors.js';
import type { Testimony } from '../../shared/witness.js';
import { requireUnused } from './in-use.js';
import type { ProposalsOptions } from './proposals.js';
import { stagedName } from './staging.js';

const TAKEN = 'SELECT FROM pg_database WHERE datname = $1';
const COLLATION =
  'SELECT pg_database_collation_actual_version(oid) AS version FROM pg_database WHERE datname = $1';
/** The rule of pg_terminate_backend. */
const PROTECTED = `SELECT FROM pg_stat_activity JOIN pg_authid victim ON victim.oid = usesysid, pg_authid own
  WHERE pid = ANY ($1) AND own.rolname = $2 AND NOT own.rolsuper
    AND (victim.rolsuper OR NOT (pg_has_role(own.oid, victim.oid, 'USAGE') OR pg_has_role(own.oid, 'pg_signal_backend', 'USAGE')))`;
const SERVER_TROUBLE = /^(53|57|58|08)/;

/** What this replica has to say about a step before it is certified. A new database is left ready for its entry. */
export async function tryStep(means: ProposalsOptions, step: DatabaseStep): Promise<Testimony> {
  try {
    return { kind: 'applied', digests: await rehearse(means, step) };
  } catch (error) {
    const code = error instanceof SqlError || error instanceof pg.DatabaseError ? error.code : undefined;
    if (code === undefined || SERVER_TROUBLE.test(code)) return { kind: 'unable' };
    return { kind: 'failed', code, reason: (error as Error).message };
  }
}

async function rehearse(means: ProposalsOptions, step: DatabaseStep): Promise<Record<string, string>> {
  const { query, staging, databases } = means;
  const find = (id: string | undefined) => databases().find((database) => database.id === id);
  if ((step.action === 'create' || step.action === 'rename') && (await query(TAKEN, [step.name])).rowCount)
    throw new SqlError('42P04', `database "${step.name}" already exists`);
  if (step.action === 'drop' && step.forcedBy !== null) {
    const pids = [...(find(step.id)?.replica?.sessions.keys() ?? [])];
    if ((await query(PROTECTED, [pids, step.forcedBy])).rowCount)
      throw new SqlError('42501', 'permission denied to terminate process');
  } else if (step.action === 'drop' || step.action === 'rename') requireUnused(find(step.id), 'database');
  if (step.action !== 'create') return {};
  requireUnused(find(step.template?.id), 'source database');
  await staging.stage(step);
  const { rows } = await query<{ version: string | null }>(COLLATION, [stagedName(step.id)]);
  return { collation: rows[0]?.version ?? '' };
}
