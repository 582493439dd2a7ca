import type { Read, Readset } from './readset.js';
import type { TableKeys, TableName, Version, Writeset } from './writeset.js';

export type CertificationMode = 'sgsi' | 'rssi';

export interface CertificationRequest {
  /** Unique to one attempt. Sending it again yields the verdict that it got the first time. */
  readonly id: string;
  /** Under SGSI a lower bound is sound; under RSSI it must be exact. */
  readonly snapshot: Version;
  /** Empty for a transaction that asked for snapshot isolation. RSSI tolerates a lone conflict here. */
  readonly readset: Readset;
  /** Reads that must still hold in any mode: locking reads, and what DDL or a constraint examined. */
  readonly guards: readonly Read[];
  /** Keys that nobody may have marked since the snapshot. */
  readonly checks: readonly TableKeys[];
  /**
   * Where each statement had its own snapshot: checks, and guards with no version of their own, count from here. What their
   * tables have had since the snapshot was all committed on the transaction's own server, whose locks have had their say.
   */
  readonly lockedSince?: Version;
  /** Changes of `SCHEMA` count from here: those since the snapshot had nothing to do with this transaction's DDL. */
  readonly schemaSince?: Version;
  /** Its keys and its witnesses allow for the indexes that were built concurrently up to here, and not only up to the snapshot. */
  readonly keyedAt?: Version;
  /**
   * Names that nobody may have altered since the snapshot, such as views. `EVERYTHING` and each
   * table that the request names elsewhere count without being listed.
   */
  readonly depends: readonly TableName[];
  /** With no step and no mark, the request is read-only: a commit takes no version and returns the newest. */
  readonly writeset: Writeset;
  /** The name under which the writeset's slices were added. */
  readonly upload?: string;
  /** A witness has applied the writeset to the schema of this version, which must not have changed since. */
  readonly witnessedAt?: Version;
  /** Passes this holder's own fences, and releases its lanes once judged. */
  readonly holder?: string;
  /** Lanes in which it ran without their grant. It is not judged while another holds one of them. */
  readonly lanes?: readonly string[];
  /** Of all requests that carry one idempotency key, at most one commits. */
  readonly idempotencyKey?: string;
  /** For the conflict report: the replica, and the statements' shapes without their values. */
  readonly source?: { readonly replica: string; readonly shapes: readonly StatementShape[] };
}

export interface StatementShape {
  readonly text: string;
  readonly tables: readonly TableName[];
}

export type Verdict =
  | { readonly kind: 'commit'; readonly version: Version }
  /** `key` is set when a checked key lost, and absent when a read or an alteration did. */
  | { readonly kind: 'conflict'; readonly table: TableName; readonly winner: Version; readonly key?: string }
  | { readonly kind: 'too-old'; readonly horizon: Version }
  /** Somebody asked for this id's outcome before the request came, or another kept one of its `lanes` too long. */
  | { readonly kind: 'barred' }
  /** Another request with the same idempotency key committed at `version`; this one did not. */
  | { readonly kind: 'duplicate'; readonly version: Version };

export type Outcome =
  | { readonly kind: 'committed'; readonly version: Version }
  /** It did not commit, and now never can. */
  | { readonly kind: 'aborted' }
  /** The id is older than the record that the certifier keeps. */
  | { readonly kind: 'unknown' };
