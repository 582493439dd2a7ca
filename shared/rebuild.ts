/** What one agent asks of the donor, the replica whose dump it takes. The certifier passes it on unread. */
export type DonorRequest = { readonly id: string } & (
  | { readonly kind: 'dump'; readonly targetMajor: number }
  | { readonly kind: 'read'; readonly file: string; readonly offset: number }
  | { readonly kind: 'close' }
);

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
