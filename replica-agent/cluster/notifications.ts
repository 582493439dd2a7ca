import pg from 'pg';
import type { Logger } from 'pino';
import type { DatabaseMembership, Notification, PeerMessage } from '../../shared/links/certifier-link.js';
import type { Sequencer } from '../apply/sequencer.js';
import { backendPid, lasting } from '../backend/admin.js';
import { SideConnection } from '../backend/side-connection.js';
import type { ServerAddress } from '../options.js';

/** Notifications that may wait to be sent, and that go in one message. */
const MAX_WAITING = 1_000_000;
const MAX_BATCH = 1000;
/** A replica that is this far behind passes them on anyway: its listeners' reads wait for the commit. */
const VISIBLE_WAIT_MS = 2000;

export interface RelayOptions {
  readonly name: string;
  readonly server: ServerAddress;
  readonly membership: DatabaseMembership;
  readonly sequencer: Sequencer;
  readonly logger: Logger;
}

/**
 * Carries NOTIFY between replicas. Clients listen in their own backends. One connection here listens
 * for the clients of other replicas, and so hears only of commits, wherever the NOTIFY was hidden.
 */
export class NotificationRelay {
  readonly #options: RelayOptions;
  readonly #connection: SideConnection;
  readonly #local = new Map<object, readonly string[]>();
  readonly #remote = new Map<string, readonly string[]>();
  #announced = '[]';
  #announcement: Promise<void> = Promise.resolve();
  #listening = new Set<string>();
  #outgoing: Notification[] = [];
  #sending = false;

  constructor(options: RelayOptions) {
    this.#options = options;
    this.#connection = new SideConnection(lasting(options.server), 'notifications', async (client) => {
      const ownPid = await backendPid(client);
      client.on('notification', ({ processId, channel, payload = '' }) => {
        if (processId !== ownPid) this.#heard({ channel, payload });
      });
      client.on('error', () => void this.#listen());
      this.#listening = new Set();
    });
  }

  /** Resolves once every connected replica passes these channels on. */
  listenFor(listener: object, channels: readonly string[]): Promise<void> {
    if (channels.length > 0) this.#local.set(listener, channels);
    else if (!this.#local.delete(listener)) return Promise.resolve();
    return JSON.stringify(this.#channels()) === this.#announced ? this.#announcement : this.announce(false);
  }

  announce(newcomer: boolean): Promise<void> {
    const { membership, name } = this.#options;
    const channels = this.#channels();
    this.#announced = JSON.stringify(channels);
    // If it fails, the link is down, and we announce again when it is back.
    this.#announcement = membership
      .broadcast({ kind: 'listening', replica: name, channels, newcomer })
      .catch(() => {});
    return this.#announcement;
  }

  async receive(message: Extract<PeerMessage, { kind: 'listening' | 'notify' }>): Promise<void> {
    if (message.kind === 'listening') {
      this.#remote.set(message.replica, message.channels);
      if (message.newcomer && this.#local.size > 0) await this.announce(false);
      return this.#listen();
    }
    const wanted = new Set(this.#channels());
    const notifications = message.notifications.filter(({ channel }) => wanted.has(channel));
    if (notifications.length === 0) return;
    await this.#connection.use(async (client) => {
      await this.#options.sequencer.reached(message.after, VISIBLE_WAIT_MS);
      // A transaction for each, or PostgreSQL would fold equal ones into one.
      const statements = notifications.map(
        ({ channel, payload }) =>
          `BEGIN; NOTIFY ${pg.escapeIdentifier(channel)}, ${pg.escapeLiteral(payload)}; COMMIT;`,
      );
      await client.query(statements.join('\n'));
    });
  }

  close(): void {
    this.#connection.close();
  }

  #channels(): string[] {
    return [...new Set([...this.#local.values()].flat())].sort();
  }

  async #listen(): Promise<void> {
    const wanted = new Set([...this.#remote.values()].flat());
    if (wanted.size + this.#listening.size === 0) return;
    await this.#connection
      .use(async (client) => {
        const had = this.#listening;
        const statements = [
          ...[...wanted]
            .filter((name) => !had.has(name))
            .map((name) => `LISTEN ${pg.escapeIdentifier(name)}`),
          ...[...had]
            .filter((name) => !wanted.has(name))
            .map((name) => `UNLISTEN ${pg.escapeIdentifier(name)}`),
        ];
        await client.query(statements.join(';'));
        this.#listening = wanted;
      })
      // The server is gone, and its next agent starts afresh.
      .catch(() => {});
  }

  #heard(notification: Notification): void {
    if (this.#outgoing.length < MAX_WAITING) this.#outgoing.push(notification);
    else this.#options.logger.warn('dropped a notification: other replicas are not taking them');
    if (!this.#sending) void this.#send();
  }

  /** One message at a time, which keeps them in order. */
  async #send(): Promise<void> {
    const { membership, sequencer, logger } = this.#options;
    this.#sending = true;
    while (this.#outgoing.length > 0) {
      const notifications = this.#outgoing.splice(0, MAX_BATCH);
      await membership
        .broadcast({ kind: 'notify', after: sequencer.visible, notifications })
        .catch(() => logger.warn({ count: notifications.length }, 'could not pass notifications on'));
    }
    this.#sending = false;
  }
}
