import { messageOf } from '../../shared/errors.js';
import type { Options } from '../options.js';
import { interrupted, Scope } from '../process/scope.js';
import { type Cell, type Figures, nameOf, type Results, saveResults } from '../results.js';

const MAX_REASON_LENGTH = 240;

/** What a suite reads its options from, and writes its cells to. The file is saved after every round. */
export class Recorder {
  readonly options: Options;
  readonly #results: Results;
  readonly #origin: Pick<Cell, 'suite' | 'run'>;

  constructor(options: Options, results: Results, origin: Pick<Cell, 'suite' | 'run'>) {
    this.options = options;
    this.#results = results;
    this.#origin = origin;
  }

  cell(subject: string, workload: string): Cell {
    return { ...this.#origin, subject, workload, setup: '', rounds: [], faults: [], notes: [] };
  }

  addRound(cell: Cell, figures: Figures): void {
    cell.rounds.push(figures);
    const [name = '', value = 0] = Object.entries(figures)[0] ?? [];
    this.#save(cell, `${name} ${value.toFixed(1)}`);
  }

  /** Runs `work` in a scope of its own. If it throws, the cells that gained no round have failed. */
  async attempt(cells: readonly Cell[], work: (scope: Scope) => Promise<unknown>): Promise<void> {
    const before = cells.map(({ rounds }) => rounds.length);
    try {
      await Scope.run(work);
    } catch (error) {
      interrupted.throwIfAborted();
      for (const cell of cells.filter(({ rounds }, at) => rounds.length === before[at])) {
        cell.failure ??= reasonOf(error);
        this.#save(cell, `FAILED: ${cell.failure}`);
      }
    }
  }

  #save(cell: Cell, news: string): void {
    if (!this.#results.cells.includes(cell)) this.#results.cells.push(cell);
    saveResults(this.options.out, this.#results);
    console.error([`${nameOf(cell)}: ${news}`, ...new Set(cell.faults)].join('; '));
  }
}

export function reasonOf(error: unknown): string {
  return messageOf(error).replace(/\s+/g, ' ').slice(0, MAX_REASON_LENGTH);
}
