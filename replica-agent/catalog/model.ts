import type { ValueKind } from '../../shared/values.js';
import type { Column, TableName } from '../../shared/writeset.js';

export interface CatalogColumn extends Column {
  readonly typeOid: number;
  /** Whether ranges on the column compare in PostgreSQL as its kind sorts. */
  readonly ordered: boolean;
  /** Whether it has a collation other than the database's. */
  readonly collated: boolean;
  readonly generated: 'stored' | 'virtual' | null;
  /** The sequence of an identity column, or of a default that is exactly `nextval` of one. */
  readonly sequence: TableName | null;
  /** The type beneath any domains. */
  readonly baseType: number;
  /** Whether storing a value may round or cut it, as `numeric(5, 1)` does. */
  readonly rounds: boolean;
  /** Its default or generation expression. */
  readonly default: Code | null;
}

/** What a stored expression or query refers to, by object id. */
export interface Code {
  readonly functions: readonly number[];
  readonly operators: readonly number[];
  /** Types that it converts values to, which may run a domain's checks. */
  readonly types: readonly number[];
  readonly relations: readonly number[];
  /** It has a value that is written as a keyword, such as CURRENT_TIMESTAMP. */
  readonly keywordValues?: boolean;
}

export type Command = 'insert' | 'update' | 'delete';

export interface Trigger {
  readonly commands: readonly Command[];
  readonly before: boolean;
  /** FOR EACH ROW. */
  readonly row: boolean;
  /** Whether it names a transition table. */
  readonly transitions: boolean;
  readonly deferrable: boolean;
  readonly function: number;
  readonly when: Code | null;
}

/** A foreign key whose action writes to the tables that hold it. */
export interface Cascade {
  readonly on: 'update' | 'delete';
  /** The referenced columns, by name. */
  readonly key: readonly string[];
  readonly table: number;
  readonly performs: 'update' | 'delete';
}

/** A unique index or an exclusion constraint as ON CONFLICT sees it. */
export interface Arbiter {
  readonly name: string;
  /** The key's columns, with null for an expression. */
  readonly keys: readonly (number | null)[];
  /** Columns that are equal, under their default equality, in any two rows that collide. */
  readonly equal: readonly number[];
  readonly uses: readonly number[];
  readonly nullsDistinct: boolean;
}

/** A unique index or an exclusion constraint. */
export interface UniqueIndex {
  /** Unique within the schema, and the same on every replica. */
  readonly name: string;
  /** Whether it is the one that `Relation.identity` comes from. */
  readonly isIdentity: boolean;
  readonly nullsDistinct: boolean;
  /** Every column that its keys or its predicate use. */
  readonly uses: readonly number[];
  readonly key: /** Plain columns, none opaque, under their default equality, and no predicate. */
    | { readonly kind: 'columns'; readonly columns: readonly number[] }
    /**
     * PostgreSQL must compute it. The expressions, over bare column names and otherwise qualified,
     * hash alike on every replica under `hash_record_extended` whenever the index takes them as equal.
     */
    | { readonly kind: 'hashed'; readonly expressions: readonly string[]; readonly predicate: string | null }
    /** Any two rows may collide. */
    | { readonly kind: 'whole' };
}

/** One end of a foreign key, as seen from a table that stores rows. */
export interface ForeignKeyEnd {
  /** The same at both ends, in all partitions and on every replica. */
  readonly name: string;
  readonly columns: readonly number[];
  /** The kinds under which both ends' values have equal `equalityKey`s; null when there are none. */
  readonly kinds: readonly Exclude<ValueKind, 'opaque'>[] | null;
  /** The tables that store the rows of the other end. */
  readonly others: readonly TableName[];
}

export interface Relation {
  readonly oid: number;
  readonly name: TableName;
  readonly kind: 'table' | 'partitioned' | 'view' | 'matview' | 'sequence' | 'foreign';
  /** In the order of the image: dropped columns have no place. */
  readonly columns: readonly CatalogColumn[];
  /** The primary key, or else another immediate, whole unique index on plain NOT NULL columns. */
  readonly identity: readonly number[] | null;
  readonly uniques: readonly UniqueIndex[];
  /** Foreign keys that this table holds, and those that point at it. */
  readonly references: readonly ForeignKeyEnd[];
  readonly referencedBy: readonly ForeignKeyEnd[];
  /** The two parts of `name`, unquoted. */
  readonly schema: string;
  readonly localName: string;
  /** Its partitions and inheritance children, at any depth. */
  readonly descendants: readonly number[];
  readonly arbiters: readonly Arbiter[];
  readonly cascades: readonly Cascade[];
  /** Users' triggers that are not disabled. */
  readonly triggers: readonly Trigger[];
  /** What any write evaluates: checks, index expressions and partition keys. */
  readonly checks: readonly Code[];
  /** Null unless row security is on. */
  readonly policies: readonly Code[] | null;
  /** Whether a rule rewrites writes to it. */
  readonly hasRules: boolean;
  /** Whether a constraint on it, or a foreign key to it, can wait for the commit. */
  readonly deferrable: boolean;
  /** Whether `identity` is unique after every statement, and not only at commit. */
  readonly identityImmediate: boolean;
  /** A view's query. Its text is null when a lock kept us from printing it. */
  readonly view: { readonly code: Code; readonly text: string | null } | null;
  /** The roles that hold SELECT on the whole table; 0 is PUBLIC. */
  readonly readers: readonly number[];
}

export interface Routine {
  readonly oid: number;
  readonly schema: string;
  readonly name: string;
  readonly language: string;
  readonly volatility: 'i' | 's' | 'v';
  readonly isAggregate: boolean;
  /** SECURITY DEFINER. */
  readonly definer: boolean;
  readonly argumentTypes: readonly number[];
  /** Of all arguments, output ones included; empty when none has a name. */
  readonly argumentNames: readonly string[];
  readonly returnType: number;
  readonly returnsSet: boolean;
  readonly source: string;
  /** Its SET clauses, as `name=value`. */
  readonly settings: readonly string[];
  /** The shared library of a C function. */
  readonly library: string | null;
  /** Argument defaults, a body in standard SQL, or the functions of an aggregate. */
  readonly code: readonly Code[];
}

/** Operators and casts are listed only where a user or an extension made them. */
export interface Operator {
  readonly oid: number;
  readonly schema: string;
  readonly name: string;
  readonly left: number;
  readonly right: number;
  readonly function: number;
}

export interface Cast {
  readonly source: number;
  readonly target: number;
  /** 0 when it converts without a function. */
  readonly function: number;
  /** Whether PostgreSQL may apply it where the text shows no cast. */
  readonly automatic: boolean;
}

/** Object ids from here on belong to users and extensions. */
export const FIRST_USER_OID = 16384;
/** The schema that the agent installs. */
export const OWN_SCHEMA = 'pg_onecopy';
