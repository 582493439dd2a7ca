import type { InsertStmt } from 'libpg-query';
import type { TableName } from '../../../shared/writeset.js';
import type { Catalog } from '../../catalog/catalog.js';
import { FIRST_USER_OID, type Relation } from '../../catalog/model.js';
import type { CodeEffects } from '../effects/code-effects.js';
import { Effect, type Effects, union } from '../effects/effect.js';
import { Consequences, type Write } from '../effects/writes.js';
import type { Names } from '../names.js';
import type { Context } from '../plan.js';
import { type Origin, Scan } from './scan.js';

/** What statements are analysed against. */
export interface Environment {
  readonly catalog: Catalog;
  readonly code: CodeEffects;
  readonly context: Context;
  readonly names: Names;
  /** For a view's text, which hides the schema of operators that it writes as IN or USING. */
  readonly viewNames: Names;
}

/** Views and CTEs are expanded at each use, which can multiply; past this we stop looking. */
const MAX_EXPANSIONS = 1000;

export class TooComplex extends Error {}

/** What the walk over one statement has found so far. */
export class Findings {
  readonly environment: Environment;
  readonly scans: Scan[] = [];
  readonly writes: Write[] = [];
  readonly consequences: Consequences;
  /** Equalities of inner joins. */
  readonly equalities: (readonly [Origin, Origin])[] = [];
  /** The scans that stand for the rows which ON CONFLICT may meet. */
  readonly arbiterScans = new Map<InsertStmt, Scan>();
  readonly depends = new Set<TableName>();
  effects: Effects = Effect.none;
  /** Whether a value of a user's type, or a whole row, is in play. */
  userTypes = false;
  /** Whether a table may be reached by row address, which PostgreSQL does not count as a scan. */
  usesAddresses = false;
  /** Window functions met so far, and calls with an effect: neither lets a condition past. */
  barriers = 0;
  queue: TableName | null = null;
  #expansions = 0;

  constructor(environment: Environment) {
    this.environment = environment;
    this.consequences = new Consequences(environment.catalog, environment.code);
  }

  add(effects: Effects): void {
    this.effects |= effects;
    if (effects & (Effect.opaque | Effect.session)) this.barriers += 1;
    if (effects & Effect.code) this.userTypes = true;
  }

  expand(): void {
    this.#expansions += 1;
    if (this.#expansions > MAX_EXPANSIONS) throw new TooComplex();
  }

  /** `inherits` is false under ONLY. */
  scan(relation: Relation, inherits: boolean): Scan {
    const { catalog, code } = this.environment;
    const family = inherits ? catalog.family(relation) : [relation];
    const scan = new Scan(relation, family.filter(storesRows));
    for (const member of family) if (!storesRows(member)) this.depends.add(member.name);
    if (family.some((member) => member.kind === 'foreign')) this.add(Effect.session);
    if (relation.policies) {
      scan.usesAll = true;
      this.add(union(relation.policies, (policy) => code.ofCode(policy)));
    }
    for (const { typeOid, baseType } of relation.columns) {
      if (typeOid < FIRST_USER_OID) continue;
      this.userTypes = true;
      // A literal that meets an array of a domain becomes one, and passes the domain's checks.
      this.effects |= code.ofType(baseType);
    }
    this.scans.push(scan);
    return scan;
  }

  write(write: Write): void {
    this.writes.push(write);
    this.consequences.add(write);
  }
}

export function tablesOf({ scans, consequences }: Findings): TableName[] {
  const stores = [...scans.flatMap((scan) => scan.stores), ...[...consequences.written].filter(storesRows)];
  return [...new Set([...stores.map((table) => table.name), ...consequences.related])];
}

export function storesRows(relation: Relation): boolean {
  return relation.kind === 'table' || relation.kind === 'matview';
}
