import type { TableName } from '../../shared/writeset.js';
import type { QueryPlan } from '../analysis/plan.js';
import type { Catalog } from '../catalog/catalog.js';
import { append, groupBy } from '../catalog/grouping.js';
import type { Code, Relation, Routine } from '../catalog/model.js';

/** A sequence that has an owner. */
export interface Drawable {
  readonly name: TableName;
  readonly oid: number;
  /** The object ids of the relations, functions and types whose definitions name it. */
  readonly users: readonly number[];
}

const WORD = /"((?:[^"\s]|""| )+)"|[\w$\u0080-\uffff]+/g;
/** Without one of these words, naming a sequence neither draws from it nor needs its position. */
const USES_SEQUENCE =
  /\b(nextval|setval|last_value|restart|minvalue|maxvalue|cycle|rename|comment)\b|\balter\s+sequence\b|^\s*alter\b.*\b(as|type)\b/is;
/** The same for naming a table that has one. */
const USES_TABLE =
  /\b(insert|copy|setval|nextval|minvalue|maxvalue|cycle)\b|\bupdate\b.*\bdefault\b|\balter\b.*\b(type|restart|start|increment|cache|owner|schema)\b/is;
const TAKES_NAMES = /\b(nextval|setval|execute)\b/i;
/** EXECUTE of anything but one whole literal. A trigger's EXECUTE FUNCTION and GRANT EXECUTE ON run nothing. */
const COMPUTES_COMMAND =
  /\bexecute\b(?!\s*'(?:[^']|'')*'\s*(?:;|into\b|using\b|loop\b)|\s+(?:function|procedure|on)\b)/i;
/** A draw or a setval whose sequence is not given by literals. */
const COMPUTES_SEQUENCE =
  /\b(?:nextval|setval)\s*\((?!\s*(?:(?:pg_catalog\.)?pg_get_serial_sequence\s*\(\s*'[^']*'\s*,\s*)?'+[^']*'+[\s)]*(?:::\s*\w+[\s)]*)*(?:[,)]))/i;
/** In a statement's own text, the values of parameters are known. */
const PARAMETER = /\$\d+/g;
const SHOWS_DRAW = /\b(insert|copy|merge|nextval|setval)\b/i;
const SHOWS_DDL = /\b(alter|drop|restart)\b/i;
/** Longer values are no names, and later ones are data. */
const MAX_VALUE_CHARACTERS = 200;
const MAX_VALUES = 32;

function wordsOf(text: string): string[] {
  return Array.from(
    text.matchAll(WORD),
    ([word, quoted]) => quoted?.replaceAll('""', '"') ?? word.toLowerCase(),
  );
}

/** What code may do to sequences whose names it works out as it runs. */
export interface Unnamed {
  /** It may use any sequence. */
  readonly any: boolean;
  /** It has the words of a draw, and none of DDL that could change a sequence. */
  readonly onlyDraws: boolean;
}

interface Guess {
  readonly names: readonly TableName[];
  readonly unnamed: Unnamed;
  /** A literal or a parameter may name a further sequence. */
  readonly takesNames: boolean;
}

/**
 * Guesses which sequences a statement will draw from, by following names through the catalog, so that this
 * replica can ask for them first. A miss costs a replay and nothing else: the sequence is barred.
 */
export class LikelyDraws {
  readonly #catalog: Catalog;
  readonly #sequences: ReadonlyMap<TableName, Drawable>;
  readonly #guesses = new WeakMap<QueryPlan, Guess>();
  /** Made on first use, since only a replica with clients needs it. */
  #index: Index | undefined;

  constructor(catalog: Catalog, sequences: ReadonlyMap<TableName, Drawable>) {
    this.#catalog = catalog;
    this.#sequences = sequences;
  }

  /** `values` are the statement's literals and parameters, which other statements of its plan may not share. */
  of(plan: QueryPlan, sql: string, path: readonly string[], values: () => string[]): readonly TableName[] {
    const guess = this.#guess(plan, sql, path);
    if (!guess.takesNames) return guess.names;
    const walk = this.#walk(path);
    for (const value of values().slice(0, MAX_VALUES))
      if (value.length <= MAX_VALUE_CHARACTERS) walk.text(`nextval ${value}`);
    return [...guess.names, ...walk.names];
  }

  /** `executes` is the text of the prepared statement that it executes. */
  unnamed(plan: QueryPlan, sql: string, path: readonly string[], executes: string | undefined): Unnamed {
    if (plan.executes === null) return this.#guess(plan, sql, path).unnamed;
    const walk = this.#walk(path);
    walk.statement(executes ?? '');
    return walk.unnamed;
  }

  /** For text that has no plan of its own, and for relations that go by other names than the catalog's. */
  inText(
    sql: string,
    path: readonly string[],
    renamed: readonly (readonly [oid: number, name: TableName])[],
  ): TableName[] {
    const walk = this.#walk(path);
    const words = new Set(wordsOf(sql));
    const meant = renamed.filter(([, name]) => words.has(wordsOf(name).at(-1) ?? ''));
    const known = meant
      .flatMap(([oid]) => this.#catalog.byOid(oid) ?? [])
      .filter(({ kind }) => kind !== 'sequence');
    walk.text([sql, ...known.map(({ name }) => name)].join(' '));
    return [...walk.names];
  }

  #guess(plan: QueryPlan, sql: string, path: readonly string[]): Guess {
    const known = this.#guesses.get(plan);
    if (known) return known;
    const walk = this.#walk(path);
    const { capture } = plan;
    const rewritten = typeof capture === 'object' && plan.sequences === 'none';
    if (!rewritten) walk.statement(sql);
    const names = rewritten
      ? capture.sequences.flatMap((at) => capture.relation.columns[at]?.sequence ?? [])
      : [...walk.names];
    const guess = { names, unnamed: walk.unnamed, takesNames: walk.takesNames };
    this.#guesses.set(plan, guess);
    return guess;
  }

