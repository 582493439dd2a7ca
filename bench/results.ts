import { mkdirSync, readFileSync, renameSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { z } from 'zod';
import { messageOf, OperatorError } from '../shared/errors.js';
import { ROOT } from './process/programs.js';

export const RESULTS_FOLDER = join(ROOT, 'bench/results');
const FORMAT = 1;

const cellSchema = z.object({
  suite: z.string(),
  /** A system, or a variant of ours. */
  subject: z.string(),
  workload: z.string(),
  /** When the run that measured it started. */
  run: z.string(),
  /** The protocol mode and isolation level. */
  setup: z.string(),
  rounds: z.array(z.record(z.string(), z.number())),
  /** What the checks found wrong with the data. */
  faults: z.array(z.string()),
  notes: z.array(z.string()),
  /** Why it could not be measured. */
  failure: z.string().optional(),
});

const resultsSchema = z.object({
  format: z.literal(FORMAT),
  /** Facts about each run, by when it started. */
  runs: z.record(z.string(), z.record(z.string(), z.string())),
  cells: z.array(cellSchema),
});

/** One subject under one workload. */
export type Cell = z.infer<typeof cellSchema>;
export type Figures = Cell['rounds'][number];
export type Results = z.infer<typeof resultsSchema>;

export function emptyResults(): Results {
  return { format: FORMAT, runs: {}, cells: [] };
}

export function saveResults(file: string, results: Results): void {
  mkdirSync(dirname(file), { recursive: true });
  writeFileSync(`${file}.tmp`, `${JSON.stringify(results, null, 1)}\n`);
  renameSync(`${file}.tmp`, file);
}

export function loadResults(file: string): Results {
  try {
    return resultsSchema.parse(JSON.parse(readFileSync(file, 'utf8')));
  } catch (error) {
    const reason = error instanceof z.ZodError ? `it holds no results of format ${FORMAT}` : messageOf(error);
    throw new OperatorError(`cannot read ${file}: ${reason}`);
  }
}

/** Where two measured the same thing, the later in the list wins. */
export function mergeResults(all: readonly Results[]): Results {
  const byKey = all.flatMap(({ cells }) => cells.map((cell) => [nameOf(cell), cell] as const));
  const cells = [...new Map(byKey).values()];
  const runs = all.flatMap((results) => Object.entries(results.runs));
  const used = runs.filter(([started]) => cells.some(({ run }) => run === started));
  return { format: FORMAT, runs: Object.fromEntries(used), cells };
}

export function nameOf({ suite, subject, workload }: Cell): string {
  return `${suite}, ${subject}, ${workload}`;
}

export function findCell(
  { cells }: Results,
  suite: string,
  subject: string,
  workload?: string,
): Cell | undefined {
  return cells.find(
    (cell) =>
      cell.suite === suite && cell.subject === subject && (workload ?? cell.workload) === cell.workload,
  );
}

/** A figure in each round. A cell that failed has none, even if some of its rounds ended. */
export function valuesOf(cell: Cell | undefined, figure: string): number[] {
  return cell && !cell.failure ? cell.rounds.flatMap((round) => round[figure] ?? []) : [];
}

/** NaN if it was not measured, which carries through arithmetic to the report. */
export function medianOf(cell: Cell | undefined, figure: string): number {
  return median(valuesOf(cell, figure));
}

export function median(values: readonly number[]): number {
  const sorted = values.toSorted((left, right) => left - right);
  const middle = (sorted.length - 1) / 2;
  return ((sorted[Math.floor(middle)] ?? Number.NaN) + (sorted[Math.ceil(middle)] ?? Number.NaN)) / 2;
}
