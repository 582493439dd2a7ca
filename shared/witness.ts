import type { Verdict } from './certification.js';
import type { DatabaseId } from './databases.js';
import type { Step, TableName, Version } from './writeset.js';

/** What a witness must report on, besides the objects that it finds itself to have changed. */
export interface Subjects {
  /** Named as `verify` names them. */
  readonly objects: readonly string[];
  /** Tables whose rows each replica computes for itself. */
  readonly tables: readonly TableName[];
}

/** A writeset that is not plain, for another replica to apply and roll back before it is certified. */
export interface Trial extends Subjects {
  readonly database?: DatabaseId;
  readonly steps: readonly Step[];
  /** The witness applies the log up to here first. */
  readonly after: Version;
}

export type Testimony =
  /** `digests` are by object. One that does not exist has none. */
  | { readonly kind: 'applied'; readonly digests: Readonly<Record<string, string>> }
  | { readonly kind: 'failed'; readonly code: string; readonly reason: string }
  /** It says nothing about the writeset: the replica is behind, or had to give way to the log. */
  | { readonly kind: 'unable' };

export type Hearing =
  /** The transaction has lost anyway, which may be why a witness failed. */
  | { readonly kind: 'lost'; readonly verdict: Exclude<Verdict, { kind: 'commit' }> }
  /** `testimonies` is empty only when no other replica could be a witness. */
  | {
      readonly kind: 'heard';
      readonly after: Version;
      readonly testimonies: readonly (Exclude<Testimony, { kind: 'unable' }> & {
        readonly replica: string;
      })[];
    };

/** A replica does not hold the rows that an entry of the log replaces. */
export interface Dispute {
  readonly version: Version;
  readonly table: TableName;
  /** The first such row's key, as in `(id)=(7)`. */
  readonly key: string;
  /** A digest of what the replica holds instead. Replicas that agree have the same. */
  readonly found: string;
  /** If it is upheld, this many rows will not get all of the entry's change to them. */
  readonly lost?: number;
}

/** `upheld`: most replicas hold what the disputer holds, and those that agree with the log must go. */
export type Ruling = 'upheld' | 'dismissed';
