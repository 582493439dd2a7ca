import { invariant } from '../../shared/errors.js';
import {
  CODE,
  EVERYTHING,
  indexesOf,
  type Step,
  type TableName,
  type Writeset,
} from '../../shared/writeset.js';
import { tablesOf } from '../apply/refresher.js';
import type { Catalog } from '../catalog/catalog.js';
import { evictedBy } from '../loss.js';
import type { Uses } from '../services.js';
import type { Transaction } from '../transaction/transaction.js';
import type { Order } from './build.js';
import { Canvass, type CanvassHost } from './canvass.js';

/** Before a transaction's DDL goes to its witnesses: has the other replicas build its slow indexes, if it has any. */
export function buildAhead(
  tx: Transaction,
  writeset: Writeset,
  replica: CanvassHost & Uses<'catalog' | 'indexBuilds'>,
): Canvass | null {
  const { catalog, indexBuilds } = replica;
  if (!tx.perStatement && indexBuilds.any) {
    // Its snapshot has kept such an index from `vet_hidden_indexes`, though not from its commands.
    const locked = tx.traces.lastProbe?.locked.flatMap((oid) => catalog.byOid(oid)?.name ?? []) ?? [];
    const adopted = writeset.steps.some((step) => step.kind === 'ddl' && step.prebuilt?.concurrent);
    const table = adopted ? undefined : indexBuilds.startedSince(tx.startedMs, locked);
    if (table) throw evictedBy(table, null);
  }
  const orders = ordersOf(writeset, catalog);
  return orders.length > 0 ? new Canvass(replica, orders, () => true) : null;
}

/** The slow indexes of a transaction that other replicas can build before they have the rest of it. */
function ordersOf({ steps, altered }: Writeset, catalog: Catalog): Order[] {
  if (altered.includes(CODE) || altered.includes(EVERYTHING)) return [];
  return steps.flatMap((step, place) => {
    if (step.kind !== 'ddl' || !step.origin || !step.prebuilt || step.prebuilt.concurrent) return [];
    const { hidden, table } = step.prebuilt;
    const name = catalog.byName(table)?.localName;
    if (name === undefined || steps.slice(0, place).some((earlier) => mayChange(earlier, table, name)))
      return [];
    return [{ hidden, table, sql: step.sql, origin: step.origin, concurrent: false }];
  });
}

/** If it misses DDL on the table, the witness drops the hidden index to run that. */
function mayChange(step: Step, table: TableName, name: string): boolean {
  if (step.kind !== 'ddl') return tablesOf([step]).includes(table);
  return !step.prebuilt && step.sql.toLowerCase().split(/\W+/).includes(name.toLowerCase());
}

/** Adopting an index that was built concurrently alters only the indexes of its table, and its writers survive that. */
export function sparingWriters(writeset: Writeset): Writeset {
  const [first] = writeset.steps.filter((step) => step.kind === 'ddl');
  const table = first?.prebuilt?.concurrent && first.prebuilt.table;
  // An event trigger may have written to it, and such rows have no keys.
  if (!table || tablesOf(writeset.steps).includes(table)) return writeset;
  invariant(writeset.altered.includes(table), 'renaming an index locks it, so its table is guarded');
  return { ...writeset, altered: writeset.altered.map((name) => (name === table ? indexesOf(table) : name)) };
}
