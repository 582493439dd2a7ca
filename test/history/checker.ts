import { type Edge, findCycle } from './graph.js';
import type { Anomaly, History, Transaction } from './history.js';

type Dependency = Edge<'ww' | 'wr' | 'rw' | 'real-time'>;

/** The place in the history of the transaction that appended each value. */
type Writers = ReadonlyMap<number, number>;

/**
 * Finds what no serial order of the committed transactions explains. With `realTime`, the order must
 * also put a transaction after each one that ended before it began, which is strict serializability.
 */
export function checkHistory(history: History, { realTime = true } = {}): Anomaly[] {
  const writers = new Map<number, number>();
  for (const [at, { operations }] of history.transactions.entries()) {
    for (const operation of operations) if (operation.kind === 'append') writers.set(operation.value, at);
  }
  const committed = committedTransactions(history, writers);
  const anomalies = [...checkLists(history, writers), ...checkOperations(history, committed)];
  // The final lists give the order of versions, so dependencies mean nothing unless those are sound.
  if (anomalies.length > 0) return anomalies;
  const edges = [...dependencies(history, committed, writers), ...(realTime ? realTimeOrder(committed) : [])];
  const cycle = findCycle(edges);
  return cycle ? [{ kind: 'cycle', detail: describeCycle(cycle, committed) }] : [];
}

/** A transaction of unknown fate has committed if any of its appends is there. */
function committedTransactions({ transactions, final }: History, writers: Writers): Map<number, Transaction> {
  const visible = new Set([...final.values()].flat().map((value) => writers.get(value)));
  return new Map(
    [...transactions.entries()].filter(
      ([at, { fate }]) => fate === 'committed' || (fate === 'unknown' && visible.has(at)),
    ),
  );
}

function* checkLists({ transactions, final }: History, writers: Writers): Generator<Anomaly> {
  const seen = new Set<number>();
  for (const [key, values] of final) {
    for (const value of values) {
      const writer = transactions[writers.get(value) ?? -1];
      const detail = `${value} in list ${key}`;
      if (!writer) yield { kind: 'unwritten', detail };
      else if (writer.fate === 'aborted') yield { kind: 'aborted', detail };
      else if (seen.has(value)) yield { kind: 'doubled', detail };
      seen.add(value);
    }
  }
}

function* checkOperations({ final }: History, committed: Map<number, Transaction>): Generator<Anomaly> {
  for (const [at, { operations }] of committed) {
    for (const [step, operation] of operations.entries()) {
      const list = final.get(operation.key) ?? [];
      if (operation.kind === 'append') {
        const detail = `T${at} appended ${operation.value} to list ${operation.key}, which is [${list}]`;
        if (!list.includes(operation.value)) yield { kind: 'lost', detail };
        continue;
      }
      const detail = `T${at} read list ${operation.key} as [${operation.values}], and it became [${list}]`;
      if (operation.values.some((value, place) => value !== list[place])) yield { kind: 'diverged', detail };
      const appends = operations.flatMap((other, when) =>
        other.kind === 'append' && other.key === operation.key
          ? [{ value: other.value, before: when < step }]
          : [],
      );
      const expected = appends.filter(({ before }) => before).map(({ value }) => value);
      const found = operation.values.filter((value) => appends.some((append) => append.value === value));
      if (found.join() !== expected.join()) yield { kind: 'own-write', detail };
    }
  }
}

function* dependencies(
  { final }: History,
  committed: Map<number, Transaction>,
  writers: Writers,
): Generator<Dependency> {
  const writerOf = (value: number | undefined) => (value === undefined ? undefined : writers.get(value));
  function* edge(from: number | undefined, to: number | undefined, label: Dependency['label']) {
    if (from !== undefined && to !== undefined && from !== to) yield { from, to, label };
  }
  for (const values of final.values()) {
    for (const [place, value] of values.entries())
      yield* edge(writerOf(values[place - 1]), writerOf(value), 'ww');
  }
  for (const [reader, { operations }] of committed) {
    for (const read of operations) {
      if (read.kind !== 'read') continue;
      yield* edge(writerOf(read.values.at(-1)), reader, 'wr');
      yield* edge(reader, writerOf(final.get(read.key)?.[read.values.length]), 'rw');
    }
  }
}

/** Moments are nodes too, numbered below zero, so that the edges are few and not one for every pair. */
function* realTimeOrder(committed: Map<number, Transaction>): Generator<Dependency> {
  const label = 'real-time';
  const events = [...committed].flatMap(([at, { began, ended, fate }]) => [
    { at, time: began, ends: false },
    // A commit whose reply was lost may take effect at any later time.
    ...(fate === 'committed' ? [{ at, time: ended, ends: true }] : []),
  ]);
  let moment = -1;
  for (const { at, ends } of events.sort((a, b) => a.time - b.time || Number(a.ends) - Number(b.ends))) {
    if (ends) {
      yield { from: moment, to: moment - 1, label };
      moment -= 1;
      yield { from: at, to: moment, label };
    } else yield { from: moment, to: at, label };
  }
}

function describeCycle(cycle: readonly Dependency[], committed: Map<number, Transaction>): string {
  const steps = cycle.filter(({ from }) => from >= 0);
  return steps
    .map(({ from, label }) => `T${from} ${JSON.stringify(committed.get(from)?.operations)} -${label}->`)
    .join('\n');
}
