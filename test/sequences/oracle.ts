export interface Draw {
  readonly sequence: string;
  /** Rises whenever the sequence is moved backwards, which happens only while nobody draws from it. */
  readonly era: number;
  readonly value: bigint;
  /** False too when the outcome is unknown. */
  readonly committed: boolean;
  /** The stretch without a crash or a change of membership that held the whole transaction, if one did. */
  readonly calm: number | undefined;
  /** For the report. */
  readonly origin: string;
}

/** The values that were issued twice although one server would not have repeated them. */
export function repeats(draws: readonly Draw[]): string[] {
  const seen = new Map<string, Draw[]>();
  const found: string[] = [];
  for (const draw of draws) {
    const key = `${draw.sequence} issued ${draw.value} twice in era ${draw.era}`;
    const earlier = seen.get(key) ?? [];
    const rival = earlier.find((other) => mustDiffer(other, draw));
    if (rival) found.push(`${key}: ${describe(rival)}, and ${describe(draw)}`);
    seen.set(key, [...earlier, draw]);
  }
  return found;
}

/** A crash may forget the values of transactions that did not commit, on one server too. */
function mustDiffer(a: Draw, b: Draw): boolean {
  return (a.committed && b.committed) || (a.calm !== undefined && a.calm === b.calm);
}

function describe({ origin, committed }: Draw): string {
  return `${origin} (${committed ? 'committed' : 'not committed'})`;
}
