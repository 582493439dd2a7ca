import { type JoinRead, type Predicate, type Read, TRUE } from '../../../shared/readset.js';
import type { Relation } from '../../catalog/model.js';
import type { Reads } from '../plan.js';
import { Bindings, type Dialect, type Values } from '../values/bindings.js';
import { type Bound, boundPredicate, holdsAfterWait } from './bounds.js';
import { Evaluation } from './evaluation.js';
import type { Findings } from './findings.js';
import { combine, mapLeaves, withinLimits } from './predicates.js';
import { type Origin, originsOf, type Recheck, type Scan } from './scan.js';

export const NO_READS: Reads = { reads: [], joins: [], guards: [] };

/** One scan, made ready to be filled in many times. */
interface Member {
  readonly scan: Scan;
  readonly columns: Read['columns'];
  /** The columns that its conditions test. */
  readonly tested: readonly number[];
  readonly recheck: Recheck | null;
  /** For each table, where the scan's columns lie in it; null when in the same places. */
  readonly stores: readonly { readonly table: Relation; readonly places: readonly number[] | null }[];
  /** Columns of other members that its own must equal, directly or through a chain of joins. */
  readonly carried: readonly { readonly member: number; readonly from: number; readonly to: number }[];
  readonly twins: readonly number[];
  /** The join whose read it is, or -1. */
  join: number;
}

/** The reads of a statement, but for its values. */
export class ReadTemplate {
  readonly #members: readonly Member[];
  readonly #joins: readonly JoinRead['equalities'][];
  readonly #bound: Bound | null;
  readonly #dialect: Dialect;
  /** The only scan, if each row that the statement counts is one of its rows. */
  readonly #counted: Scan | null;

  constructor(found: Findings, bound: Bound | null, counted: Scan | null, dialect: Dialect) {
    this.#counted = counted;
    const places = new Map(found.scans.map((scan, at) => [scan, at]));

    this.#members = found.scans.map((scan) => memberOf(scan, places));
    this.#joins = joinsOf(found, this.#members);
    this.#bound = bound;
    this.#dialect = dialect;
  }

