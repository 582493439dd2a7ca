/** A vote on one old image, as it stands. */
export interface Count {
  /** How many replicas hold each thing that the log does not. */
  readonly groups: ReadonlyMap<string, number>;
  /** Replicas that applied the entry without a dispute. */
  readonly agreeing: number;
  /** Voters that have not come to the entry yet. */
  readonly undecided: number;
}

/** `found` is what a strict majority holds, or null if the log stands. It is `final` if no vote to come can change it. */
export function tally({ groups, agreeing, undecided }: Count): { found: string | null; final: boolean } {
  const [found, most] = [...groups].sort((a, b) => b[1] - a[1])[0] ?? [null, 0];
  const disputing = [...groups.values()].reduce((sum, size) => sum + size, 0);
  // The log has a vote even when its origin is gone. Until somebody agrees, the origin may be among the undecided.
  const voters = disputing + undecided + Math.max(1, agreeing);
  if (2 * most > voters) return { found, final: true };
  if (2 * most > disputing + Math.max(1, agreeing + undecided)) return { found, final: false };
  return { found: null, final: 2 * (most + undecided) <= voters };
}
