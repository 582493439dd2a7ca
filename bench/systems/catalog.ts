import type { Scope } from '../process/scope.js';
import { startGalera } from './galera.js';
import { startNodes } from './onecopy-nodes.js';
import { startSeparate } from './onecopy-separate.js';
import { asRequested, startUp } from './onecopy-up.js';
import { startPgpool } from './pgpool.js';
import { startOneServer } from './postgres.js';
import type { Profiling } from './profiler.js';
import { startFloor, startPipe } from './relays.js';
import type { System, SystemName } from './system.js';

/** For each system, a function that starts it when first called. Some share their servers, and so their data. */
export function systemsIn(
  scope: Scope,
  options: Profiling & { readonly clients: number },
): Readonly<Record<SystemName, () => Promise<System>>> {
  function once<Started>(start: (own: Scope) => Promise<Started>): () => Promise<Started> {
    let started: Promise<Started> | undefined;
    return () => {
      started ??= scope.nest(start);
      return started;
    };
  }
  const up = once((own) => startUp(own, options));
  const postgres = once(startOneServer);
  return {
    up,
    requested: once(async () => asRequested(await up())),
    nodes: once((own) => startNodes(own, options)),
    separate: once((own) => startSeparate(own, options)),
    postgres,
    pipe: once(async (own) => startPipe(own, await postgres())),
    floor: once(startFloor),
    pgpool: once((own) => startPgpool(own, options)),
    galera: once(startGalera),
  };
}
