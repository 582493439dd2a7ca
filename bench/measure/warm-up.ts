import { type Load, type Mode, NothingCommitted } from '../drivers/driver.js';
import { interrupted } from '../process/scope.js';
import type { Cell } from '../results.js';
import type { System } from '../systems/system.js';
import { type Workload, writes } from '../workloads/workload.js';
import { reasonOf } from './recorder.js';
import { drive } from './round.js';

/** A rate is level once two runs in a row are this close. */
const LEVEL = 1.05;
const MAX_RUNS = 4;
const RUN_SECONDS = 1;
/** While a JIT compiler first sees a path, the rate climbs too slowly to show between short runs. */
const FIRST_RUN_SECONDS = { reads: 2, writes: 5 };
/** Tried only if nothing committed. */
const RETRY_SECONDS = 9;

export const WARM_UP_RULE = `until two runs in a row are within ${Math.round(100 * (LEVEL - 1))}%, for at most ${MAX_RUNS} runs`;

const compiled = { reads: new WeakSet<System['nodes']>(), writes: new WeakSet<System['nodes']>() };

interface Subject {
  readonly cell: Cell;
  readonly system: System;
  readonly workload: Workload;
}

/** Warms a system in the first mode that works, tries each other once, and returns the fastest. */
export async function warmUp(
  subject: Subject,
  load: Omit<Load, 'mode'>,
  modes: readonly Mode[],
  capSeconds: number,
): Promise<Mode> {
  const { cell, system } = subject;
  const rateIn = (mode: Mode, seconds: number) => rateOf(subject, { ...load, mode, seconds });
  let best: { readonly mode: Mode; readonly tps: number } | undefined;
  for (const mode of modes) {
    try {
      if (!best) {
        const rates = await runUntilLevel(
          (seconds) => rateIn(mode, seconds),
          runSecondsOf(subject),
          capSeconds,
        );
        if (lastRise(rates) > LEVEL) cell.notes.push('its rate still rose in the last run of the warm-up');
        best = { mode, tps: Math.max(...rates) };
        continue;
      }
      const tps = await rateIn(mode, RUN_SECONDS);
      // It may have won only because the system is warmer by now, so the other gets a second run.
      if (tps > best.tps && tps > (await rateIn(best.mode, RUN_SECONDS))) best = { mode, tps };
    } catch (error) {
      interrupted.throwIfAborted();
      cell.notes.push(`in ${mode} mode, ${reasonOf(error)}`);
      await system.recover?.();
    }
  }
  if (!best) throw new Error(cell.notes.pop());
  return best.mode;
}

/** The rate of each run. */
export async function runUntilLevel(
  rateOver: (seconds: number) => Promise<number>,
  runSeconds: number,
  capSeconds: number,
): Promise<number[]> {
  const seconds = Math.min(runSeconds, capSeconds);
  const runs = Math.min(MAX_RUNS, Math.floor(capSeconds / seconds));
  const rates: number[] = [];
  const isLevel = () => lastRise(rates) <= LEVEL && lastRise(rates) >= 1 / LEVEL;
  while (rates.length < runs && !isLevel()) rates.push(await rateOver(seconds));
  return rates;
}

/** NaN before the second run. */
function lastRise(rates: readonly number[]): number {
  return (rates.at(-1) ?? Number.NaN) / (rates.at(-2) ?? Number.NaN);
}

function runSecondsOf({ system, workload }: Subject): number {
  const path = writes(workload) ? 'writes' : 'reads';
  if (!system.warmsSlowly || compiled[path].has(system.nodes)) return RUN_SECONDS;
  compiled[path].add(system.nodes);
  return FIRST_RUN_SECONDS[path];
}

async function rateOf({ system, workload }: Subject, load: Load): Promise<number> {
  try {
    return (await drive(system, workload, load)).tps;
  } catch (error) {
    if (!(error instanceof NothingCommitted)) throw error;
    return (await drive(system, workload, { ...load, seconds: RETRY_SECONDS })).tps;
  }
}
