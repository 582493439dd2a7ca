import type { Scope } from '../process/scope.js';
import type { Cell, Figures } from '../results.js';
import type { Recorder } from './recorder.js';

/**
 * Measures each once a round, so that a drift of the machine hits them alike. Every other round runs backwards,
 * so that none always follows the same neighbour and its background work. One that fails drops out.
 */
export async function takeTurns<Player extends { readonly cell: Cell }>(
  recorder: Recorder,
  players: readonly Player[],
  measure: (player: Player, turn: { readonly scope: Scope; readonly isLast: boolean }) => Promise<Figures>,
): Promise<void> {
  const { rounds } = recorder.options;
  for (let round = 1; round <= rounds; round++) {
    for (const player of round % 2 === 1 ? players : players.toReversed()) {
      const { cell } = player;
      if (cell.failure) continue;
      await recorder.attempt([cell], async (scope) =>
        recorder.addRound(cell, await measure(player, { scope, isLast: round === rounds })),
      );
    }
  }
}
