import type { CertificationMode, CertificationRequest } from '../../shared/certification.js';
import type { Version, Writeset } from '../../shared/writeset.js';
import { CertDb } from '../certdb/certdb.js';
import type { Conflict } from './conflict.js';
import { isReadOnly } from './footprint.js';
import { Rssi } from './rssi.js';
import {
  alterationConflict,
  joinConflict,
  keyConflict,
  readConflict,
  templateConflict,
  witnessConflict,
} from './rules.js';

/** Going well below the hard limit at once keeps the next commits from each paying for a collection. */
const SHARE_KEPT_AT_LIMIT = 0.9;

export type Judgement =
  /** `version` is the newest, which is the request's own if it `wrote`. */
  | { readonly kind: 'commit'; readonly version: Version; readonly wrote: boolean }
  | { readonly kind: 'too-old'; readonly horizon: Version }
  | Conflict;

/** Decides which transactions commit, and in what order. It knows nothing of disks, clocks or ids. */
export class Core {
  readonly db: CertDb;
  /** CertDB's hard limit. */
  maxBytes: number;
  readonly #rssi: Rssi | null;

  /** Starts with no history: snapshots before `version` are too old. */
  constructor(mode: CertificationMode, version: Version, maxBytes: number) {
    this.db = new CertDb(version);
    this.maxBytes = maxBytes;
    this.#rssi = mode === 'rssi' ? new Rssi(this.db) : null;
  }

  get bytes(): number {
    return this.db.bytes + (this.#rssi?.bytes ?? 0);
  }

  /** The request must be well formed, with a snapshot that exists. A dry run leaves no trace. */
  certify(request: CertificationRequest, dryRun = false): Judgement {
    const { db } = this;
    const { snapshot, lockedSince = snapshot, writeset } = request;
    if (snapshot < db.horizon) return { kind: 'too-old', horizon: db.horizon };
    db.startRequest();
    // With a snapshot for each statement, all that it claims must hold at its commit. To RSSI it takes place in that instant.
    const instant = request.lockedSince !== undefined;
    const conflict =
      alterationConflict(db, request) ??
      witnessConflict(db, request) ??
      templateConflict(db, request) ??
      keyConflict(db, request.checks, lockedSince) ??
      readConflict(db, request.guards, snapshot, lockedSince) ??
      (this.#rssi && !instant
        ? null
        : (readConflict(db, request.readset.reads, snapshot) ?? joinConflict(db, request))) ??
      this.#rssi?.admit(instant ? { ...request, snapshot: db.version } : request, dryRun);
    if (conflict) return conflict;
    const wrote = !dryRun && !isReadOnly(writeset);
    return { kind: 'commit', version: wrote ? this.record(writeset) : db.version, wrote };
  }

  /** Commits without judging: for the log's tail at recovery, and for the certifier's own entries. */
  record(writeset: Writeset): Version {
    const version = this.db.record(writeset);
    this.enforceLimit();
    return version;
  }

  enforceLimit(): void {
    if (this.bytes <= this.maxBytes) return;
    // RSSI's readsets go with their versions, so they are taken to shrink in proportion.
    const share = (SHARE_KEPT_AT_LIMIT * this.maxBytes) / this.bytes;
    this.collect(this.db.horizonWithin(this.db.bytes * share));
    if (this.bytes > this.maxBytes) this.collect(this.db.version);
  }

  collect(horizon: Version): void {
    this.db.collect(horizon);
    this.#rssi?.collect(this.db.horizon);
  }

  close(): void {
    this.db.close();
    this.#rssi?.close();
  }
}
