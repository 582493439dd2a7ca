import { type JoinRead, type Predicate, type Read, TRUE } from '../../../shared/readset.js';
import type { Relation } from '../../catalog/model.js';
import type { Execution, Reads } from '../plan.js';
import { Bindings, type Dialect } from '../values/bindings.js';
import { type Bound, boundPredicate } from './bounds.js';
import { Evaluation } from './evaluation.js';
import type { Findings } from './findings.js';
import { combine, mapLeaves, withinLimits } from './predicates.js';
import { type Origin, originsOf, type Scan } from './scan.js';

export const NO_READS: Reads = { reads: [], joins: [], guards: [] };

/** One scan, made ready to be filled in many times. */
interface Member {
  readonly scan: Scan;
  /** The columns read when its predicate is exact, and when it is not. */
  readonly columns: Read['columns'];
  readonly columnsIfWidened: Read['columns'];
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

  constructor(found: Findings, bound: Bound | null, dialect: Dialect) {
    const places = new Map(found.scans.map((scan, at) => [scan, at]));

    this.#members = found.scans.map((scan) => memberOf(scan, places));
    this.#joins = joinsOf(found, this.#members);
    this.#bound = bound;
    this.#dialect = dialect;
  }

  fill(execution: Execution): Reads {
    if (this.#members.length === 0) return NO_READS;
    const bindings = new Bindings(this.#dialect, execution);
    const own = this.#members.map(({ scan }) => {
      const evaluation = new Evaluation(bindings);
      const terms = scan.conditions.map((condition) => evaluation.of(condition));
      return { where: combine('and', terms), widened: evaluation.widened };
    });
    const reads: Read[] = [];
    const guards: Read[] = [];
    const joins = this.#joins.map((equalities) => ({ reads: [] as Read[], equalities }));
    for (const [at, member] of this.#members.entries()) {
      const terms = [at, ...member.twins].map((each) => own[each]?.where ?? TRUE);
      for (const { member: other, from, to } of member.carried)
        terms.push(carry(own[other]?.where ?? TRUE, from, to));
      if (this.#bound?.scan === member.scan) terms.push(boundPredicate(this.#bound, bindings));
      const full = combine('and', terms);
      const where = withinLimits(full);
      const columns = own[at]?.widened || where !== full ? member.columnsIfWidened : member.columns;
      for (const { table, places } of member.stores) {
        const read = placed({ table: table.name, where, columns }, places);
        (joins[member.join]?.reads ?? reads).push(read);
        if (member.scan.lock !== 'none')
          guards.push(member.scan.lock === 'row' ? { ...read, columns: 'all' } : read);
      }
    }
    return { reads, joins, guards };
  }
}

function memberOf(scan: Scan, members: ReadonlyMap<Scan, number>): Member {
  const sorted = (positions: Iterable<number>) =>
    scan.usesAll ? 'all' : [...new Set(positions)].sort((a, b) => a - b);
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
    columns: sorted(scan.used),
    columnsIfWidened: sorted([...scan.used, ...tested]),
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
