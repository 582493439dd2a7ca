import { createHash } from 'node:crypto';
import { formatStep, type Step } from './script.js';
import type { Reply } from './session.js';

/** Counts a run's statements by what became of them. */
export class Tally {
  statements = 0;
  /** By the plain server. */
  accepted = 0;
  /** Accepted by the plain server, and answered with 0A000 by the cluster. */
  refused = 0;
  readonly #refusals = new Map<string, number>();
  readonly #errors = new Map<string, number>();
  readonly #digest = createHash('sha1');

  count(step: Step, plain: Reply, refusal?: string): void {
    this.statements += 1;
    this.#digest.update(formatStep(step));
    if (plain.kind === 'error') {
      addOne(this.#errors, plain.code);
      return;
    }
    this.accepted += 1;
    if (refusal === undefined) return;
    this.refused += 1;
    addOne(this.#refusals, refusal.replace(/".*"/, '"…"').replace(/\d+/g, 'N'));
  }

  toString(): string {
    const digest = this.#digest.copy().digest('hex').slice(0, 8);
    const errors = commonestFirst(this.#errors).map(([code, count]) => `${code} ×${count}`);
    return [
      `${this.statements} statements (digest ${digest}), ${this.accepted} accepted by one server, ${this.refused} of those refused`,
      ...commonestFirst(this.#refusals).map(([message, count]) => `  ${count} × ${message}`),
      `errors on one server: ${errors.join(', ')}`,
    ].join('\n');
  }
}

function addOne(counts: Map<string, number>, key: string): void {
  counts.set(key, (counts.get(key) ?? 0) + 1);
}

function commonestFirst(counts: ReadonlyMap<string, number>): [string, number][] {
  return [...counts].sort(([, a], [, b]) => b - a);
}
