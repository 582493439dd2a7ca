import { type Contender, contest } from '../measure/contest.js';
import type { Recorder } from '../measure/recorder.js';
import { startUp } from '../systems/onecopy-up.js';

/** A contest on a fresh `up`. */
export function contestOnUp(
  recorder: Recorder,
  contenders: readonly Omit<Contender, 'system'>[],
  flags: readonly string[] = [],
): Promise<void> {
  return recorder.attempt(
    contenders.map(({ cell }) => cell),
    async (scope) => {
      const system = await startUp(scope, recorder.options, flags);
      await contest(
        recorder,
        contenders.map((contender) => ({ ...contender, system })),
      );
    },
  );
}
