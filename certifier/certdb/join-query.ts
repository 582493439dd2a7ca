import type { JoinColumn, JoinRead, Read } from '../../shared/readset.js';
import type { Version } from '../../shared/writeset.js';
import { Condition, combine } from './condition.js';
import type { Engine } from './engine.js';
import type { Relation } from './relation.js';
import { sameKinds } from './tuple.js';
import type { VersionedCopy } from './versioned-copy.js';

/** Each member may bring two thousand parameters, and SQLite takes 32,766. */
const MAX_JOIN_MEMBERS = 12;

type Equality = JoinRead['equalities'][number];

export interface JoinCheck {
  readonly join: JoinRead;
  /** The member whose changes are in question. */
  readonly place: number;
  readonly snapshot: Version;
  readonly changes: Relation;
  /** One for each member. */
  readonly copies: readonly VersionedCopy[];
}

/**
 * Looks for a changed tuple that had partners in every other member: an old tuple just before its
 * version, or a new one at it. Without one, no version after the snapshot changed the join's result.
 */
export function joinWinner(engine: Engine, check: JoinCheck): Version | 'cannot-tell' {
  const { join, place, snapshot, changes, copies } = check;
  const read = join.reads[place];
  const ownCopy = copies[place];
  if (!read || !ownCopy || !sameKinds(ownCopy.columns, changes.columns)) return 'cannot-tell';
  if (join.reads.length > MAX_JOIN_MEMBERS) return 'cannot-tell';
  if (!engine.afford(changes.tuples.total - changes.tuples.totalAt(snapshot))) return 'cannot-tell';
  const equalities = join.equalities.filter((equality) => comparable(equality, copies));
  const aliasOf = (member: number) => (member === place ? 'a' : `p${member}`);
  const nameOf = (side: JoinColumn) => `${aliasOf(side.read)}.c${side.column}`;

  const impact = changes.impact(withJoinColumns(read, place, equalities), snapshot);
  const from = [impact.from];
  const where = [impact.where];
  const parameters = impact.parameters;
  const partners = partnersInOrder(place, equalities);
  for (const { read: member, column } of partners) {
    const copy = copies[member] as VersionedCopy;
    const alias = aliasOf(member);
    const condition = new Condition((join.reads[member] as Read).where, copy.columns, `${alias}.`);
    const moment = 'a.version - 1 + a.is_new';
    from.push(`${copy.name} ${alias} INDEXED BY ${copy.indexOn(column)}`);
    where.push(`step(${alias}.id)`, `${alias}.born <= ${moment}`, `${alias}.died > ${moment}`, condition.sql);
    parameters.push(...condition.values);
  }
  const joined = new Set([place, ...partners.map((partner) => partner.read)]);
  for (const [left, right] of equalities) {
    if (joined.has(left.read)) where.push(`${nameOf(left)} = ${nameOf(right)}`);
  }

  // CROSS JOIN fixes the order: from the few changed tuples outwards.
  const sql = `SELECT a.version FROM ${from.join(' CROSS JOIN ')} WHERE ${combine(where, ' AND ')} LIMIT 1`;
  const winner = engine.getWithinBudget(engine.cached(sql) ?? engine.cache(sql, sql), parameters);
  return winner === 'over-budget' ? 'cannot-tell' : (winner ?? 0);
}

/** Leaving an equality out only widens the join. */
function comparable([left, right]: Equality, copies: readonly VersionedCopy[]): boolean {
  const kind = copies[left.read]?.columns[left.column]?.kind;
  return kind !== undefined && kind !== 'opaque' && kind === copies[right.read]?.columns[right.column]?.kind;
}

function withJoinColumns(read: Read, place: number, equalities: readonly Equality[]): Read {
  if (read.columns === 'all') return read;
  const sides = equalities.flat().filter((side) => side.read === place);
  return { ...read, columns: [...read.columns, ...sides.map((side) => side.column)] };
}

/** The members that equalities connect to `place`, each with the column by which it is reached. */
function partnersInOrder(place: number, equalities: readonly Equality[]): JoinColumn[] {
  const reached = new Set([place]);
  const partners: JoinColumn[] = [];
  for (const member of reached) {
    for (const [left, right] of equalities) {
      const far = left.read === member ? right : right.read === member ? left : null;
      if (!far || reached.has(far.read)) continue;
      reached.add(far.read);
      partners.push(far);
    }
  }
  return partners;
}
