import { open, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { OperatorError } from '../../shared/errors.js';
import type { DonorRequest, Offer } from '../../shared/rebuild.js';
import { majorOf } from './checks.js';
import { withServer } from './connect.js';
import { dumpWithRetries, filesOf } from './dump.js';
import { freshFolder } from './folder.js';
import { Programs } from './programs.js';
import type { ServerUrl } from './server-url.js';

/** A piece passes through the certifier, between commits. */
export const PIECE_BYTES = 2 ** 19;
/** Each reads the whole database, and takes room in the temporary folder. */
const MAX_DUMPS = 2;
/** A replica that has not asked for more by then has died. */
const IDLE_MS = 60_000;

interface Loan {
  /** Names its folder, so that what a killed agent left is removed by the next dump. */
  readonly slot: number;
  readonly stop: AbortController;
  readonly folder: Promise<string>;
  readonly offer: Promise<Offer>;
  idle?: NodeJS.Timeout;
}

/** Dumps this agent's server for a backup, or for a replica that is being rebuilt, which thus needs no login there. */
export class Donor {
  readonly #server: ServerUrl;
  readonly #pgBin: string | undefined;
  readonly #loans = new Map<string, Loan>();

  constructor(server: ServerUrl, pgBin: string | undefined) {
    this.#server = server;
    this.#pgBin = pgBin;
  }

  async answer(request: DonorRequest): Promise<unknown> {
    const { id } = request;
    if (request.kind === 'close') return this.#close(id);
    const loan =
      this.#loans.get(id) ?? (request.kind === 'dump' ? this.#open(id, request.targetMajor) : null);
    if (!loan) throw new OperatorError('the dump is gone from the replica that was being copied');
    try {
      const offer = await loan.offer;
      if (request.kind === 'dump') return offer;
      if (!offer.files.includes(request.file)) throw new OperatorError('the dump has no such file');
      return await readPiece(join(await loan.folder, request.file), request.offset);
    } finally {
      clearTimeout(loan.idle);
      loan.idle = setTimeout(() => void this.#close(id), IDLE_MS).unref();
    }
  }

  close(): void {
    for (const id of this.#loans.keys()) void this.#close(id);
  }

  #open(id: string, targetMajor: number | null): Loan {
    const taken = [...this.#loans.values()].map(({ slot }) => slot);
    const slot = [...Array(MAX_DUMPS).keys()].find((free) => !taken.includes(free));
    if (slot === undefined) throw new OperatorError(`${MAX_DUMPS} copies are being taken from it already`);
    const stop = new AbortController();
    const folder = freshFolder(this.#server, `dump-${slot}`);
    const offer = folder.then((path) => this.#dump(path, targetMajor, stop.signal));
    const loan = { slot, stop, folder, offer };
    this.#loans.set(id, loan);
    return loan;
  }

  async #dump(folder: string, target: number | null, signal: AbortSignal): Promise<Offer> {
    const major = await withServer('source', this.#server.config, majorOf);
    const targetMajor = target ?? major;
    if (major > targetMajor)
      throw new OperatorError(`the source runs PostgreSQL ${major}, which is newer than ${targetMajor}`);
    const programs = await Programs.find(major, targetMajor, this.#pgBin);
    const dump = await dumpWithRetries(this.#server, { programs, folder, signal, report: () => {} });
    return { dump, files: filesOf(dump), major, programMajor: programs.major };
  }

  async #close(id: string): Promise<void> {
    const loan = this.#loans.get(id);
    if (!loan || loan.stop.signal.aborted) return;
    loan.stop.abort();
    clearTimeout(loan.idle);
    await Promise.allSettled([loan.offer]);
    await Promise.allSettled([loan.folder.then((path) => rm(path, { recursive: true, force: true }))]);
    this.#loans.delete(id);
  }
}

/** Shorter than `PIECE_BYTES` at the end of the file, and empty after it. */
async function readPiece(path: string, offset: number): Promise<Uint8Array> {
  const file = await open(path);
  try {
    const { buffer, bytesRead } = await file.read(Buffer.alloc(PIECE_BYTES), 0, PIECE_BYTES, offset);
    return buffer.subarray(0, bytesRead);
  } finally {
    await file.close();
  }
}
