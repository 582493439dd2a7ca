import { setTimeout as sleep } from 'node:timers/promises';
import type { Membership } from '../../shared/links/certifier-link.js';
import type { OwnerStep, TableName, Version } from '../../shared/writeset.js';
import { SideConnection } from '../backend/side-connection.js';
import type { ServerAddress } from '../options.js';

const POLL_MS = 5;
/** A statement that waits for a lock may be waiting for the very client that wants the sequence. */
const BLOCKED_MS = 1000;
const MAX_WAIT_MS = 120_000;

const SET_UP = `SELECT setval('pg_onecopy.pass', -1);
  SET session_replication_role = replica; SET synchronous_commit = local`;
const HOLDERS = `SELECT pid, cardinality(pg_blocking_pids(pid)) > 0 AS blocked FROM pg_locks
  WHERE locktype = 'relation' AND relation = $1 AND mode = 'RowExclusiveLock' AND granted AND pid <> pg_backend_pid()
    AND database = (SELECT oid FROM pg_database WHERE datname = current_database())`;

/** A client's session, whose backend may still know a sequence by its old increment. */
export interface Drawer {
  /** Has it read the catalog again before its next statement. Returns a test of whether none is running by the old one. */
  rereadSequences(): () => boolean;
  /** Rolls its transaction back. */
  giveWay(): void;
}

/** Altered when a sequence is taken from an owner that does not answer, whose draws then must not commit. */
export function drawsOf(replica: string, sequence: TableName): TableName {
  return `(draws of ${replica} from ${sequence})`;
}

export interface HandoverOptions {
  readonly replica: string;
  readonly server: ServerAddress;
  readonly membership: Pick<Membership, 'certify'>;
  nextId(): string;
  drawerOf(pid: number): Drawer | undefined;
}

/**
 * Logs the steps by which a sequence leaves its owner. `snapshot` is the version as of which it had that owner:
 * the step loses to any later one about the same sequence, and to DDL on it.
 */
export class Handover {
  readonly #options: HandoverOptions;
  readonly #connection: SideConnection;

  constructor(options: HandoverOptions) {
    this.#options = options;
    this.#connection = new SideConnection(options.server, 'sequences', async (client) => {
      await client.query(SET_UP);
    });
  }

  /** Hands our sequence to `whole` if that can be done at once, and else shares it. An earlier attempt may have chosen. */
  async give(oid: number, whole: string | null, taker: string, snapshot: Version): Promise<void> {
    await this.#connection.query('SELECT pg_onecopy.yield_sequence($1::oid, $2)', [oid, whole !== null]);
    let step = await this.#nextOwner(oid, taker);
    if (step?.owner === null) {
      await this.#outlastOldIncrement(oid);
      step = await this.#nextOwner(oid, taker);
    }
    if (step) await this.#log({ ...step, from: this.#options.replica }, [], snapshot);
  }

  /** Takes a sequence from an owner that cannot be asked, and goes on from where the log has it. */
  async take(oid: number, owner: string, snapshot: Version): Promise<void> {
    const step = await this.#nextOwner(oid, this.#options.replica);
    if (step) await this.#log({ ...step, from: owner, forced: true }, [drawsOf(owner, step.name)], snapshot);
  }

  close(): void {
    this.#connection.close();
  }

  async #nextOwner(oid: number, taker: string): Promise<OwnerStep | null> {
    const { rows } = await this.#connection.query<{ step: OwnerStep | null }>(
      'SELECT pg_onecopy.next_owner($1::oid, $2) AS step',
      [oid, taker],
    );
    return rows[0]?.step ?? null;
  }

  /** A backend learns of the stride when it takes a lock, so one that holds the sequence's already may not have. */
  async #outlastOldIncrement(oid: number): Promise<void> {
    const { drawerOf } = this.#options;
    const holders = async () =>
      (await this.#connection.query<{ pid: number; blocked: boolean }>(HOLDERS, [oid])).rows;
    const stale = new Map((await holders()).map(({ pid }) => [pid, drawerOf(pid)?.rereadSequences()]));
    for (const startedMs = performance.now(); stale.size > 0; await sleep(POLL_MS)) {
      const waitedMs = performance.now() - startedMs;
      if (waitedMs > MAX_WAIT_MS) throw new Error('a statement is still drawing from the sequence');
      const still = (await holders()).filter(({ pid }) => stale.has(pid) && !stale.get(pid)?.());
      for (const pid of stale.keys()) if (!still.some((holder) => holder.pid === pid)) stale.delete(pid);
      for (const { pid, blocked } of still) if (blocked && waitedMs > BLOCKED_MS) drawerOf(pid)?.giveWay();
    }
  }

  async #log(step: OwnerStep, altered: readonly TableName[], snapshot: Version): Promise<void> {
    const keys = [{ table: step.name, keys: ['owner'] }];
    await this.#options.membership.certify({
      id: this.#options.nextId(),
      snapshot,
      readset: { reads: [], joins: [] },
      guards: [],
      checks: keys,
      depends: [],
      writeset: { steps: [step], marks: keys, altered },
    });
  }
}
