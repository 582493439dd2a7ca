/**
 * What is asked of the donor, the replica whose dump is taken. The certifier passes an agent's request on unread.
 * A dump without a target is for the donor's own release.
 */
export type DonorRequest = { readonly id: string } & (
  | { readonly kind: 'dump'; readonly targetMajor: number | null }
  | { readonly kind: 'read'; readonly file: string; readonly offset: number }
  | { readonly kind: 'close' }
);

/** The answer to a `dump` request. */
export interface Offer<Dump = unknown> {
  readonly dump: Dump;
  readonly files: readonly string[];
  readonly major: number;
  /** Of the pg_dump that wrote it, which an older pg_restore may not read. */
  readonly programMajor: number;
}

/** How a rebuilt replica compares with the others. */
export type Confirmation = 'identical' | 'differs' | 'unknown';

/** What an agent needs of the certifier to replace its replica's data. Every call may be repeated. */
export interface RebuildLink {
  /** Names a donor. From here on the replica serves only as a fresh copy. Rejects when no replica serves. */
  beginRebuild(): Promise<string>;
  /** Rejects if the donor has left, or turned out to hold the wrong data. */
  askDonor(donor: string, request: DonorRequest): Promise<unknown>;
  /** Keeps the log from being cut for this long, or until the copy has caught up. */
  holdLog(ms: number): void;
  rebuildFailed(reason: string): Promise<void>;
  /** Compares the copy, which has caught up, with the other replicas. */
  confirmRebuild(): Promise<Confirmation>;
}

/** One file of a dump, as `read` requests bring it. */
export async function* pieces(read: (offset: number) => Promise<unknown>): AsyncGenerator<Uint8Array> {
  for (let offset = 0; ; ) {
    const piece = (await read(offset)) as Uint8Array;
    if (piece.length === 0) return;
    offset += piece.length;
    yield piece;
  }
}
