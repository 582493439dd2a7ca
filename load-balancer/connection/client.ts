import type { Frame } from '../../shared/wire/frames.js';

/** The far end of a connection: a socket, or an HTTP request that is served in memory. */
export interface Client {
  /** The far end of its socket, if it has one to itself. */
  readonly remote?: { readonly address: string | null; readonly port: number | null };
  /** After `false`, the client calls `Connection.clientDrained` once it has caught up. */
  write(frames: readonly Frame[]): boolean;
  /** Stops reading from the client, or goes on. */
  setPaused(paused: boolean): void;
  /** Called once, after the last write. */
  end(): void;
}
