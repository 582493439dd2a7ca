import type { Load, Mode } from '../drivers/driver.js';
import type { Scope } from '../process/scope.js';
import type { Cell, Figures } from '../results.js';
import type { System } from '../systems/system.js';
import type { Workload } from '../workloads/workload.js';
import { copyFaults } from './checks.js';
import { provide } from './datasets.js';
import type { Recorder } from './recorder.js';
import { measureRound } from './round.js';
import { takeTurns } from './turns.js';
import { warmUp } from './warm-up.js';

export interface Contender {
  readonly cell: Cell;
  readonly system: System;
  readonly workload: Workload;
  /** Where it departs from the options. */
  readonly load?: Partial<Load>;
  /** Sets the stage for one round, and may add figures that describe it. */
  prepare?(scope: Scope): Promise<Figures>;
}

/** Warms each contender, and then measures them by turns. */
export async function contest(
  recorder: Recorder,
  contenders: readonly Contender[],
  modes: readonly Mode[] = [recorder.options.mode ?? 'prepared'],
): Promise<void> {
  const { clients, seconds, scale, warmUp: capSeconds } = recorder.options;
  const warmed: (Contender & { readonly load: Load })[] = [];
  for (const contender of contenders) {
    const { cell, system, workload } = contender;
    const load = { clients, seconds, scale, settings: {}, ...contender.load };
    await recorder.attempt([cell], async () => {
      await provide(system, workload.dataset, load.scale);
      const only = workload.mode ?? system.mode;
      const mode = await warmUp(contender, load, only ? [only] : modes, capSeconds);
      cell.setup = `${mode}, ${system.isolation(workload.driver).level}`;
      warmed.push({ ...contender, load: { ...load, mode } });
    });
  }
  await takeTurns(recorder, warmed, async ({ cell, system, workload, load, prepare }, { scope, isLast }) => {
    try {
      const stage = await prepare?.(scope);
      const figures = await measureRound(cell, system, workload, load);
      // Hashing every copy takes a good part of a round's time, and a difference stays.
      if (isLast) cell.faults.push(...(await copyFaults(system, workload.dataset.tables)));
      return { ...figures, ...stage };
    } catch (error) {
      // At once, since what is stuck may spin while the others are measured.
      await system.recover?.();
      throw error;
    }
  });
}
