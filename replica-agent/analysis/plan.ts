import type { StatementShape } from '../../shared/certification.js';
import type { SqlError } from '../../shared/errors.js';
import type { Image } from '../../shared/image.js';
import type { Read, Readset } from '../../shared/readset.js';
import type { TableName } from '../../shared/writeset.js';
import type { Catalog } from '../catalog/catalog.js';
import type { Relation } from '../catalog/model.js';
import type { DatabaseCommand } from './statements/database-plans.js';

/** What gives a statement's text its meaning in one session. Equal contexts share cached plans. */
export interface Context {
  /** `current_schemas(true)`, without the temporary schema. */
  readonly searchPath: readonly string[];
  /** `current_user`. */
  readonly role: string;
  /** The session's temporary relations and types, which shadow all others. */
  readonly tempNames: readonly string[];
  /** Those of `CONTEXT_SETTINGS`, as `current_setting` prints them. */
  readonly settings: Readonly<Record<string, string>>;
  /** The transaction has changed the schema, so the catalog is out of date and nothing may be resolved. */
  readonly ownSchema: boolean;
}

export const CONTEXT_SETTINGS = [
  'DateStyle',
  'IntervalStyle',
  'TimeZone',
  'extra_float_digits',
  'bytea_output',
  'client_encoding',
  'standard_conforming_strings',
  'transform_null_equals',
  'array_nulls',
] as const;

/** Starts the text of a rewritten statement, and tells the capture trigger to stand aside. */
export const REWRITTEN_MARK = '/*onecopy:rewritten*/';

/** One statement of a query string. */
export interface Statement {
  readonly sql: string;
  /** Characters before it in the string, to correct the position in an error. */
  readonly offset: number;
  readonly plan: Plan;
  /** The literals that were taken out of the text, so that statements of one shape share a plan. */
  readonly literals: readonly string[];
}

export type Isolation = 'serializable' | 'repeatable read' | 'read committed' | 'read uncommitted';

export interface TransactionModes {
  readonly isolation?: Isolation;
  readonly readOnly?: boolean;
  readonly deferrable?: boolean;
}

export type Plan =
  | QueryPlan
  | { readonly kind: 'begin'; readonly tag: 'BEGIN' | 'START TRANSACTION'; readonly modes: TransactionModes }
  | { readonly kind: 'commit' | 'rollback'; readonly chain: boolean }
  | { readonly kind: 'savepoint' | 'release' | 'rollback-to'; readonly name: string }
  /** SET TRANSACTION, and SET or RESET of `transaction_isolation`. */
  | { readonly kind: 'set-transaction'; readonly modes: TransactionModes }
  /** Any other SET or RESET. Names are in lower case, and null for ALL; the value is null for a reset. */
  | {
      readonly kind: 'set';
      readonly name: string | null;
      readonly value: string | null;
      readonly local: boolean;
      /** All that a SET SESSION CHARACTERISTICS sets, when that is more than `name`. */
      readonly characteristics?: TransactionModes;
    }
  | { readonly kind: 'show'; readonly name: string }
  | { readonly kind: 'discard'; readonly what: 'all' | 'plans' | 'sequences' | 'temp' }
  | { readonly kind: 'prepare'; readonly name: string; readonly body: string }
  | { readonly kind: 'deallocate'; readonly name: string | null }
  | { readonly kind: 'listen' | 'unlisten'; readonly channel: string | null }
  /** FETCH, MOVE and CLOSE; the cursor is null for CLOSE ALL. */
  | { readonly kind: 'cursor'; readonly cursor: string | null; readonly closes: boolean }
  /** VACUUM, ANALYZE, REINDEX, CHECKPOINT and the like. Other replicas repeat those that are `shared`. */
  | { readonly kind: 'maintenance'; readonly shared: boolean }
  | { readonly kind: 'database'; readonly command: DatabaseCommand }
  /** A PREPARE TRANSACTION that fails `endsBlock` all the same. */
  | { readonly kind: 'refused'; readonly error: SqlError; readonly endsBlock?: boolean };

