import { whenSlotFree } from '../backend/admin.js';
import type { BackendLost } from '../backend/connection.js';
import type { ServerAddress } from '../options.js';
import { Applier } from './applier.js';
import type { ReadSlice } from './slices.js';

/** A database's applier, which has a backend only while there is work, if the address says so. One caller uses it at a time. */
export class ApplierSlot {
  readonly #server: ServerAddress;
  readonly #lost: (cause: BackendLost) => void;
  readonly #readSlice: ReadSlice;
  #applier: Applier | null = null;
  #lingering: NodeJS.Timeout | undefined;
  #closed = false;

  constructor(server: ServerAddress, lost: (cause: BackendLost) => void, readSlice: ReadSlice) {
    this.#readSlice = readSlice;
    this.#server = server;
    this.#lost = lost;
  }

  async use<Result>(work: (applier: Applier) => Promise<Result>): Promise<Result> {
    clearTimeout(this.#lingering);
    const applier = this.#applier ?? (await this.#open());
    try {
      return await work(applier);
    } finally {
      const { lingerMs } = this.#server;
      if (lingerMs !== undefined) this.#lingering = setTimeout(() => this.#release(), lingerMs).unref();
    }
  }

  forgetTables(): void {
    this.#applier?.forgetTables();
  }

  close(): void {
    this.#closed = true;
    this.#release();
  }

  async #open(): Promise<Applier> {
    const lost = (cause: BackendLost): void => {
      if (this.#applier === applier) this.#lost(cause);
    };
    let applier: Applier | undefined;
    applier = await whenSlotFree(this.#server, () => Applier.open(this.#server, lost, this.#readSlice));
    this.#applier = applier;
    if (this.#closed) this.#release();
    return applier;
  }

  #release(): void {
    const applier = this.#applier;
    this.#applier = null;
    applier?.close();
  }
}
