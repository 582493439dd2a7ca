import { OperatorError } from '../../shared/errors.js';
import type { Version } from '../../shared/writeset.js';
import type { Archives } from '../backup/archives.js';
import { MAX_MEMBERS } from '../cluster/admission.js';
import type { Member } from '../cluster/member.js';
import type { Roster } from '../cluster/roster.js';
import type { DurableState } from '../log/cluster-state.js';
import type { CommitLog } from '../log/commit-log.js';
import type { Uploads } from '../log/uploads.js';

/** A member that is out of service holds the log until it is this far behind or has been away this long. */
export const MAX_HELD_VERSIONS = 5_000_000;
export const MAX_ABSENCE_MS = 24 * 3_600_000;

/** Cuts the log below what every replica holds durably. */
export class LogCutter {
  readonly #log: CommitLog;
  readonly #state: DurableState;
  readonly #roster: Roster;
  readonly #archives: Archives;
  readonly #uploads: Uploads;
  /** By the name of the copy: when its hold ends, and the link of the replica that it is to replace. */
  readonly #holds = new Map<string, { readonly endsAtMs: number; readonly replaces: unknown }>();

  #cutting = false;

  constructor(parts: {
    log: CommitLog;
    state: DurableState;
    roster: Roster;
    archives: Archives;
    uploads: Uploads;
  }) {
    this.#archives = parts.archives;
    this.#uploads = parts.uploads;
    this.#log = parts.log;
    this.#state = parts.state;
    this.#roster = parts.roster;
  }

  hold(name: string, ms: number): void {
    this.#dropEndedHolds();
    if (!this.#holds.has(name) && this.#holds.size >= MAX_MEMBERS) {
      throw new OperatorError(`${MAX_MEMBERS} copies already hold the log: wait for one to end`);
    }
    const endsAtMs = performance.now() + Math.min(ms, MAX_ABSENCE_MS);
    this.#holds.set(name, { endsAtMs, replaces: this.#roster.find(name)?.connection });
  }

  async cut(): Promise<{ firstVersion: Version; removed: number }> {
    const before = this.#log.firstVersion;
    const uploads = this.#uploads;
    uploads.dropOverdue();
    await this.#log.cut(() => uploads.wholeAfter(this.#lastUnneeded()));
    return { firstVersion: this.#log.firstVersion, removed: this.#log.firstVersion - before };
  }

  /** Does not wait for the next scheduled cut if the store is running out of room. */
  async cutIfCrowded(): Promise<void> {
    if (!this.#crowded || this.#cutting) return;
    this.#cutting = true;
    await this.cut().finally(() => {
      this.#cutting = false;
    });
  }

  get #crowded(): boolean {
    const { room, bytes = 0 } = this.#log.store;
    return room !== undefined && bytes > room.logBytes;
  }

  #lastUnneeded(): Version {
    this.#dropEndedHolds();
    // A full store would stop all writes. Better that readers of the stream, backups, copies and absent members start afresh,
    // as long as no commit is then left on one machine alone.
    const current = this.#roster.members.filter((member) => member.current);
    const safeWithout = current.length >= Math.min(2, this.#roster.members.length || 1);
    if (this.#crowded && safeWithout) return Math.min(...current.map(({ progress }) => progress.durable));
    if (this.#holds.size > 0) return 0;
    const { durableVersion, firstVersion } = this.#log;
    const unretained = Math.min(
      durableVersion - this.#state.current.retention.logVersions,
      ...this.#archives.holds.filter(
        (after) => after + 1 >= firstVersion && durableVersion - after <= MAX_HELD_VERSIONS,
      ),
    );
    const { members } = this.#roster;
    if (members.length === 0) return unretained;
    const durableOn = ({ progress }: Member) => progress.durable;
    // However long all of them are away, the log never drops what it alone has.
    const safe = Math.max(...members.map(durableOn));
    return Math.min(unretained, safe, ...members.filter((member) => this.#holdsLog(member)).map(durableOn));
  }

  #holdsLog(member: Member): boolean {
    if (member.current) return true;
    // One that has not reported to this leader may be anywhere in the log.
    const durable = Math.max(member.progress.durable, this.#log.firstVersion - 1);
    return (
      this.#log.durableVersion - durable <= MAX_HELD_VERSIONS &&
      performance.now() - member.seenAtMs <= MAX_ABSENCE_MS
    );
  }

  #dropEndedHolds(): void {
    for (const [name, { endsAtMs, replaces }] of this.#holds) {
      // Once the copy has caught up, it holds the log as any member does.
      const member = this.#roster.find(name);
      const arrived = member?.current && member.connection !== replaces;
      if (arrived || endsAtMs <= performance.now()) this.#holds.delete(name);
    }
  }
}