  #walk(path: readonly string[]): Walk {
    this.#index ??= indexOf(this.#catalog, this.#sequences.values());
    return new Walk(this.#catalog, this.#index.relations, this.#index.byUser, path);
  }
}

interface Index {
  /** By their unqualified names. */
  readonly relations: ReadonlyMap<string, readonly Relation[]>;
  readonly byUser: ReadonlyMap<number, readonly TableName[]>;
}

function indexOf(catalog: Catalog, sequences: Iterable<Drawable>): Index {
  const byUser = new Map<number, TableName[]>();
  for (const { name, oid, users } of sequences) {
    append(byUser, oid, name);
    for (const user of users) append(byUser, user, name);
  }
  return { relations: groupBy(catalog.relations, (relation) => relation.localName), byUser };
}

class Walk {
  readonly names = new Set<TableName>();
  takesNames = false;
  readonly #catalog: Catalog;
  readonly #relations: ReadonlyMap<string, readonly Relation[]>;
  readonly #byUser: ReadonlyMap<number, readonly TableName[]>;
  readonly #path: readonly string[];
  readonly #seen = new Set<string>();
  /** The texts that compute a command, or the name of a sequence. */
  readonly #computing: string[] = [];

  constructor(
    catalog: Catalog,
    relations: ReadonlyMap<string, readonly Relation[]>,
    byUser: ReadonlyMap<number, readonly TableName[]>,
    path: readonly string[],
  ) {
    this.#catalog = catalog;
    this.#relations = relations;
    this.#byUser = byUser;
    this.#path = path;
  }

  get unnamed(): Unnamed {
    const text = this.#computing.join(' ');
    return { any: text !== '', onlyDraws: SHOWS_DRAW.test(text) && !SHOWS_DDL.test(text) };
  }

  statement(sql: string): void {
    // Elsewhere the word is data, or the name of a column.
    const hasCode = /\b(do|function|procedure)\b/i.test(sql);
    if ((hasCode && COMPUTES_COMMAND.test(sql)) || COMPUTES_SEQUENCE.test(sql.replace(PARAMETER, "''")))
      this.#computing.push(sql);
    this.text(sql);
  }

  /** `schema` is that of the function whose body it is. */
  text(text: string, schema?: string): void {
    const words = new Set(wordsOf(text));
    const reachable = (object: { readonly schema: string }): boolean =>
      object.schema === schema || this.#path.includes(object.schema) || words.has(object.schema);
    const [usesSequence, usesTable] = [USES_SEQUENCE.test(text), USES_TABLE.test(text)];
    const writes = usesTable || words.has('update') || words.has('delete') || words.has('truncate');
    this.takesNames ||= TAKES_NAMES.test(text);
    for (const word of words) {
      for (const routine of this.#catalog.routinesByName.get(word)?.filter(reachable) ?? [])
        this.#routine(routine);
      for (const relation of this.#relations.get(word)?.filter(reachable) ?? []) {
        if (relation.kind === 'sequence' ? usesSequence : relation.kind === 'view' || writes)
          this.#relation(relation, usesTable);
      }
    }
  }

  #first(key: string): boolean {
    return this.#seen.size < this.#seen.add(key).size;
  }

  #add(user: number): void {
    for (const name of this.#byUser.get(user) ?? []) this.names.add(name);
  }

  #routine(routine: Routine | undefined): void {
    if (!routine || !this.#first(`f${routine.oid}`)) return;
    this.#add(routine.oid);
    const { source, volatility } = routine;
    if ((volatility === 'v' && COMPUTES_COMMAND.test(source)) || COMPUTES_SEQUENCE.test(source))
      this.#computing.push(source);
    this.text(source, routine.schema);
    for (const code of routine.code) this.#code(code, volatility === 'v');
  }

  #code({ functions, relations }: Code, inserts: boolean): void {
    for (const oid of functions) this.#routine(this.#catalog.routines.get(oid));
    for (const oid of inserts ? relations : []) this.#relation(this.#catalog.byOid(oid), true);
  }

  #relation(named: Relation | undefined, inserts: boolean): void {
    if (!named || !this.#first(`${inserts}${named.oid}`)) return;
    if (inserts || named.kind === 'sequence' || named.kind === 'view') this.#add(named.oid);
    if (named.view) this.#code(named.view.code, inserts);
    for (const column of inserts ? named.columns : []) {
      this.#add(column.typeOid);
      if (column.sequence) this.names.add(column.sequence);
      if (column.default) this.#code(column.default, false);
    }
    for (const relation of this.#catalog.family(named)) {
      for (const trigger of relation.triggers) this.#routine(this.#catalog.routines.get(trigger.function));
      for (const { table } of relation.cascades) this.#relation(this.#catalog.byOid(table), false);
    }
  }
}
