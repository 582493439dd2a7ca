import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';
import { deflate } from 'node:zlib';
import { OperatorError } from '../../shared/errors.js';
import type { Version } from '../../shared/writeset.js';
import type { Member } from '../cluster/member.js';
import type { Roster } from '../cluster/roster.js';
import { encodeChunks } from '../log/chunks.js';
import type { DurableState } from '../log/cluster-state.js';
import type { CommitLog } from '../log/commit-log.js';
import type { Feed } from '../log/feed.js';
import type { Uploads } from '../log/uploads.js';
import type { Archives } from './archives.js';
import type { BackupRequest, CopyBase, TakeFrame } from './frames.js';

/** A folder that follows the log is this far behind it, at most, while it keeps up. */
const FOLLOW_MS = 1000;
const MAX_DONOR_WAIT_MS = 30_000;

const deflated = promisify(deflate);

/** The folder does not belong with this log, and asking again will not change that. */
export class ForeignArchive extends OperatorError {}

interface Parts {
  readonly log: CommitLog;
  readonly feed: Feed;
  readonly state: DurableState;
  readonly roster: Roster;
  readonly archives: Archives;
  readonly uploads: Uploads;
  readonly copyBase: CopyBase;
}

/** One run of a backup: the log that the folder lacks, a base copy, and the log since. */
export class BackupRun {
  readonly #parts: Parts;
  readonly #send: TakeFrame;
  readonly #signal: AbortSignal;
  #sent: Version = 0;
  #lastId: string | undefined;

  constructor(parts: Parts, send: TakeFrame, signal: AbortSignal) {
    this.#parts = parts;
    this.#signal = signal;
    this.#send = (frame) => {
      signal.throwIfAborted();
      return send(frame);
    };
  }

  async run({ archive, end, base, follow }: BackupRequest): Promise<void> {
    const { log, state, archives, uploads } = this.#parts;
    const newest = await log.latest();
    const { clusterId, founding } = state.current;
    const database = founding?.traits.database;
    if (database === undefined)
      throw new OperatorError('the cluster has no replica, so there is none to back up');
    if (end) await this.#checkOurs(end, newest);
    const goesOn = end !== undefined && end.version + 1 >= log.firstVersion;
    this.#sent = goesOn ? end.version : uploads.wholeAfter(log.durableVersion);
    this.#lastId = goesOn ? end.id : undefined;
    archives.begun(archive, this.#sent);
    await this.#send({ kind: 'begin', clusterId, database, after: this.#sent });
    // The log comes first, since it is of use even if no replica can be copied.
    await this.#sendLog();
    if (base || !goesOn) {
      await this.#sendBase();
      await this.#sendLog();
    }
    while (follow) {
      await sleep(FOLLOW_MS, undefined, { signal: this.#signal });
      await this.#sendLog();
    }
  }

  /** A copy of a data folder has the cluster's id, and another history. */
  async #checkOurs({ clusterId, version, id }: NonNullable<BackupRequest['end']>, newest: Version) {
    const { log, feed, state } = this.#parts;
    if (clusterId !== state.current.clusterId)
      throw new ForeignArchive('the folder holds the backups of another cluster: name another');
    const differs =
      version > newest ||
      (id !== undefined &&
        version >= log.firstVersion &&
        (await feed.read(version - 1))[0]?.refresh.id !== id);
    if (differs)
      throw new ForeignArchive(`the folder has a version ${version} that is not this log's: name another`);
  }

  async #sendLog(): Promise<void> {
    const { log, feed } = this.#parts;
    // More may be certified within this millisecond.
    const atMs = Date.now() - 1;
    await log.synced();
    const upTo = await log.latest();
    while (this.#sent < upTo) {
      const entries = (await feed.read(this.#sent)).slice(0, upTo - this.#sent);
      for (const chunk of encodeChunks(entries)) await this.#send({ kind: 'chunk', chunk });
      this.#sent += entries.length;
      this.#lastId = entries.at(-1)?.refresh.id;
      const latestMs = entries.reduce((most, { refresh }) => Math.max(most, refresh.atMs ?? 0), 0);
      await this.#mark(this.#sent < upTo ? latestMs - 1 : Math.max(atMs, latestMs - 1));
      if (this.#sent === upTo) return;
    }
    await this.#mark(atMs);
  }

  #mark(atMs: number): Promise<void> {
    const overruled = this.#parts.state.current.rulings.flatMap(({ version, table, found }) =>
      found === null ? [] : [{ version, table, found }],
    );
    return this.#send({ kind: 'mark', version: this.#sent, id: this.#lastId, atMs, overruled });
  }

  async #sendBase(): Promise<void> {
    const { log, copyBase, uploads } = this.#parts;
    // The folder keeps the log from here on, so that must have the slices of every entry that the copy may lack.
    const after = uploads.wholeAfter(this.#sent);
    const donor = await this.#donor(this.#sent);
    const { connection } = donor;
    const contents = await copyBase(donor.name, {
      folder: (path) => this.#send({ kind: 'folder', path }),
      piece: async (path, data) =>
        this.#send({ kind: 'piece', path, deflated: await deflated(data, { level: 1 }) }),
    });
    if (donor.connection !== connection || donor.state === 'failed')
      throw new OperatorError(`${donor.name} left service while it was being copied`);
    const atMs = Date.now() - 1;
    const version = await log.latest();
    await this.#send({ kind: 'base', span: { after, version, atMs }, contents });
  }

  /** Spares the homes, if it can. */
  async #donor(durable: Version): Promise<Member> {
    const { roster } = this.#parts;
    const choose = (): Member | undefined => {
      const { home, databases } = roster.homes;
      const homes = ({ name }: Member) =>
        [{ home }, ...databases].filter((each) => each.home === name).length;
      return roster.members.filter(({ state }) => state === 'serving').sort((a, b) => homes(a) - homes(b))[0];
    };
    const ready = await roster.until(() => (choose()?.progress.durable ?? -1) >= durable, MAX_DONOR_WAIT_MS);
    const donor = choose();
    if (ready && donor && donor.progress.durable >= durable) return donor;
    throw new OperatorError('no replica is serving and up to date, so there is none to copy');
  }
}