/** Anything that runs in a transaction: queries, DML, COPY, LOCK, NOTIFY, DO, CALL, and DDL. */
export interface QueryPlan {
  readonly kind: 'query';
  /** The text without its values, cut to a length fit for a report, and the tables that it names. */
  readonly shape: StatementShape;
  /**
   * It only reads, from one snapshot, and changes nothing in the session: no lock clause, sequence,
   * notification, cursor or setting, and no code that we cannot see. It may run outside a block.
   */
  readonly plain: boolean;
  /** If it is plain, it shows nothing that is one server's own, such as the id of a type or of a transaction. */
  readonly portable: boolean;
  /** It is known to call no volatile function and none of a user's, so running it again in its snapshot changes nothing. */
  readonly stable: boolean;
  /** Whether it writes, draws or takes a lock that others may wait for. Only for choosing where and how to run it. */
  readonly locks: 'no' | 'perhaps' | 'yes';
  /** It may run code or reach relations that we cannot see: PostgreSQL must say what it touched. */
  readonly opaque: boolean;
  /**
   * For an opaque statement, a table that its visible text scans exactly once and that `reads`
   * covers. If rows came of it and PostgreSQL counts one scan, no hidden code read that table.
   */
  readonly soleScan: TableName | null;
  /** Set if it is opaque only by triggers whose statements we can read. */
  readonly triggers: TriggerReads | null;
  /** Its text hands unseen code a way to read that PostgreSQL does not count. */
  readonly uncounted: boolean;
  /** It writes to a relation whose rules may add a query to it. */
  readonly rules: boolean;
  /** How its row changes become known. Anything opaque has `trigger`. */
  readonly capture: 'none' | 'trigger' | Rewrite;
  /** Tables that store rows and that it visibly reads or writes, foreign keys' other ends included. */
  readonly tables: readonly TableName[];
  /** Other names whose alteration changes its meaning: views, partitioned parents, `SCHEMA`, `CODE`. */
  readonly depends: readonly TableName[];
  /** It may leave constraint checks or triggers for commit time; `opaque` when those run users' code. */
  readonly deferred: 'none' | 'constraints' | 'opaque';
  /** It may draw sequence values that `Rewrite.sequences` does not account for, or it calls `setval`. */
  readonly sequences: 'none' | 'draws' | 'sets';
  /**
   * It calls `set_config`. Listed are the settings that may outlast the transaction: by name, as a
   * parameter (`$1`), or as `?` where the name is computed.
   */
  readonly configures: readonly string[] | null;
  /** It has NOTIFY or calls `pg_notify`. */
  readonly notifies: boolean;
  /** Null when it calls no advisory lock function; else those calls that are sure to run exactly once. */
  readonly advisory: readonly AdvisoryCall[] | null;
  /** The table that it takes rows from with SKIP LOCKED. */
  readonly queue: TableName | null;
  /** Whether it takes the transaction's snapshot. LOCK, NOTIFY and SET CONSTRAINTS do not. */
  readonly takesSnapshot: boolean;
  /** It is COPY FROM STDIN. */
  readonly copiesIn: boolean;
  /** The cursor that it declares. */
  readonly declares: { readonly name: string; readonly hold: boolean; readonly binary: boolean } | null;
  /** For EXECUTE, which is opaque: the name of the prepared statement. */
  readonly executes: string | null;
  readonly ddl: Ddl | null;
  /** Text to run in place of the client's, such as an index build without CONCURRENTLY. */
  readonly substitute: ((statement: Statement) => string) | null;
  /** Whether `reads` can use the result: its last row, as for MAX, or its count of rows, images included. */
  readonly bounded: boolean;
  /** Fills the template in. Cheap to skip: read-only transactions never call it. */
  reads(execution: Execution): Reads;
}

/** What a statement's triggers read, but for the rows that fire them. */
export interface TriggerReads {
  /** It holds only while this is the schema. */
  readonly catalog: Catalog;
  /** The tables whose every scan is accounted for: by these reads, by the statement's own, or by keys. */
  readonly covered: ReadonlySet<TableName>;
  /** The object ids of the tables whose changed rows it needs. */
  readonly sources: readonly number[];
  /** With null for the rows, any may have changed. `locking` is as in `Execution`. */
  reads(rows: readonly ChangedRow[] | null, locking: boolean): readonly Reads[];
}

export interface ChangedRow {
  readonly oid: number;
  readonly before: Image | null;
  readonly after: Image | null;
}

/** DDL, TRUNCATE and the like. Event triggers capture it; the plan only helps it to win. */
export interface Ddl {
  /** Existing tables that it names and may lock, with their partitions and children. */
  readonly tables: readonly TableName[];
  /** It fires no event trigger and is not about roles or privileges on the database: log its text. */
  readonly unannounced: boolean;
  /** It says CONCURRENTLY, which PostgreSQL refuses inside a block. */
  readonly concurrently: boolean;
  /** It is of a kind that runs no script or command of its own, and so keeps the lock on whatever it reads. */
  readonly keepsLocks?: boolean;
}

/** DML with the row images added to the end of RETURNING: the old one, then the new, as it has them. */
export interface Rewrite {
  readonly relation: Relation;
  readonly command: 'insert' | 'update' | 'delete';
  /** Whether the client asked for rows of its own. */
  readonly returning: boolean;
  /** Whether the old image is read from the statement's snapshot, for want of `RETURNING old`. */
  readonly looksUpOld: boolean;
  /** Columns that every inserted row fills from their sequence. */
  readonly sequences: readonly number[];
  /** `REWRITTEN_MARK`, then the statement's own text with what was added. */
  sql(statement: Statement): string;
}

export interface Parameters {
  /** As PostgreSQL resolved them. */
  readonly types: readonly number[];
  readonly formats: readonly number[];
  readonly values: readonly (Buffer | null)[];
}

export interface Execution {
  readonly statement: Statement;
  readonly parameters: Parameters;
  /** For a `bounded` plan that ran to its end: how many rows came, and the last, in `formats`. */
  readonly result: {
    readonly rows: number;
    readonly last: readonly (Buffer | null)[] | null;
    readonly formats: readonly number[];
  } | null;
  /** Set if it ran at READ COMMITTED and keeps its locks. The rows that it locked are then among the guards alone. */
  readonly locking?: {
    readonly hadRows: boolean;
    /** It is a cursor or a suspended portal, which takes each lock only when it is asked for that row. */
    readonly lazy?: boolean;
  };
}

export interface Reads extends Readset {
  /** Reads under FOR UPDATE or FOR SHARE, which hold under snapshot isolation too. */
  readonly guards: readonly Read[];
}

export interface AdvisoryCall {
  readonly action: 'lock' | 'try' | 'unlock' | 'unlock-all';
  readonly shared: boolean;
  readonly scope: 'session' | 'transaction';
  /** The source text of its one or two arguments, which may use parameters but no column. */
  arguments(statement: Statement): readonly string[];
}
