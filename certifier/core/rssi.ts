import type { CertificationRequest } from '../../shared/certification.js';
import type { Predicate, Read } from '../../shared/readset.js';
import { keyBytes } from '../../shared/row-sizes.js';
import { EVERYTHING, type TableKeys, type TableName, type Version } from '../../shared/writeset.js';
import { CertDb } from '../certdb/certdb.js';
import type { Conflict } from './conflict.js';
import { isReadOnly, namesOf, plainReads, writtenTables } from './footprint.js';
import { keyConflict, readConflict } from './rules.js';

/** Each writer is matched against these. Older ones count as having read their tables whole. */
export const MAX_REMEMBERED_READERS = 2000;
/** A larger readset is remembered as its tables. */
const MAX_REMEMBERED_BYTES = 32 * 1024;
const OBJECT_BYTES = 64;
const NO_LSV = -1;

/** What a committed transaction observed. Its `lsv` is its snapshot. */
interface Observer {
  readonly lsv: Version;
  readonly names: ReadonlySet<TableName>;
  /** Null when it is only known to have read `names`. */
  readonly detail: { readonly reads: readonly Read[]; readonly checks: readonly TableKeys[] } | null;
  readonly bytes: number;
}

interface Writer extends Observer {
  readonly version: Version;
  /** The highest `lsv` among those that missed its writes, and the lowest among those whose writes it missed. */
  maxPredecessorLsv: Version;
  minSuccessorLsv: Version;
}

interface Predecessors {
  readonly writers: readonly { readonly writer: Writer; readonly table: TableName }[];
  readonly maxLsv: Version;
}

/**
 * Tolerates read-write conflicts unless two in a row form a descending structure: peak -> follow ->
 * trailing, where the peak's snapshot is the newest of the three (Jung et al., Theorem 3.1).
 * An edge A -> B says that A did not see a change that B made to what A read.
 */
export class Rssi {
  readonly #db: CertDb;
  /** Holds the candidate's writeset alone, so that others' predicates run against it as they do in CertDB. */
  readonly #candidate = new CertDb(0);
  readonly #writers = new Map<Version, Writer>();
  /** A transaction that wrote nothing has no predecessor, so it can only be a peak. */
  #readers: Observer[] = [];
  readonly #wholeReaderLsv = new Map<TableName, Version>();
  #everythingReaderLsv = NO_LSV;
  #bytes = 0;

  constructor(db: CertDb) {
    this.#db = db;
  }

  /** Of the writers' readsets. The readers have a limit of their own. */
  get bytes(): number {
    return this.#bytes;
  }

