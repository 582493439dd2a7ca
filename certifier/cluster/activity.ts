import { MAX_BUSY_CLIENTS, oldestFirst } from '../../shared/clients.js';
import type { Activity } from '../admin.js';
import { within } from './deadline.js';
import type { Roster } from './roster.js';

const MAX_WAIT_MS = 2000;

export async function gatherActivity({ members }: Roster): Promise<Activity> {
  const asked = members.filter(({ state }) => state !== 'offline' && state !== 'failed');
  const replies = await Promise.all(
    asked.map(({ connection }) => {
      const asking = connection?.port.activity?.();
      return asking && within(MAX_WAIT_MS, asking).catch(() => undefined);
    }),
  );
  const clients = oldestFirst(replies.flatMap((reply) => reply?.clients ?? [])).slice(0, MAX_BUSY_CLIENTS);
  return {
    clients,
    omitted: replies.reduce((sum, reply) => sum + (reply?.count ?? 0), 0) - clients.length,
    silent: asked.filter((_, place) => !replies[place]).map(({ name }) => name),
  };
}
