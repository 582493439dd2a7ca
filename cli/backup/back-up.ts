import { setTimeout as sleep } from 'node:timers/promises';
import { type BackupReceipt, decodeFrames } from '../../certifier/backup/frames.js';
import { invariant, messageOf, OperatorError } from '../../shared/errors.js';
import type { ApiClient } from '../operate/api-client.js';
import type { ArchiveWriter } from './writer.js';

const RETRY_MS = 1000;
/** Each rewrites the cluster's state. */
const RECEIPT_EVERY_MS = 10_000;
/** How long a follower that is told to stop may take to fetch the last commits. */
const LAST_FETCH_MS = 10_000;

/** The cluster could not be reached, or could not go on. */
class Interruption extends OperatorError {}

export interface BackupListener {
  /** A new base copy can be restored. */
  saved(receipt: BackupReceipt): void;
  warn(message: string): void;
}

/** `onecopy backup`: fetches frames from the leader, for a folder on this machine. */
export class BackupClient {
  readonly #api: ApiClient;
  readonly #writer: ArchiveWriter;
  readonly #listener: BackupListener;
  #reached = false;
  #receiptAtMs = Number.NEGATIVE_INFINITY;
  #complaint = '';

  constructor(api: ApiClient, writer: ArchiveWriter, listener: BackupListener) {
    this.#api = api;
    this.#writer = writer;
    this.#listener = listener;
  }

  async once(signal: AbortSignal): Promise<void> {
    await this.#fetch(false, signal).catch((error: unknown) => {
      throw signal.aborted ? new OperatorError('the backup was interrupted; it can be run again') : error;
    });
  }

  /** Outlasts restarts and takeovers, and ends when the signal fires. */
  async follow(signal: AbortSignal): Promise<void> {
    while (!signal.aborted) {
      await this.#fetch(true, signal).catch((error: unknown) => {
        if (signal.aborted) return;
        if (!(error instanceof Interruption) || !this.#reached) throw error;
        if (error.message !== this.#complaint) this.#listener.warn(`${error.message}; trying again`);
        this.#complaint = error.message;
      });
      await sleep(RETRY_MS, undefined, { signal }).catch(() => {});
    }
    if (this.#writer.basesAdded === 0)
      throw new OperatorError('the backup was stopped before its base copy was whole');
    await this.#fetch(false, AbortSignal.timeout(LAST_FETCH_MS)).catch((error: unknown) => {
      if (!(error instanceof Interruption)) throw error;
      this.#listener.warn(`the last commits may be missing: ${error.message}`);
    });
  }

  async #fetch(follow: boolean, signal: AbortSignal): Promise<void> {
    const writer = this.#writer;
    const base = writer.basesAdded === 0 || !writer.receipt;
    for await (const frame of this.#frames({ ...writer.request, base, follow }, signal)) {
      if (frame.kind === 'failed') throw new (frame.lasting ? OperatorError : Interruption)(frame.reason);
      if (frame.kind === 'end') return this.#acknowledge();
      const { basesAdded, request } = writer;
      await writer.take(frame);
      if (frame.kind === 'begin') this.#begun(request.end?.version, frame.after);
      if (frame.kind !== 'mark') continue;
      const isNew = writer.basesAdded > basesAdded;
      if (isNew || performance.now() - this.#receiptAtMs > RECEIPT_EVERY_MS) await this.#acknowledge();
      if (!isNew) continue;
      this.#complaint = '';
      invariant(writer.receipt, 'a new base copy can be restored');
      this.#listener.saved(writer.receipt);
    }
    throw new Interruption('the cluster ended the backup');
  }

  #begun(had: number | undefined, after: number): void {
    this.#reached = true;
    if (had !== undefined && had < after)
      this.#listener.warn(
        `the log was cut after version ${had}, so nothing between that and the new base copy can be restored`,
      );
  }

  async *#frames(request: object, signal: AbortSignal): ReturnType<typeof decodeFrames> {
    try {
      yield* decodeFrames(await this.#api.stream('/backup/frames', request, signal));
    } catch (error) {
      throw new Interruption(
        error instanceof OperatorError ? error.message : `the link to the cluster broke: ${messageOf(error)}`,
      );
    }
  }

  /** Without it the backup is as good, but the dashboard shows an older one. */
  async #acknowledge(): Promise<void> {
    const { receipt } = this.#writer;
    if (!receipt) return;
    this.#receiptAtMs = performance.now();
    await this.#api
      .request('POST', '/backup/receipt', receipt, { timeout: RECEIPT_EVERY_MS })
      .catch(() => {});
  }
}
