import type { ReplicaView } from '../../shared/links/certifier-link.js';
import type { CommitLog } from '../log/commit-log.js';
import type { Events } from './events.js';
import type { Roster } from './roster.js';

/** A replica that has not rejoined a new leader by then has gone, perhaps with the old one. */
const REJOIN_MS = 5000;

/** Records replicas' leaving service and coming back. To rejoin a new leader is no news. */
export function recordPresence(
  roster: Roster,
  events: Events,
  log: Pick<CommitLog, 'closed' | 'store'>,
): void {
  const serves = new Map<string, boolean>();
  const left = ({ name, state }: ReplicaView): void => {
    serves.set(name, false);
    events.record('replica-left', [name], `${name} has left service, and is ${state}`);
  };
  const awaited = new Set(roster.members.map(({ name }) => name));
  for (const member of roster.members) {
    const { name } = member;
    const last = events.recent.find(
      ({ kind, replicas }) => kind.startsWith('replica-') && replicas.includes(name),
    );
    if (last?.kind === 'replica-left') serves.set(name, false);
    else if (member.condemned !== null) awaited.delete(name);
    else if (name === log.store.silentNode) left(member.view());
  }
  setTimeout(() => {
    for (const member of log.closed || log.store.kind === 'sqlite' ? [] : roster.members)
      if (awaited.has(member.name) && member.state === 'offline' && !serves.has(member.name))
        left(member.view());
  }, REJOIN_MS).unref();

  roster.watch(({ replicas }) => {
    for (const name of serves.keys())
      if (!replicas.some((replica) => replica.name === name)) serves.delete(name);
    for (const replica of log.closed ? [] : replicas) {
      const { name, state } = replica;
      // A failure, and the rebuild that ends it, have events of their own.
      if (state === 'failed') serves.delete(name);
      const [before, now] = [serves.get(name), state === 'serving'];
      if (now) serves.set(name, true);
      if (before === true && !now) left(replica);
      // With no standby, every start would warn of this.
      const level = now && awaited.delete(name) && log.store.kind === 'sqlite' ? 'info' : 'warn';
      if (before === false && now) events.record('replica-returned', [name], `${name} serves again`, level);
    }
  });
}
