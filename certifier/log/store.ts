import { OperatorError } from '../../shared/errors.js';
import type { Version } from '../../shared/writeset.js';

/** Covers the tables or keys of every store and everything encoded in them. Format 2 only adds to what 1 can hold. */
export const LOG_FORMAT = 2;

/** Of one entry, which may thus take 64 GiB. */
export const MAX_PARTS = 2 ** 16;

export type PartRange = readonly [from: number, to: number];

/** A slice of the log: a run of small entries, or one part of a large one. */
export interface Chunk {
  readonly first: Version;
  readonly last: Version;
  /** Counts from 0 within a large entry. */
  readonly part: number;
  readonly data: Uint8Array;
}

/** All the chunks that end at one version. */
export interface Extent {
  readonly first: Version;
  readonly last: Version;
  readonly bytes: number;
}

/** A verdict or an idempotency key, found by name and forgotten in the order of its register. */
export type Memo = readonly [register: number, serial: number, name: string, value: string];

/** Each has its own allowance, so that a busy cluster does not push out an outside store's ids, or keys. */
export const REGISTER = { agents: 0, outside: 1, keys: 2 } as const;
export type Register = (typeof REGISTER)[keyof typeof REGISTER];

export const STORE_KINDS = ['sqlite', 'postgres', 'etcd'] as const;

/** What fits a store that is far smaller than a disk. */
export interface Room {
  readonly logBytes: number;
  readonly memos: Readonly<Record<Register, number>>;
}

/** Stored whole or not at all. */
export interface LogBatch {
  /** The log's end from now on. Chunks beyond it are staged, and count for nothing until it reaches them. */
  readonly lastVersion: Version;
  readonly chunks: readonly Chunk[];
  readonly memos: readonly Memo[];
  readonly state?: Uint8Array | undefined;
  /** Moves the log's start, and drops the chunks that end before it. */
  readonly firstVersion?: Version | undefined;
  readonly forget?: readonly (readonly [register: number, upToSerial: number])[];
}

export interface LogHead {
  readonly firstVersion: Version;
  readonly lastVersion: Version;
  readonly state: Uint8Array | null;
}

export interface LogPeer {
  readonly role: 'standby' | 'etcd';
  readonly name: string;
  readonly answers: boolean;
}

/** Where the log lives. Holding one means having been its only writer when it was opened. */
export interface LogStore {
  readonly kind: (typeof STORE_KINDS)[number];
  /** With a `room`, it says how many `bytes` its chunks take. */
  readonly room?: Room;
  readonly bytes?: number;
  /** The node that led before, if it fell silent. Its replica has probably gone with it. */
  readonly silentNode?: string | undefined;
  /** The names of the nodes that have ever stood by. */
  nodes?(): Promise<string[]>;
  peers?(): Promise<LogPeer[]>;
  /** Once it is closed, that node is to lead next. */
  bequeath?(node: string): void;
  /** Rises each time that the log changes hands. */
  readonly epoch: number;
  /** For how long, at least, nobody had led when it was opened. */
  readonly vacantMs?: number;
  /** Resolves if the store is lost to another leader or to a fault. */
  readonly lost: Promise<Error>;
  /** Whether nobody else can have taken over yet. */
  leads(): boolean;
  /** Resolves if nobody else had taken over at some moment after the call began. */
  confirmLead(): Promise<void>;
  head(): Promise<LogHead>;
  /** Resolves once the batch is durable. After a rejection nobody knows whether it is. One at a time. */
  append(batch: LogBatch): Promise<void>;
  /** The first `limit` extents that end after `after`, in order. */
  extents(after: Version, limit: number): Promise<Extent[]>;
  /** Those parts of the chunks that end after `after` and not after `upTo`, in order. */
  chunks(after: Version, upTo: Version, parts: PartRange): Promise<Chunk[]>;
  recall(names: readonly string[]): Promise<Memo[]>;
  /** A register's oldest memos, in order. */
  oldestMemos(register: number, limit: number, afterSerial?: number): Promise<Memo[]>;
  /** 0 for an empty register. */
  lastSerial(register: number): Promise<number>;
  close(): Promise<void>;
}

export class DamagedLog extends OperatorError {
  constructor(fault: string) {
    super(`the log is damaged: ${fault}; restore it from a backup, or start a new cluster from one replica`);
  }
}

export function checkFormat(format: number): void {
  if (format <= LOG_FORMAT) return;
  throw new OperatorError(
    `the log has format ${format}, but this onecopy reads ${LOG_FORMAT}: upgrade onecopy`,
  );
}