  fill(execution: Values): Reads {
    if (this.#members.length === 0) return NO_READS;
    const bindings = new Bindings(this.#dialect, execution);
    const members = this.#members;
    const own = members.map(({ scan }) => {
      const evaluation = new Evaluation(bindings);
      const where = allOf(scan.conditions.map((condition) => evaluation.of(condition)));
      return { where, widened: evaluation.widened };
    });
    const reads: Read[] = [];
    const guards: Read[] = [];
    const joins = this.#joins.map((equalities) => ({ reads: [] as Read[], equalities }));
    for (let at = 0; at < members.length; at += 1) {
      const member = members[at] as Member;
      const terms = [own[at]?.where ?? TRUE];
      for (const twin of member.twins) terms.push(own[twin]?.where ?? TRUE);
      for (const { member: other, from, to } of member.carried)
        terms.push(carry(own[other]?.where ?? TRUE, from, to));
      const where = allOf(terms);
      const bounded =
        this.#bound?.scan === member.scan ? allOf([where, boundPredicate(this.#bound, bindings)]) : where;
      const widened = own[at]?.widened ?? false;
      const recheck = execution.locking ? member.recheck : null;
      const { lock } = member.scan;
      for (const read of readsOf(member, bounded, widened, member.columns)) {
        const { table, columns } = read;
        if (recheck?.kind === 'meets') reads.push({ table, where: read.where, columns, images: 'old' });
        else if (!recheck) (member.join < 0 ? reads : (joins[member.join]?.reads ?? reads)).push(read);
        if (lock === 'row') guards.push({ table, where: read.where, columns: 'all' });
        else if (lock === 'key' || (recheck && recheck.kind !== 'meets')) guards.push(read);
      }
      if (recheck?.kind !== 'locks') continue;
      // It has the newest version of each row that its snapshot showed it, and lacks only those that have come to qualify since.
      if (execution.locking?.hadRows && this.#counted === member.scan && namesOneRow(member.scan, where))
        continue;
      const within = holdsAfterWait(this.#bound, bindings) ? bounded : where;
      for (const { table, where, columns } of readsOf(member, within, widened, recheck.chosenBy))
        reads.push({ table, where, columns, images: 'new' });
    }
    if (!execution.locking || joins.length === 0) return { reads, joins, guards };
    // The equalities of a join that has lost a member no longer fit.
    const intact = (_: JoinRead, at: number) =>
      !this.#members.some(({ join, recheck }) => join === at && recheck);
    reads.push(...joins.filter((join, at) => !intact(join, at)).flatMap((join) => join.reads));
    return { reads, joins: joins.filter(intact), guards };
  }
}

function allOf(terms: readonly Predicate[]): Predicate {
  return (terms.length === 1 && terms[0]) || combine('and', terms);
}

/** One read for each table that the scan sees. Where `full` is not exact, the columns that it tests count too. */
function readsOf(member: Member, full: Predicate, widened: boolean, used: Read['columns']): Read[] {
  const where = withinLimits(full);
  const exact = !widened && where === full;
  const columns = exact || used === 'all' ? used : sorted([...used, ...member.tested]);
  return member.stores.map(({ table, places }) => placed({ table: table.name, where, columns }, places));
}

function namesOneRow({ relation, stores }: Scan, where: Predicate): boolean {
  if (!relation.identity || !relation.identityImmediate || stores.length !== 1) return false;
  const terms = where.kind === 'and' ? where.terms : [where];
  const pins = (term: Predicate, column: number): boolean =>
    (term.kind === 'compare' && term.op === '=' && term.column === column) ||
    (term.kind === 'in' && !term.negated && term.values.length === 1 && term.column === column);
  return relation.identity.every((column) => terms.some((term) => pins(term, column)));
}

function sorted(positions: Iterable<number>): number[] {
  return [...new Set(positions)].sort((a, b) => a - b);
}

function memberOf(scan: Scan, members: ReadonlyMap<Scan, number>): Member {
  const tested = scan.conditions.flatMap(originsOf).map((origin) => origin.position);
  const stores = scan.stores.map((table) => {
    const places = scan.relation.columns.map(({ name }) =>
      table.columns.findIndex((column) => column.name === name),
    );
    return { table, places: places.every((place, at) => place === at) ? null : places };
  });
  const carried = [...new Set(scan.matches.map(({ own }) => own.position))].flatMap((to) =>
    equalColumns(scan, to).map((other) => ({
      member: members.get(other.scan) ?? -1,
      from: other.position,
      to,
    })),
  );
  return {
    scan,
    columns: scan.usesAll ? 'all' : sorted(scan.used),
    tested,
    // As when a worker claims a job: it changes only rows that its subquery has locked.
    recheck:
      (scan.recheck && scan.twins.find(({ recheck }) => recheck?.kind === 'takes')?.recheck) ?? scan.recheck,
    stores,
    carried,
    twins: scan.twins.map((twin) => members.get(twin) ?? -1),
    join: -1,
  };
}

function equalColumns(scan: Scan, position: number): Origin[] {
  const chain: Pick<Origin, 'scan' | 'position'>[] = [{ scan, position }];
  const found: Origin[] = [];
  for (const link of chain) {
    for (const { own, other } of link.scan.matches) {
      const known = chain.some((each) => each.scan === other.scan && each.position === other.position);
      if (own.position !== link.position || known) continue;
      chain.push(other);
      if (other.scan.conditions.length > 0) found.push(other);
    }
  }
  return found;
}

/** What a predicate says of one column, said of another that is equal to it. */
function carry(predicate: Predicate, from: number, to: number): Predicate {
  return mapLeaves(predicate, (leaf) => (leaf.column === from ? { ...leaf, column: to } : TRUE));
}

function placed(read: Read, places: readonly number[] | null): Read {
  if (!places) return read;
  const place = (position: number) => places[position] ?? position;
  return {
    table: read.table,
    where: mapLeaves(read.where, (leaf) => ({ ...leaf, column: place(leaf.column) })),
    columns: read.columns === 'all' ? 'all' : read.columns.map(place),
  };
}

/** Groups the scans that inner joins connect, and marks each member with its group. */
function joinsOf(found: Findings, members: readonly Member[]): JoinRead['equalities'][] {
  const joinable = ({ scan }: Origin) =>
    !scan.nullable && scan.stores.length === 1 && scan.stores[0] === scan.relation;
  const equalities = found.equalities.filter((pair) => pair.every(joinable));
  const joins: JoinRead['equalities'][] = [];
  for (const first of members) {
    if (first.join >= 0) continue;
    const group = new Set([first.scan]);
    for (const scan of group) {
      for (const [a, b] of equalities) if (a.scan === scan || b.scan === scan) group.add(a.scan).add(b.scan);
    }
    if (group.size === 1) continue;
    const joined = members.filter((member) => group.has(member.scan));
    for (const member of joined) member.join = joins.length;
    const column = ({ scan, position }: Origin) => ({
      read: joined.findIndex((member) => member.scan === scan),
      column: position,
    });
    joins.push(
      equalities.filter(([a]) => group.has(a.scan)).map(([a, b]) => [column(a), column(b)] as const),
    );
  }
  return joins;
}
