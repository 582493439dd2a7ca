import { existsSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { Command, InvalidArgumentError, Option } from 'commander';
import { MODES, type Mode } from './drivers/driver.js';
import { RESULTS_FOLDER } from './results.js';
import { ESSENTIAL_SUITES, SUITE_NAMES, type SuiteName } from './suites/catalog.js';
import { SYSTEM_NAMES, type SystemName } from './systems/system.js';
import { WORKLOADS } from './workloads/catalog.js';
import type { Workload } from './workloads/workload.js';

const DEBIAN_BIN = '/usr/lib/postgresql/15/bin';
const WORKLOAD_NAMES = WORKLOADS.map(({ name }) => name);

export interface Options {
  readonly suites: readonly SuiteName[];
  readonly systems: readonly SystemName[];
  /** Undefined leaves the choice to each suite. */
  readonly workloads?: readonly Workload[];
  readonly essential: boolean;
  readonly rounds: number;
  readonly seconds: number;
  /** In seconds. */
  readonly warmUp: number;
  readonly minutes: number;
  readonly clients: number;
  readonly scale: number;
  readonly mode?: Mode;
  /** Undefined for the embedded PostgreSQL. */
  readonly pgBin?: string;
  readonly profile: boolean;
  readonly out: string;
  readonly report?: readonly string[];
  readonly svg?: string;
}

export function parseOptions(started: string): Options {
  const out = join(RESULTS_FOLDER, `${started.replaceAll(':', '')}.json`);
  const given = new Command('npm run bench --')
    .description('Measure onecopy beside its peers, on loopback. The report goes to standard output.')
    .option(
      '--suites <names>',
      `of ${SUITE_NAMES.join(', ')} (default: all but memory)`,
      namesOf(SUITE_NAMES),
    )
    .option('--systems <names>', `for compare, of ${SYSTEM_NAMES.join(', ')}`, namesOf(SYSTEM_NAMES))
    .option(
      '--workloads <names>',
      `for compare, apply and memory, of ${WORKLOAD_NAMES.join(', ')}`,
      workloadsOf,
    )
    .option(
      '--essential',
      `only ${ESSENTIAL_SUITES.join(', ')}, and in compare only what a target or the README needs`,
      false,
    )
    .option('--rounds <n>', 'measurements of each thing; large and memory take one', wholeNumber, 3)
    .option('--seconds <n>', 'the length of a round', wholeNumber, 5)
    .option('--warm-up <n>', 'the most seconds spent on warming a system for a workload', wholeNumber, 20)
    .option('--minutes <n>', 'the length of the memory suite', positiveNumber, 10)
    .option('--clients <n>', 'connections under load', wholeNumber, 8)
    .option('--scale <n>', "pgbench's scale, which the other data follows", wholeNumber, 10)
    .addOption(new Option('--mode <mode>', 'by default the faster in compare, else prepared').choices(MODES))
    .option(
      '--pg-bin <folder>',
      `the PostgreSQL of all systems, or "embedded" (default: ${DEBIAN_BIN} if present)`,
    )
    .option('--profile', 'profile our processes with perf in each measurement', false)
    .option('--out <file>', 'where to keep the results (default: a new file in bench/results)')
    .option('--report <files...>', 'measure nothing: merge these results, later ones winning')
    .option('--svg <file>', 'also draw the comparison')
    .parse()
    .opts<Options>();
  // Whoever names a system or a workload wants the comparison, and not every other suite with it.
  const narrowed = given.systems ?? given.workloads;
  const usual = given.essential ? ESSENTIAL_SUITES : SUITE_NAMES.filter((name) => name !== 'memory');
  const pgBin = given.pgBin ?? (existsSync(join(DEBIAN_BIN, 'postgres')) ? DEBIAN_BIN : 'embedded');
  return {
    ...given,
    suites: given.suites ?? (narrowed ? ['compare'] : usual),
    systems: given.systems ?? SYSTEM_NAMES,
    pgBin: pgBin === 'embedded' ? undefined : resolve(pgBin),
    out: given.out ?? out,
  };
}

function namesOf(known: readonly string[]): (text: string) => string[] {
  return (text) => {
    const names = [...new Set(text.split(','))];
    const unknown = names.find((name) => !known.includes(name));
    if (unknown !== undefined) throw new InvalidArgumentError(`"${unknown}" is none of ${known.join(', ')}.`);
    return names;
  };
}

function workloadsOf(text: string): Workload[] {
  const names = namesOf(WORKLOAD_NAMES)(text);
  return WORKLOADS.filter(({ name }) => names.includes(name));
}

function positiveNumber(text: string): number {
  const number = Number(text);
  if (!(number > 0 && Number.isFinite(number))) throw new InvalidArgumentError('It must be above 0.');
  return number;
}

function wholeNumber(text: string): number {
  if (!/^\d+$/.test(text)) throw new InvalidArgumentError('It must be a whole number.');
  return positiveNumber(text);
}
