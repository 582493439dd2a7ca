import type { DatabaseId, DatabaseStep } from './databases.js';
import type { Image } from './image.js';
import type { ValueKind } from './values.js';

/** A position in the certifier's log. The empty database is version 0, and there are no gaps. */
export type Version = number;

/** A schema-qualified name as `format('%I.%I')` prints it. Object ids differ between replicas; names do not. */
export type TableName = string;

/** Altered by every change of schema, and depended on by every other one and by reads of the catalog. */
export const SCHEMA: TableName = '(schema)';
/** Altered when a function is replaced, and depended on by whatever ran code that we cannot see. */
export const CODE: TableName = '(code)';
/** Altered by a change whose reach is unknown. Every transaction depends on it. */
export const EVERYTHING: TableName = '(everything)';

/** Altered, in place of the table, by an index that was built concurrently. */
export function indexesOf(table: TableName): TableName {
  return `${table} (indexes)`;
}

export function isRelation(name: TableName): boolean {
  return !name.startsWith('(') && !name.endsWith(')');
}

/** Starts the name of a table of an outside store, which replicas skip. No replicated name starts so. */
export const OUTSIDE_PREFIX = '@';

export interface Column {
  readonly name: string;
  readonly kind: ValueKind;
}

/** The net change to one table. Rows in `updated` keep their identity key. */
export interface RowChanges {
  readonly kind: 'rows';
  readonly table: TableName;
  /** Empty when the same writeset alters the table: its images are then for replicas only. */
  readonly columns: readonly Column[];
  readonly deleted: readonly Image[];
  readonly updated: readonly (readonly [before: Image, after: Image])[];
  readonly inserted: readonly Image[];
  /**
   * Set for a large change, whose lists are then empty. Its rows went to the log ahead of it, as the slices of these versions.
   * Each is a net change of its own, and applies to what the one before it has left.
   */
  readonly slices?: readonly Version[];
  /** The writer's settings that functions in the table's indexes may read. */
  readonly settings?: Readonly<Record<string, string>>;
}

export type NetRows = Pick<RowChanges, 'deleted' | 'updated' | 'inserted'>;

/** Who ran a statement, and the settings that give its text a meaning. */
export interface Origin {
  readonly role: string;
  readonly settings: Readonly<Record<string, string>>;
}

/** From here on only `owner` draws from a sequence, or with null every replica draws its share. */
export interface OwnerStep {
  readonly kind: 'owner';
  readonly name: TableName;
  readonly owner: string | null;
  /** Its increment and position, as one server would have them. */
  readonly declared: string;
  readonly cycles: boolean;
  readonly value: string;
  readonly called: boolean;
  /** Each replica's share is this much further on than its place among the members. */
  readonly shift: number;
  /** The owner until now. Absent when the sequence was restarted. */
  readonly from?: string;
  /** That owner was not asked, so the position is only as far as the log had shown. */
  readonly forced?: boolean;
}

/** The index of a CREATE INDEX. A replica that has built it under the `hidden` name only renames it. */
export interface Prebuilt {
  readonly table: TableName;
  readonly hidden: string;
  readonly name: string;
  /** Of its definition. */
  readonly digest: string;
  /** The origin too has built it so, while writes went on. */
  readonly concurrent?: boolean;
}

/** Replicas perform steps in order. The certifier looks only at `rows`. */
export type Step =
  | RowChanges
  /** Removes every row of a table or materialized view. After one that is `concurrent`, older snapshots still see them. */
  | { readonly kind: 'clear'; readonly table: TableName; readonly concurrent?: boolean }
  | {
      readonly kind: 'ddl';
      readonly sql: string;
      /** Without one it is our own text, run as the agent; it may hold a password verifier. */
      readonly origin: Origin | null;
      /** What replicas run in place of `sql`, which has the origin's results in place of its expressions. */
      readonly replay?: string;
      /** Our own text, run as the agent around the command. */
      readonly before?: readonly string[];
      readonly after?: readonly string[];
      readonly prebuilt?: Prebuilt;
    }
  /** VACUUM or ANALYZE: run outside a transaction, and harmless to miss. */
  | { readonly kind: 'maintenance'; readonly sql: string; readonly origin: Origin }
  | {
      readonly kind: 'sequence';
      readonly name: TableName;
      /** Values up to this one are taken. */
      readonly last: string;
      /** False when `last` is merely the value before the next, as after `setval(…, false)`. */
      readonly called?: boolean;
      /** Only a reset may move a sequence backwards, and not on the replica that it came `by`. */
      readonly reset: boolean;
      readonly by?: string;
    }
  | OwnerStep
  /** It is its writeset's only step. */
  | DatabaseStep
  /** The replicas of the cluster from here on. Each one's place in the list gives its share of a shared sequence. */
  | { readonly kind: 'members'; readonly names: readonly string[] };

export function dropsRole(step: Step): boolean {
  return step.kind === 'ddl' && step.origin === null && step.sql.startsWith('DROP ROLE ');
}

/**
 * Keys stand for rows and constraints: a unique value, or one end of a foreign key. The certifier
 * gives them no meaning, but that a key which was checked must not have been marked since the snapshot.
 */
export interface TableKeys {
  /** The table whose writers mark these keys. A change to the whole of it marks them all. */
  readonly table: TableName;
  readonly keys: readonly string[];
  /** More keys to check, as `hashKey` writes them: those of rows that are in slices. */
  readonly hashes?: Uint8Array;
}

export interface Writeset {
  /** Absent for the first database. All names in another's are `scoped`. */
  readonly database?: DatabaseId;
  readonly steps: readonly Step[];
  readonly marks: readonly TableKeys[];
  /** What changed as a whole, by DDL or TRUNCATE: relations, `SCHEMA`, `CODE` or `EVERYTHING`. */
  readonly altered: readonly TableName[];
}

/** One entry of the log, as replicas receive it. */
export interface Refresh {
  readonly version: Version;
  readonly id: string;
  readonly writeset: Writeset;
  /** When it was certified, by the leader's clock. Entries that an earlier release logged have none. */
  readonly atMs?: number | undefined;
}

export const NO_CHANGE: Writeset = { steps: [], marks: [], altered: [] };

/** The versions that hold its slices. */
export function slicesOf({ steps }: Pick<Writeset, 'steps'>): readonly Version[] {
  const sliced = (step: Step): boolean => step.kind === 'rows' && step.slices !== undefined;
  return steps.some(sliced) ? steps.flatMap((step) => (step.kind === 'rows' && step.slices) || []) : [];
}
