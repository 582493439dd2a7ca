import type { Node } from 'libpg-query';
import type { Catalog } from '../../catalog/catalog.js';
import { isCompiled, isHarmlessCompiled } from '../../catalog/mentions.js';
import { type Code, FIRST_USER_OID, type Routine } from '../../catalog/model.js';
import { OID } from '../../catalog/types.js';
import { Names } from '../names.js';
import { forServer } from '../text/keywords.js';
import { tokensOf } from '../text/tokens.js';
import { as, walk } from '../text/tree.js';
import { builtinEffects } from './builtin-functions.js';
import { Effect, type Effects, hidden, union } from './effect.js';
import { type RoutineBody, routineBody } from './routine-source.js';
import { type TriggerBody, triggerBody } from './trigger-source.js';

/** Nodes by which a query does more than compute from its arguments. */
const TOUCHES_TABLES = /^(RangeVar|intoClause|(Insert|Update|Delete|Merge)Stmt)$/;

/** What the functions, types and stored expressions of one catalog may do. Worked out on first use. */
export class CodeEffects {
  readonly #catalog: Catalog;
  /** A function's body may be run under any search path. */
  readonly #anyPath: Names;
  readonly #functions = new Map<number, Effects>();
  readonly #types = new Map<number, Effects>();
  readonly #bodies = new Map<number, RoutineBody | null>();
  readonly #triggerBodies = new Map<number, TriggerBody | null>();
  #implicit: { builtin: Effects; user: Effects } | undefined;

  constructor(catalog: Catalog) {
    this.#catalog = catalog;
    this.#anyPath = new Names(catalog, this, null, []);
  }

  ofFunction(oid: number): Effects {
    const builtin = this.#catalog.builtins.functionsByOid.get(oid);
    if (builtin) return builtinEffects(builtin);
    const routine = this.#catalog.routines.get(oid);
    return routine ? memoized(this.#functions, oid, () => this.#ofRoutine(routine)) : Effect.opaque;
  }

  ofOperator(oid: number): Effects {
    if (oid < FIRST_USER_OID) return Effect.none;
    return hidden(this.ofFunction(this.#catalog.operators.get(oid)?.function ?? 0));
  }

  /** Of making a value of this type: the checks of the domains in it. */
  ofType(oid: number): Effects {
    const type = this.#catalog.types.get(oid);
    if (!type) return Effect.opaque;
    return memoized(this.#types, oid, () =>
      union(this.#catalog.types.parts(oid), (part) => {
        if (part.oid < FIRST_USER_OID) return Effect.none;
        return union(part.checks, (check) => this.ofCode(check));
      }),
    );
  }

  /** Of making a value whose type we cannot tell. */
  ofAnyType(): Effects {
    const domains = this.#catalog.types.user.filter((type) => type.kind === 'domain');
    return union(domains, (type) => this.ofType(type.oid));
  }

  /** Of a cast to this type that the text spells out. */
  ofCastTo(oid: number): Effects {
    const targets = new Set(this.#catalog.types.parts(oid).map((part) => part.oid));
    const casts = this.#catalog.casts.filter((cast) => cast.function !== 0 && targets.has(cast.target));
    return this.ofType(oid) | union(casts, (cast) => hidden(this.ofFunction(cast.function)));
  }

  /** A subquery in stored code makes it opaque, unless the caller follows its relations itself. */
  ofCode(code: Code, followsRelations = false): Effects {
    return hidden(
      (code.relations.length > 0 && !followsRelations ? Effect.opaque : Effect.none) |
        union(code.functions, (oid) => this.ofFunction(oid)) |
        union(code.operators, (oid) => this.ofOperator(oid)) |
        union(code.types, (oid) => this.ofType(oid)),
    );
  }

  /**
   * Of the functions that PostgreSQL calls where the text names none: automatic casts, casts to JSON
   * and the support of sorts and indexes. Most can run only where a user's type is in play.
   */
  implicit(userTypes: boolean): Effects {
    if (!this.#implicit) {
      const { casts, routines, supportFunctions } = this.#catalog;
      // Support functions in C are seldom marked IMMUTABLE, but run inside index code, where no query can.
      const interpreted = supportFunctions.filter((oid) => {
        const routine = routines.get(oid);
        return routine && !isCompiled(routine);
      });
      const unseen = casts.filter(
        (cast) => cast.function !== 0 && (cast.automatic || cast.target === OID.json),
      );
      const builtin = unseen.filter((cast) => Math.max(cast.source, cast.target) < FIRST_USER_OID);
      const of = (oid: number) => hidden(this.ofFunction(oid));
      this.#implicit = {
        builtin: union(builtin, (cast) => of(cast.function)),
        user: union(unseen, (cast) => of(cast.function)) | union(interpreted, of),
      };
    }
    return userTypes ? this.#implicit.user : this.#implicit.builtin;
  }

  /** The fields of the new row that a trigger's function may change; null for any. */
  assignedBy(oid: number): readonly string[] | null {
    const routine = this.#catalog.routines.get(oid);
    return (routine && this.#bodyOf(routine)?.assigns) ?? null;
  }

  triggerBody(oid: number): TriggerBody | null {
    const routine = this.#catalog.routines.get(oid);
    if (routine && !this.#triggerBodies.has(oid))
      this.#triggerBodies.set(oid, triggerBody(this.#forParser(routine)));
    return this.#triggerBodies.get(oid) ?? null;
  }

  #bodyOf(routine: Routine): RoutineBody | null {
    if (!this.#bodies.has(routine.oid)) this.#bodies.set(routine.oid, routineBody(this.#forParser(routine)));
    return this.#bodies.get(routine.oid) ?? null;
  }

  #forParser(routine: Routine): Routine {
    return { ...routine, source: forServer(routine.source, this.#catalog.serverVersion) };
  }

  #ofRoutine(routine: Routine): Effects {
    const signature = union([...routine.argumentTypes, routine.returnType], (oid) => this.ofType(oid));
    const stored = union(routine.code, (code) => this.ofCode(code));
    const common = Effect.code | signature | stored | (routine.isAggregate ? Effect.aggregate : 0);
    if (isCompiled(routine)) return common | (isHarmlessCompiled(routine) ? Effect.none : Effect.opaque);
    const body = this.#bodyOf(routine);
    if (!body) return common | Effect.opaque;
    const declared = routine.language === 'plpgsql' ? this.#ofDeclaredTypes(routine.source) : Effect.none;
    return common | declared | hidden(union(body.queries, (query) => this.#ofQuery(query)));
  }

  /** A variable of a domain type runs the domain's checks whenever it is assigned. */
  #ofDeclaredTypes(source: string): Effects {
    if (/%\s*(?:row)?type\b/i.test(source)) return this.ofAnyType();
    const words = new Set([...tokensOf(source)].map((token) => token.text));

    const declared = this.#catalog.types.user.filter((type) => words.has(type.name));
    return union(declared, (type) => this.ofType(type.oid));
  }

  #ofQuery(query: Node): Effects {
    if (!as(query, 'SelectStmt')) return Effect.opaque;
    let effects: Effects = Effect.none;
    walk(query, (key, value) => {
      effects |= TOUCHES_TABLES.test(key) ? Effect.opaque : this.#anyPath.effectsOfNode(key, value);
      return true;
    });
    return effects;
  }
}

/** What refers to itself meets `opaque`, which is always a safe answer. */
function memoized(known: Map<number, Effects>, oid: number, compute: () => Effects): Effects {
  let effects = known.get(oid);
  if (effects === undefined) {
    known.set(oid, Effect.opaque);
    effects = compute();
    known.set(oid, effects);
  }
  return effects;
}
