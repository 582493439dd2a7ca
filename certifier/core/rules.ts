import type { CertificationRequest } from '../../shared/certification.js';
import { DATABASES, ROLES, scoped, WITNESSED } from '../../shared/databases.js';
import type { Read } from '../../shared/readset.js';
import { dropsRole, indexesOf, SCHEMA, type TableKeys, type Version } from '../../shared/writeset.js';
import type { CertDb } from '../certdb/certdb.js';
import type { Conflict } from './conflict.js';
import { namesOf, writtenTables } from './footprint.js';

export function alterationConflict(db: CertDb, request: CertificationRequest): Conflict | null {
  if (db.lastAlteration <= request.snapshot) return null;
  const schema = scoped(request.writeset.database, SCHEMA);
  for (const table of namesOf(request)) {
    const winner = db.history(table)?.alteredAt ?? 0;
    const since = (table === schema ? request.schemaSince : undefined) ?? request.snapshot;
    if (winner > since) return { kind: 'conflict', cause: 'schema', table, winner };
  }
  for (const table of Array.from(writtenTables(request.writeset), indexesOf)) {
    const winner = db.history(table)?.alteredAt ?? 0;
    if (winner > (request.keyedAt ?? request.snapshot))
      return { kind: 'conflict', cause: 'schema', table, winner };
  }
  return null;
}

/** What a witness found holds only for the schema, the roles and the databases that it saw. */
export function witnessConflict(
  db: CertDb,
  { witnessedAt, writeset }: CertificationRequest,
): Conflict | null {
  if (witnessedAt === undefined) return null;
  const table = scoped(writeset.database, SCHEMA);
  const altered = db.history(table)?.alteredAt ?? 0;
  if (altered > witnessedAt) return { kind: 'conflict', cause: 'schema', table, winner: altered };
  const winner = Math.max(
    db.history(ROLES)?.alteredAt ?? 0,
    writeset.steps.some(({ kind }) => kind === 'ddl') ? (db.history(DATABASES)?.changedAt ?? 0) : 0,
    // DDL in any database may have given the role an object.
    writeset.steps.some(dropsRole) ? db.lastAlteration : 0,
  );
  return winner > witnessedAt ? { kind: 'conflict', cause: 'schema', table: WITNESSED, winner } : null;
}

/** Replicas copy a template before the new database is certified. */
export function templateConflict(db: CertDb, { writeset: { steps } }: CertificationRequest): Conflict | null {
  const [step] = steps;
  if (step?.kind !== 'database' || step.action !== 'create' || !step.template) return null;
  const winner = db.lastWriteTo(step.template.id);
  return winner > step.template.copiedAt
    ? { kind: 'conflict', cause: 'schema', table: DATABASES, winner }
    : null;
}

export function keyConflict(db: CertDb, checks: readonly TableKeys[], snapshot: Version): Conflict | null {
  for (const { table, keys, hashes } of checks) {
    const history = db.history(table);
    if (!history || history.changedAt <= snapshot) continue;
    for (const key of keys) {
      const winner = history.markedAt(key);
      if (winner > snapshot) return { kind: 'conflict', cause: 'key', table, winner, key };
    }
    const winner = hashes ? history.markedAmong(hashes, snapshot) : 0;
    if (winner > 0) return { kind: 'conflict', cause: 'key', table, winner };
  }
  return null;
}

/** A read with no version of its own counts from `usual`. */
export function readConflict(
  db: CertDb,
  reads: readonly Read[],
  snapshot: Version,
  usual = snapshot,
): Conflict | null {
  for (const read of reads) {
    const winner = db.readWinner(read, Math.max(read.since ?? usual, snapshot));
    if (winner > 0) return { kind: 'conflict', cause: 'read', table: read.table, winner, read };
  }
  return null;
}

/** A join loses when one of its members does, unless the copies show that the change found no partner. */
export function joinConflict(db: CertDb, request: CertificationRequest): Conflict | null {
  for (const join of request.readset.joins) {
    for (const [place, read] of join.reads.entries()) {
      const snapshot = Math.max(read.since ?? 0, request.snapshot);
      const suspect = db.readWinner(read, snapshot);
      if (suspect === 0) continue;
      // The transaction's own rows may have been the partners, and no copy holds those.
      const written = writtenTables(request.writeset);
      const sawOwnRows = join.reads.some(({ table }) => written.has(table));
      const exact = sawOwnRows ? 'cannot-tell' : db.joinWinner(join, place, snapshot);
      const winner = exact === 'cannot-tell' ? suspect : exact;
      if (winner > 0) return { kind: 'conflict', cause: 'join', table: read.table, winner, read, join };
    }
  }
  return null;
}