  /** Unless it returns a conflict or is a dry run, the caller must give a writer the next version. */
  admit(request: CertificationRequest, dryRun: boolean): Conflict | null {
    const lsv = request.snapshot;
    const readOnly = isReadOnly(request.writeset);
    const successors = this.#successors(request);
    if (!(successors instanceof Map)) return successors;
    const predecessors = readOnly ? { writers: [], maxLsv: NO_LSV } : this.#predecessors(request);
    const conflict = descendingStructure(lsv, predecessors, successors);
    if (conflict || dryRun) return conflict;

    let minSuccessorLsv = Number.POSITIVE_INFINITY;
    for (const successor of successors.keys()) {
      successor.maxPredecessorLsv = Math.max(successor.maxPredecessorLsv, lsv);
      minSuccessorLsv = Math.min(minSuccessorLsv, successor.lsv);
    }
    for (const { writer } of predecessors.writers) {
      writer.minSuccessorLsv = Math.min(writer.minSuccessorLsv, lsv);
    }
    const observer = observerOf(request);
    if (readOnly) {
      this.#rememberReader(observer);
      return null;
    }
    const version = this.#db.version + 1;
    this.#writers.set(version, {
      ...observer,
      version,
      minSuccessorLsv,
      maxPredecessorLsv: predecessors.maxLsv,
    });
    this.#bytes += observer.bytes;
    return null;
  }

  collect(horizon: Version): void {
    for (const [version, writer] of this.#writers) {
      if (version > horizon) break;
      this.#writers.delete(version);
      this.#bytes -= writer.bytes;
    }
    this.#readers = this.#readers.filter(({ lsv }) => lsv >= horizon);
    for (const [table, lsv] of this.#wholeReaderLsv) if (lsv < horizon) this.#wholeReaderLsv.delete(table);
  }

  close(): void {
    this.#candidate.close();
  }

  /** A request whose successors are too costly to find loses to the first that might be one. */
  #successors(request: CertificationRequest): Map<Writer, Read> | Conflict {
    const successors = new Map<Writer, Read>();
    for (const read of plainReads(request)) {
      for (const version of this.#db.readWinners(read, request.snapshot)) {
        if (this.#db.overworked)
          return { kind: 'conflict', cause: 'read', table: read.table, winner: version, read };
        // The certifier's own entries are missing here, but they alter everything: no request gets this far.
        const writer = this.#writers.get(version);
        if (writer) successors.set(writer, read);
      }
    }
    return successors;
  }

  /** Only those that the candidate's snapshot does not cover can be part of a cycle with it. */
  #predecessors({ snapshot, writeset }: CertificationRequest): Predecessors {
    const written = [...writtenTables(writeset)];
    const before = this.#candidate.version;
    this.#candidate.startRequest();
    this.#candidate.record(writeset);
    const writers: { writer: Writer; table: TableName }[] = [];
    let maxLsv = this.#everythingReaderLsv;
    for (let version = snapshot + 1; version <= this.#db.version; version += 1) {
      const writer = this.#writers.get(version);
      const table = writer && this.#missed(writer, written, before);
      if (!writer || table === undefined) continue;
      writers.push({ writer, table });
      maxLsv = Math.max(maxLsv, writer.lsv);
    }
    for (const table of written) maxLsv = Math.max(maxLsv, this.#wholeReaderLsv.get(table) ?? NO_LSV);
    for (const reader of this.#readers) {
      if (reader.lsv < snapshot || reader.lsv <= maxLsv) continue;
      if (this.#missed(reader, written, before) !== undefined) maxLsv = reader.lsv;
    }
    this.#candidate.collect(before + 1);
    return { writers, maxLsv };
  }

  /** A table in which the candidate changes something that `observer` saw. */
  #missed(
    { names, detail }: Observer,
    written: readonly TableName[],
    before: Version,
  ): TableName | undefined {
    const shared = written.filter((table) => names.has(table));
    if (!detail) return shared[0];
    const db = this.#candidate;
    return (
      shared.find((table) => (db.history(table)?.alteredAt ?? 0) > before) ??
      (readConflict(db, detail.reads, before) ?? keyConflict(db, detail.checks, before))?.table
    );
  }

  #rememberReader(reader: Observer): void {
    this.#readers.push(reader);
    if (this.#readers.length <= MAX_REMEMBERED_READERS) return;
    for (const { names, lsv, detail } of this.#readers.splice(0, MAX_REMEMBERED_READERS / 2)) {
      if (detail?.reads.some(readsEverything))
        this.#everythingReaderLsv = Math.max(lsv, this.#everythingReaderLsv);
      for (const name of names) {
        this.#wholeReaderLsv.set(name, Math.max(lsv, this.#wholeReaderLsv.get(name) ?? NO_LSV));
      }
    }
  }
}

/** Tries the candidate in each of the three places. */
function descendingStructure(
  lsv: Version,
  predecessors: Predecessors,
  successors: ReadonlyMap<Writer, Read>,
): Conflict | null {
  for (const [successor, read] of successors) {
    const asPeak = successor.lsv <= lsv && successor.minSuccessorLsv <= lsv;
    const asFollow = lsv <= predecessors.maxLsv && successor.lsv <= predecessors.maxLsv;
    if (asPeak || asFollow) {
      return { kind: 'conflict', cause: 'structure', table: read.table, winner: successor.version, read };
    }
  }
  for (const { writer, table } of predecessors.writers) {
    const asTrailing = writer.lsv <= writer.maxPredecessorLsv && lsv <= writer.maxPredecessorLsv;
    // With edges both ways the candidate is peak and trailing at once, which no summary shows yet.
    if (asTrailing || successors.has(writer)) {
      return { kind: 'conflict', cause: 'structure', table, winner: writer.version };
    }
  }
  return null;
}

function observerOf(request: CertificationRequest): Observer {
  const names = namesOf(request);
  const reads = [...plainReads(request), ...request.guards];
  const baseBytes = OBJECT_BYTES * (4 + names.size);
  let bytes = baseBytes;
  for (const read of reads) bytes += OBJECT_BYTES + predicateBytes(read.where);
  for (const { keys } of request.checks) bytes += keyBytes(keys) + keys.length * OBJECT_BYTES;
  const lsv = request.snapshot;
  if (bytes <= MAX_REMEMBERED_BYTES) return { lsv, names, detail: { reads, checks: request.checks }, bytes };
  // A read of everything reaches beyond the names, so it must stay a read.
  const everything = reads.find(readsEverything);
  return { lsv, names, detail: everything ? { reads: [everything], checks: [] } : null, bytes: baseBytes };
}

function readsEverything({ table }: Read): boolean {
  return table === EVERYTHING;
}

function predicateBytes(root: Predicate): number {
  let bytes = 0;
  const pending = [root];
  for (const predicate of pending) {
    bytes += OBJECT_BYTES;
    if (predicate.kind === 'compare') bytes += predicate.value.length;
    if ('values' in predicate) bytes += keyBytes(predicate.values);
    if (predicate.kind === 'derived' && predicate.by.kind === 'field') bytes += keyBytes(predicate.by.path);
    if (predicate.kind === 'and' || predicate.kind === 'or')
      for (const term of predicate.terms) pending.push(term);
  }
  return bytes;
}
