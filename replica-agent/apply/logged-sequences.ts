import { type Refresh, SCHEMA, type TableName } from '../../shared/writeset.js';

/**
 * The span of values that the applied log has taken from each sequence. A replica draws only beyond
 * it, so a sequence whose next value lies inside has been set back.
 */
export class LoggedSequences {
  readonly #spans = new Map<TableName, { lowest: bigint; highest: bigint }>();

  applied({ writeset: { steps, altered } }: Refresh): void {
    // DDL may restart, rename or drop any of them.
    if (altered.includes(SCHEMA)) this.#spans.clear();
    for (const step of steps) {
      if (step.kind !== 'sequence') continue;
      const last = BigInt(step.last);
      const span = step.reset ? undefined : this.#spans.get(step.name);
      if (!span) this.#spans.set(step.name, { lowest: last, highest: last });
      else if (last > span.highest) span.highest = last;
      else if (last < span.lowest) span.lowest = last;
    }
  }

  /** Undefined when nothing has been drawn since the agent started or the schema changed. */
  hasTaken(name: TableName, value: string, ascending: boolean): boolean | undefined {
    const span = this.#spans.get(name);
    return span && (ascending ? BigInt(value) <= span.highest : BigInt(value) >= span.lowest);
  }
}
