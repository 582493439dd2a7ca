import type { CertificationRequest } from '../../shared/certification.js';
import { isDatabaseId } from '../../shared/databases.js';
import { OperatorError } from '../../shared/errors.js';
import type { Derivation, JoinColumn, JoinRead, Predicate, Read } from '../../shared/readset.js';
import { HASH_BYTES } from '../../shared/slices.js';
import type { Column, Step, TableKeys, Version } from '../../shared/writeset.js';

/** PostgreSQL's own limit. */
const MAX_COLUMNS = 1600;
/** Predicates are widened long before this depth; it only keeps the stack safe. */
const MAX_NESTING = 500;

const COMPARISONS = new Set(['=', '<>', '<', '<=', '>', '>=']);
const ACTIONS = new Set(['create', 'drop', 'rename', 'admit']);
const KINDS = new Set(['int', 'numeric', 'float', 'text', 'bpchar', 'time', 'opaque']);

/**
 * Throws unless the request is what its type says. The log is for ever, and the core cannot undo half
 * a commit. Written out by hand, since a schema library would copy a million rows to check them.
 */
export function validateRequest(request: CertificationRequest, newest: Version): void {
  check(isObject(request), 'it is not an object');
  check(isText(request.id) && request.id !== '', 'the id must be a text that is not empty');
  check(isCount(request.snapshot), 'the snapshot must be a version');
  if (request.snapshot > newest) {
    throw new OperatorError(`snapshot ${request.snapshot} is ahead of the log, which ends at ${newest}`);
  }
  const { readset, writeset, source, snapshot, lockedSince = snapshot, schemaSince = snapshot } = request;
  check(
    [lockedSince, schemaSince, request.keyedAt ?? snapshot].every(
      (since) => isCount(since) && since >= snapshot && since <= newest,
    ),
    'its locks date from no version',
  );
  check(isObject(readset) && all(readset.reads, isRead), 'a read is not well formed');
  check(all(readset.joins, isJoin), 'a join is not well formed');
  check(all(request.guards, isRead), 'a guard is not well formed');
  check(all(request.checks, isKeys), 'a check is not well formed');
  check(all(request.depends, isText), 'a dependency is not a name');
  check(isObject(writeset) && all(writeset.steps, isStep), 'a step of the writeset is not well formed');
  const alone = writeset.steps.length === 1 && writeset.database === undefined;
  check(
    alone || !writeset.steps.some(({ kind }) => kind === 'database'),
    'a step about a database is not alone',
  );
  check(writeset.database === undefined || isDatabaseId(writeset.database), 'its database has no such id');
  check(all(writeset.marks, isKeys), 'a mark is not well formed');
  check(all(writeset.altered, isText), 'an alteration is not a name');
  check(
    isText(request.holder ?? '') && isText(request.idempotencyKey ?? ''),
    'a holder or key is not a text',
  );
  check(all(request.lanes ?? [], isText), 'a lane is not a name');
  check(!source || (isText(source.replica) && all(source.shapes, isShape)), 'the source is not well formed');
}

export function isColumns(columns: readonly Column[]): boolean {
  return all(columns, isColumn) && columns.length <= MAX_COLUMNS;
}

function check(condition: boolean, fault: string): void {
  if (!condition) throw new OperatorError(`malformed certification request: ${fault}`);
}

function all<T>(items: readonly T[], test: (item: T) => boolean): boolean {
  if (!Array.isArray(items)) return false;
  for (const item of items) if (item === null || item === undefined || !test(item)) return false;
  return true;
}

function isObject(value: unknown): boolean {
  return typeof value === 'object' && value !== null;
}

function isText(value: unknown): boolean {
  return typeof value === 'string';
}

function isCount(value: number): boolean {
  return Number.isSafeInteger(value) && value >= 0;
}

function isColumn({ name, kind }: Column): boolean {
  return isText(name) && KINDS.has(kind);
}

function isKeys({ table, keys, hashes }: TableKeys): boolean {
  const hashed = hashes === undefined || (hashes instanceof Uint8Array && hashes.length % HASH_BYTES === 0);
  return isText(table) && all(keys, isText) && hashed;
}

function isShape(shape: { readonly text: string; readonly tables: readonly string[] }): boolean {
  return isText(shape.text) && all(shape.tables, isText);
}

function isRead({ table, where, columns, since = 0, images = 'new' }: Read): boolean {
  return (
    isText(table) &&
    isObject(where) &&
    isPredicate(where, 0) &&
    (columns === 'all' || all(columns, isCount)) &&
    isCount(since) &&
    (images === 'new' || images === 'old')
  );
}

function isJoin({ reads, equalities }: JoinRead): boolean {
  const isSide = (side: JoinColumn) => isCount(side.read) && side.read < reads.length && isCount(side.column);
  return all(reads, isRead) && all(equalities, (sides) => all(sides, isSide) && sides.length === 2);
}

function isPredicate(predicate: Predicate, depth: number): boolean {
  switch (predicate.kind) {
    case 'true':
    case 'false':
      return true;
    case 'compare':
      return isCount(predicate.column) && COMPARISONS.has(predicate.op) && isText(predicate.value);
    case 'in':
      return isCount(predicate.column) && all(predicate.values, isText);
    case 'derived':
      return isCount(predicate.column) && isDerivation(predicate.by) && all(predicate.values, isText);
    case 'null':
      return isCount(predicate.column);
    case 'and':
    case 'or':
      return depth < MAX_NESTING && all(predicate.terms, (term) => isPredicate(term, depth + 1));
    default:
      return false;
  }
}

function isDerivation(by: Derivation): boolean {
  if (!isObject(by)) return false;
  return by.kind === 'field' ? all(by.path, isText) : by.kind === 'fold' || by.kind === 'md5';
}

function isPair(pair: readonly string[]): boolean {
  return all(pair, isText) && pair.length === 2;
}

function isStep(step: Step): boolean {
  switch (step.kind) {
    case 'rows':
      return (
        isText(step.table) &&
        isColumns(step.columns) &&
        all(step.deleted, isText) &&
        all(step.updated, isPair) &&
        all(step.inserted, isText) &&
        (step.slices === undefined || (all(step.slices, isCount) && step.slices.length > 0))
      );
    case 'clear':
      return isText(step.table);
    case 'ddl':
      if (!isText(step.replay ?? '') || !all(step.before ?? [], isText) || !all(step.after ?? [], isText))
        return false;
      return isText(step.sql) && (step.origin === null || isObject(step.origin?.settings));
    case 'owner':
      return [step.name, step.declared, step.value, step.owner ?? ''].every(isText) && isCount(step.shift);
    case 'database':
      return isDatabaseId(step.id) && isText(step.name) && ACTIONS.has(step.action);
    case 'maintenance':
      return isText(step.sql) && (step.origin === null || isObject(step.origin?.settings));
    case 'sequence':
      return isText(step.name) && isText(step.last);
    default:
      // That includes `members`, which only the certifier writes.
      return false;
  }
}
