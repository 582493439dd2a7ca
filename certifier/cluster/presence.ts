import type { ClusterView } from '../../shared/links/certifier-link.js';
import type { CommitLog } from '../log/commit-log.js';
import type { Events } from './events.js';

/** A watcher of the roster that records replicas' leaving service and coming back. To rejoin a new leader is no news. */
export function presenceRecorder(
  events: Events,
  log: Pick<CommitLog, 'closed'>,
): (view: ClusterView) => void {
  const serves = new Map<string, boolean>();
  return ({ replicas }) => {
    for (const name of serves.keys())
      if (!replicas.some((replica) => replica.name === name)) serves.delete(name);
    for (const { name, state } of log.closed ? [] : replicas) {
      // A failure, and the rebuild that ends it, have events of their own.
      if (state === 'failed') serves.delete(name);
      const [before, now] = [serves.get(name), state === 'serving'];
      if (before !== undefined || now) serves.set(name, now);
      if (before === true && !now)
        events.record('replica-left', [name], `${name} has left service, and is ${state}`);
      if (before === false && now) events.record('replica-returned', [name], `${name} serves again`);
    }
  };
}
