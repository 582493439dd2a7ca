import { expect, test } from 'vitest';
import { Core } from '../../certifier/core/core.js';

const keys = [{ table: 't', keys: ['1'] }];
const update = (lockedSince?: number) => ({
  id: 'x',
  snapshot: 0,
  lockedSince,
  readset: { reads: [], joins: [] },
  guards: [],
  checks: keys,
  depends: [],
  writeset: { steps: [], marks: keys, altered: [] },
});

test.each(['sgsi', 'rssi'] as const)(
  'under %s, those that waited in turn for one row all commit, and no other',
  (mode) => {
    const core = new Core(mode, 0, 2 ** 20);
    for (const turn of [0, 1, 2, 3])
      expect(core.certify(update(turn))).toMatchObject({ kind: 'commit', version: turn + 1 });
    for (const late of [update(3), update()])
      expect(core.certify(late)).toMatchObject({ kind: 'conflict', winner: 4 });
    core.record({ steps: [], marks: [], altered: ['t'] });
    expect(core.certify(update(5))).toMatchObject({ kind: 'conflict', cause: 'schema' });
    core.close();
  },
);
