import { pino } from 'pino';
import { expect, onTestFinished, test, vi } from 'vitest';
import { Healer, type Rebuildable } from '../../replica-agent/copy/healer.js';
import { until } from '../support/until.js';

function healerOf(changes: Partial<Rebuildable> = {}) {
  const logged: string[] = [];
  const replica = {
    canRebuild: vi.fn(changes.canRebuild ?? (() => true)),
    rebuild: vi.fn(changes.rebuild ?? (async () => healer.caughtUp())),
    hasOldData: async () => true,
    confirm: vi.fn<Rebuildable['confirm']>(async () => 'identical'),
    discardOldData: vi.fn(async () => {}),
  };
  const healer: Healer = new Healer(replica, pino({}, { write: (line) => logged.push(line) }), [0, 1, 1]);
  onTestFinished(() => healer.stop());
  return { healer, replica, logged };
}

test('a rebuild waits for a donor, and the old data for a verification', async () => {
  const { healer, replica } = healerOf();
  replica.canRebuild.mockReturnValueOnce(false);
  replica.confirm.mockResolvedValueOnce('unknown');
  healer.unfit();
  await until(() => replica.discardOldData.mock.calls.length > 0);
  expect([replica.canRebuild, replica.rebuild, replica.confirm].map(({ mock }) => mock.calls.length)).toEqual(
    [2, 1, 2],
  );
});

test('a rebuild that keeps failing is given up', async () => {
  const { healer, replica, logged } = healerOf({
    rebuild: () => Promise.reject(new Error('the disk is full')),
  });
  healer.unfit();
  await until(() => logged.some((line) => line.includes('3 rebuilds failed')));
  expect(replica.rebuild).toHaveBeenCalledTimes(3);
  expect(replica.discardOldData).not.toHaveBeenCalled();
});

test('so is one whose copies keep turning out wrong', async () => {
  const { healer, replica, logged } = healerOf();
  replica.confirm.mockImplementation(async () => {
    healer.unfit();
    return 'differs';
  });
  healer.unfit();
  await until(() => logged.some((line) => line.includes('3 rebuilds failed')));
  expect(replica.discardOldData).not.toHaveBeenCalled();
});
