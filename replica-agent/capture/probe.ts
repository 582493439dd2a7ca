import type { TableName } from '../../shared/writeset.js';
import type { Catalog } from '../catalog/catalog.js';

type Counts = readonly [scans: number, writes: number, temporary: boolean, deletions: number, pages: number];

/** What was attempted, by the object id of the table. */
export type Counters = Readonly<Record<string, Counts>>;

export interface SequencePosition {
  /** The last value that is taken, and what nextval would now return here. */
  readonly last: string;
  readonly next: string;
  /** Whether `last` was drawn or set, and is not merely the value before the next. */
  readonly called: boolean;
  readonly ascending: boolean;
  /** False if the transaction has surely only read it. */
  readonly drawn: boolean;
}

/** What `pg_onecopy.probe` returns. Keys are object ids. */
export interface Probe {
  readonly counters: Counters;
  /** Rows that the last statement captured, by table; under 0, its steps that bear on the schema. */
  readonly captured: Readonly<Record<string, number>>;
  /** The locked sequences that are not barred. */
  readonly sequences: Readonly<Record<string, SequencePosition>>;
  /** No parallel worker can have run. */
  readonly serial: boolean;
  /** The transaction may write. */
  readonly armed: boolean;
  /** It has used a sequence, and has a held cursor that its COMMIT will fill. */
  readonly fills: boolean;
  readonly locked: readonly number[];
  /** Those locked as only DDL locks them. */
  readonly altered: readonly number[];
  /** Those of the altered that a query has read too. */
  readonly selected: readonly number[];
  /** The present names of the locked relations that replicate. */
  readonly names: Readonly<Record<string, TableName>>;
  /** The large objects that have been used since the last probe. */
  readonly largeObjects: readonly number[];
}

/** Counters come as binary jsonb, which is a version byte and then the text. */
export function parseCounters(jsonb: Buffer | null | undefined): Counters {
  return JSON.parse(jsonb?.toString('latin1', 1) ?? '{}');
}

/** The sequences that the transaction has tried to use in vain. `wasBarred` is for one that has been unbarred since. */
export function barredIn(
  probe: Probe,
  catalog: Catalog,
  wasBarred: (name: TableName) => boolean,
): TableName[] {
  return probe.locked.flatMap((oid) => {
    const relation = catalog.byOid(oid);
    if (relation?.kind !== 'sequence') return [];
    if (probe.altered.includes(oid)) {
      const misread = probe.selected.includes(oid) && oid in probe.names && !probe.sequences[oid];
      return misread ? relation.name : [];
    }
    return !probe.sequences[oid] || wasBarred(relation.name) ? relation.name : [];
  });
}
