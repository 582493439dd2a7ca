import type { CertificationRequest } from '../../shared/certification.js';
import { indexesOf, type TableName, type Version } from '../../shared/writeset.js';
import { lostTo } from '../loss.js';
import type { Uses } from '../services.js';
import { type HashQuery, WritesetBuilder } from '../writeset/builder.js';
import { changesOf } from '../writeset/net.js';
import { paced } from '../writeset/pace.js';

/**
 * Adds the keys of the indexes that were built concurrently since the snapshot. The rows themselves have been through them:
 * a replica finishes such an index only after the transactions that wrote to its table before it was there.
 */
export async function withNewKeys(
  request: CertificationRequest,
  { sequencer, catalog }: Uses<'sequencer' | 'catalog'>,
  backend: { readonly hash: HashQuery; sync(): Promise<void> },
): Promise<CertificationRequest> {
  const { snapshot, writeset, checks } = request;
  const keyedAt: Version = Math.max(snapshot, sequencer.applied);
  const builder = new WritesetBuilder(catalog, new Set<number>());
  const winners = new Map<TableName, Version>();
  for (const step of writeset.steps) {
    // Whoever alters a table has the whole of it.
    if (step.kind !== 'rows' || writeset.altered.includes(step.table)) continue;
    const change = sequencer.alteredSince(snapshot, [indexesOf(step.table)]);
    if (!change) continue;
    const relation = catalog.byName(step.table);
    if (!relation || step.slices || sequencer.alteredSince(snapshot, [step.table]))
      throw lostTo(step.table, change.winner);
    winners.set(step.table, change.winner);
    builder.addRewritten(changesOf(step).map(({ before, after }) => ({ relation, before, after })));
  }
  await paced(builder.deriveKeys());
  // A backend that has died unnoticed has kept no duplicate out.
  if (winners.size > 0) await backend.sync();
  await builder.hashKeys(backend.hash);
  for (const table of builder.altered) throw lostTo(table, winners.get(table) ?? keyedAt);
  const marks = [...writeset.marks, ...builder.keys.marks.list()];
  return {
    ...request,
    keyedAt,
    checks: [...checks, ...builder.keys.checks.list()],
    writeset: { ...writeset, marks },
  };
}
