import type { Step, TableName } from '../../shared/writeset.js';
import type { Probe } from '../capture/probe.js';
import type { Setval } from '../writeset/ddl-texts.js';

type SequenceStep = Extract<Step, { kind: 'sequence' }>;

/** Where a transaction leaves its sequences. `drawn` is what rewritten inserts showed; the probe at its end knows better. */
export function sequenceSteps(
  drawn: ReadonlyMap<TableName, string>,
  probe: Pick<Probe, 'sequences' | 'names'> | null,
  setvals: readonly Setval[],
  replica: string,
): SequenceStep[] {
  const steps = new Map<TableName, SequenceStep>();
  for (const [name, last] of drawn) steps.set(name, { kind: 'sequence', name, last, reset: false });
  for (const [oid, position] of Object.entries(probe?.sequences ?? {})) {
    const { last, next, called, ascending } = position;
    const name = probe?.names[oid];
    const calls = setvals.filter(({ sequence }) => sequence === Number(oid));
    if (name === undefined || (calls.length === 0 && !(called && (position.drawn || drawn.has(name)))))
      continue;
    const precedes = (one: string, other: string): boolean =>
      ascending ? BigInt(one) < BigInt(other) : BigInt(one) > BigInt(other);
    // If draws have since made up the ground, no other replica needs to go back.
    const reset = calls.some(
      ({ cycles, backFrom }) => cycles || (backFrom !== null && precedes(next, backFrom)),
    );
    const latest = calls.at(-1);
    const taken = latest?.next === next ? latest.last : last;
    steps.set(name, { kind: 'sequence', name, last: taken, called, reset, ...(reset && { by: replica }) });
  }
  return [...steps.values()];
}
