import { type Load, type Mode, NothingCommitted } from '../drivers/driver.js';
import { interrupted, type Scope } from '../process/scope.js';
import type { Cell, Figures } from '../results.js';
import type { System } from '../systems/system.js';
import type { Workload } from '../workloads/workload.js';
import { type Recorder, reasonOf } from './recorder.js';
import { drive, measureRound, provide } from './round.js';

/** A longer one is tried only if nothing committed. */
const WARM_UP_SECONDS = [1, 3, 9];

/** Once for each system, so that caches are filled and a JIT compiler has seen the path of a commit. */
const FIRST_WRITES_SECONDS = 10;
const warmed = new WeakSet<System>();

function writes(workload: Workload): boolean {
  return workload.driver === 'pgbench' ? workload.scripts.some((script) => script.writes) : workload.writes;
}

export interface Contender {
  readonly cell: Cell;
  readonly workload: Workload;
  /** Where it departs from the options. */
  readonly load?: Partial<Load>;
  /** Sets the stage for one round, and may add figures that describe it. */
  prepare?(scope: Scope): Promise<Figures>;
}

/** Measures contenders on one system. They take turns, so that a drift of the machine hits them alike. */
export async function contest(
  recorder: Recorder,
  system: System,
  contenders: readonly Contender[],
  modes: readonly Mode[] = [recorder.options.mode ?? 'prepared'],
): Promise<void> {
  const { clients, seconds, scale, rounds } = recorder.options;
  const loads = new Map<Contender, Load>();
  for (const contender of contenders) {
    const { cell, workload } = contender;
    const load = { clients, seconds, scale, settings: {}, ...contender.load };
    await recorder.attempt([cell], async () => {
      await provide(system, workload.dataset, load.scale);
      const mode = await warmUp(system, contender, load, modes);
      if (!warmed.has(system) && writes(workload)) {
        warmed.add(system);
        await drive(system, workload, { ...load, mode, seconds: FIRST_WRITES_SECONDS });
      }
      cell.setup = `${mode}, ${system.isolation(workload.driver).level}`;
      loads.set(contender, { ...load, mode });
    });
  }
  for (let round = 0; round < rounds; round++) {
    for (const [{ cell, workload, prepare }, load] of loads) {
      if (cell.failure) continue;
      await recorder.attempt([cell], async (scope) => {
        const stage = await prepare?.(scope);
        recorder.addRound(cell, { ...(await measureRound(cell, system, workload, load)), ...stage });
      });
      if (cell.failure) await system.recover?.();
    }
  }
}

/** Runs briefly in each mode, and returns the fastest that works. */
async function warmUp(
  system: System,
  { cell, workload }: Contender,
  load: Omit<Load, 'mode'>,
  modes: readonly Mode[],
): Promise<Mode> {
  let best: { mode: Mode; tps: number } | undefined;
  for (const mode of modes) {
    try {
      const tps = await briefRate(system, workload, { ...load, mode });
      if (!best || tps > best.tps) best = { mode, tps };
    } catch (error) {
      interrupted.throwIfAborted();
      cell.notes.push(`in ${mode} mode, ${reasonOf(error)}`);
      await system.recover?.();
    }
  }
  if (!best) throw new Error(cell.notes.pop());
  return best.mode;
}

async function briefRate(system: System, workload: Workload, load: Load): Promise<number> {
  for (const seconds of WARM_UP_SECONDS) {
    try {
      return (await drive(system, workload, { ...load, seconds })).tps;
    } catch (error) {
      if (!(error instanceof NothingCommitted)) throw error;
    }
  }
  throw new NothingCommitted();
}
