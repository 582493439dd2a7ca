import { setMaxListeners } from 'node:events';
import { setTimeout as delay } from 'node:timers/promises';
import type { Channel } from '../channel.js';
import { dial } from '../dial.js';
import type { ClientOptions } from '../protocol.js';

/** A standby is asked this often whether it has taken over, which adds at most as much to a failover. */
export const REDIAL_MS = 100;

/** Without a `url` it is in this process. */
interface Found {
  readonly url?: URL;
  readonly channel: Channel;
}

/**
 * Dials until a certifier accepts, which only the leader does. Each address is tried on its own, since
 * a frozen leader takes the connection and never answers. Resolves with null once `stop` is aborted.
 */
export async function findLeader(
  urls: () => readonly URL[],
  options: ClientOptions & { local?(): Channel | null },
  stop: AbortSignal,
  failed: (url: URL, error: Error) => void,
): Promise<Found | null> {
  const search = new AbortController();
  const { signal } = search;
  const end = (): void => search.abort();
  setMaxListeners(0, signal);
  stop.addEventListener('abort', end);
  let found: Found | null = null;

  const dialing = new Set<string>();
  const dialOnce = async (url: URL): Promise<void> => {
    dialing.add(url.href);
    try {
      const channel = await dial(url, options, signal);
      if (signal.aborted) channel.close('another certifier answered first');
      else found = { url, channel };
      end();
    } catch (error) {
      if (!signal.aborted) failed(url, error as Error);
    }
    dialing.delete(url.href);
  };
  while (!signal.aborted && !stop.aborted) {
    const channel = options.local?.();
    if (channel) {
      found = { channel };
      end();
    } else for (const url of urls()) if (!dialing.has(url.href)) void dialOnce(url);
    await delay(REDIAL_MS, undefined, { signal }).catch(() => {});
  }
  stop.removeEventListener('abort', end);
  return found;
}
