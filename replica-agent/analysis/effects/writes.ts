import type { TableName } from '../../../shared/writeset.js';
import type { Catalog } from '../../catalog/catalog.js';
import {
  type CatalogColumn,
  type Command,
  FIRST_USER_OID,
  type Relation,
  type Trigger,
} from '../../catalog/model.js';
import type { CodeEffects } from './code-effects.js';
import { Effect, type Effects, hidden, union } from './effect.js';

/** One kind of change that a statement makes to one relation. */
export interface Write {
  readonly relation: Relation;
  /** The relation, and those of its partitions and children that the write can reach. */
  readonly reached: readonly Relation[];
  readonly command: Command;
  /** The columns that an update sets; null for any. */
  readonly assigned: readonly string[] | null;
  /** The columns that take their default in some row, and those that do in every inserted row. */
  readonly defaulted: readonly string[];
  readonly alwaysDefaulted: readonly string[];
}

/** A trigger that a write may fire. */
export interface Firing {
  readonly table: Relation;
  readonly trigger: Trigger;
  readonly command: Command;
  /** The write is an update that may move its row to another partition. */
  readonly moves: boolean;
  /** The write is a foreign key's, which runs as the table's owner. */
  readonly cascaded: boolean;
}

/** What follows from a statement's writes: triggers, defaults, checks and cascades. */
export class Consequences {
  /** Of all but the functions of triggers. */
  effects: Effects = Effect.none;
  triggerEffects: Effects = Effect.none;
  readonly firings: Firing[] = [];
  deferred: 'none' | 'constraints' | 'opaque' = 'none';
  /** Whether rows can change that RETURNING would not show, or it cannot be added. */
  needsTrigger = false;
  /** Columns that every inserted row fills from their sequence. Such draws are not in `effects`. */
  readonly sequences: number[] = [];
  /** Every relation written, and the tables at the other end of their foreign keys. */
  readonly written = new Set<Relation>();
  readonly related = new Set<TableName>();
  readonly #catalog: Catalog;
  readonly #code: CodeEffects;
  readonly #cascaded = new Set<string>();

  constructor(catalog: Catalog, code: CodeEffects) {
    this.#catalog = catalog;
    this.#code = code;
  }

  add(write: Write, cascaded = false): void {
    const { relation, command } = write;
    // An update that moves a row to another partition deletes and inserts it.
    const moves = command === 'update' && relation.kind === 'partitioned';
    const commands: readonly Command[] = moves ? ['update', 'delete', 'insert'] : [command];
    for (const table of write.reached) {
      this.written.add(table);
      if (table.hasRules || (table.kind !== 'table' && table.kind !== 'partitioned'))
        this.effects |= Effect.opaque;
      if (table.policies) this.needsTrigger = true;
      if (table.deferrable) this.#defer('constraints');
      for (const end of [...table.references, ...table.referencedBy]) {
        for (const other of end.others) this.related.add(other);
      }
      this.effects |= union(table.policies ?? [], (code) => this.#code.ofCode(code));
      this.#addTriggers(table, commands, { moves, cascaded });
      if (command !== 'delete') this.#addNewRow(table, write);
      this.#addCascades(table, commands, write.assigned);
    }
  }

  /** Whether a trigger or a generation expression may give the column a value that the text does not. */
  mayOverride(table: Relation, command: Command, column: CatalogColumn): boolean {
    return (
      column.generated !== null ||
      table.triggers.some(
        (trigger) =>
          trigger.before &&
          trigger.commands.includes(command) &&
          (this.#code.assignedBy(trigger.function)?.includes(column.name) ?? true),
      )
    );
  }

  #defer(level: 'constraints' | 'opaque'): void {
    if (this.deferred !== 'opaque') this.deferred = level;
  }

  #addTriggers(table: Relation, commands: readonly Command[], how: Pick<Firing, 'moves' | 'cascaded'>): void {
    for (const trigger of table.triggers) {
      const fired = trigger.commands.filter((command) => commands.includes(command));
      if (fired.length === 0) continue;
      for (const command of fired) this.firings.push({ table, trigger, command, ...how });
      const effects = hidden(this.#code.ofFunction(trigger.function));
      this.triggerEffects |= effects;
      if (trigger.when) this.effects |= this.#code.ofCode(trigger.when);
      if (!trigger.before) this.needsTrigger = true;
      if (trigger.deferrable)
        this.#defer(effects & (Effect.opaque | Effect.draws) ? 'opaque' : 'constraints');
    }
  }

  #addNewRow(table: Relation, write: Write): void {
    this.effects |= union(table.checks, (code) => this.#code.ofCode(code));
    for (const [at, column] of table.columns.entries()) {
      const { name } = column;
      if (write.assigned?.includes(name) ?? true) this.effects |= this.#code.ofType(column.typeOid);
      if (column.typeOid >= FIRST_USER_OID) this.effects |= this.#code.implicit(true);
      // Defaults are those of the table that the statement names.
      if (!column.generated && !(table === write.relation && write.defaulted.includes(name))) continue;
      if (column.sequence === null) this.effects |= this.#ofDefault(column);
      else if (write.alwaysDefaulted.includes(name) && !this.mayOverride(table, 'insert', column)) {
        this.sequences.push(at);
      } else this.effects |= Effect.draws;
    }
  }

  #ofDefault(column: CatalogColumn): Effects {
    const code = column.default ?? this.#catalog.types.get(column.typeOid)?.default;
    return code ? this.#code.ofCode(code) : Effect.none;
  }

  #addCascades(table: Relation, commands: readonly Command[], assigned: readonly string[] | null): void {
    const changes = (column: CatalogColumn) =>
      (assigned?.includes(column.name) ?? true) || this.mayOverride(table, 'update', column);
    for (const { on, key, table: oid, performs } of table.cascades) {
      if (!commands.includes(on)) continue;
      if (on === 'update' && !table.columns.some((column) => key.includes(column.name) && changes(column)))
        continue;
      this.needsTrigger = true;
      const relation = this.#catalog.byOid(oid);
      if (!relation || this.#cascaded.has(`${performs} ${oid}`)) continue;
      this.#cascaded.add(`${performs} ${oid}`);
      const reached = relation.kind === 'partitioned' ? this.#catalog.family(relation) : [relation];
      // SET DEFAULT can give a default to the columns of any of its foreign keys.
      const defaulted = relation.columns
        .filter(
          (_, at) => relation.kind !== 'table' || relation.references.some((end) => end.columns.includes(at)),
        )
        .map((column) => column.name);
      this.add(
        { relation, reached, command: performs, assigned: null, defaulted, alwaysDefaulted: [] },
        true,
      );
    }
  }
}
