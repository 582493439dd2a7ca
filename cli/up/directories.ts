import { existsSync, readdirSync } from 'node:fs';
import { chmod, mkdir, mkdtemp, rename, rm } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { copyDirectory, initDirectory, type Passwords, syncDirectory } from '../embedded/initdb.js';
import { endOrphans } from '../embedded/orphans.js';
import type { Runtime } from '../embedded/runtime.js';
import { checkMajor } from '../embedded/server.js';
import { type DataFolder, syncFolder } from '../process/data-folder.js';

/** Lets the account that runs PostgreSQL pass, and nobody look. Each data directory is private itself. */
const PASSAGE = 0o711;

/**
 * The PostgreSQL data directories in a data folder. Each is built in `scratch/` and renamed into
 * place when it is complete and on disk, so a kill at any moment leaves none that is half made.
 */
export class Directories {
  readonly jobs: string;
  readonly #folder: DataFolder;
  readonly #runtime: Runtime;
  readonly #replicas: string;
  readonly #scratch: string;

  constructor(folder: DataFolder, runtime: Runtime) {
    this.#folder = folder;
    this.#runtime = runtime;
    this.#replicas = join(folder.path, 'replicas');
    this.#scratch = join(folder.path, 'scratch');
    this.jobs = join(folder.path, 'jobs');
  }

  get isNew(): boolean {
    return !existsSync(this.#replicas);
  }

  replicaNames(): string[] {
    const names = readdirSync(this.#replicas).filter((name) =>
      existsSync(join(this.replica(name), 'PG_VERSION')),
    );
    return names.sort((a, b) => a.localeCompare(b, 'en', { numeric: true }));
  }

  replica(name: string): string {
    return join(this.#replicas, name);
  }

  /** Rejects when our PostgreSQL can run none of the replicas. One damaged replica is no reason to. */
  async checkMajor(): Promise<void> {
    const names = this.isNew ? [] : this.replicaNames();
    if (names.length === 0) return;
    await Promise.any(names.map((name) => checkMajor(this.#runtime, this.replica(name)))).catch(
      (failure: AggregateError) => {
        throw failure.errors[0];
      },
    );
  }

  logFile(server: string): string {
    return join(this.#folder.subfolder('logs'), `${server}.log`);
  }

  /** The first replicas are copies of one, which is quicker and gives them the same password verifiers. */
  async createReplicas(count: number, passwords: Passwords): Promise<void> {
    const draft = await this.#newDraft();
    const first = join(draft, 'r1');
    const others = Array.from({ length: count - 1 }, (_, index) => join(draft, `r${index + 2}`));
    await initDirectory(this.#runtime, first, passwords);
    await Promise.all(others.map((other) => copyDirectory(this.#runtime, first, other)));
    await Promise.all([first, ...others].map((directory) => syncDirectory(this.#runtime, directory)));
    syncFolder(draft);
    await rename(draft, this.#replicas);
    syncFolder(this.#folder.path);
  }

  /** A rebuilt replica's old data, until the copy has been verified. */
  setAside(name: string): string {
    return join(this.#folder.path, 'set-aside', name);
  }

  /** Scratch space for one replica's copy. */
  copyFolder(name: string): string {
    return join(this.#scratch, `copy-${name}`);
  }

  /** Has `fill` make a directory at the path that it is given, and then puts that in place of `target`. */
  async create(target: string, fill: (directory: string) => Promise<void>): Promise<void> {
    const draft = await this.#newDraft();
    try {
      const directory = join(draft, 'data');
      await fill(directory);
      await syncDirectory(this.#runtime, directory);
      await this.remove(target);
      await rename(directory, target);
      syncFolder(dirname(target));
    } finally {
      await rm(draft, { recursive: true, force: true });
    }
  }

  async remove(directory: string): Promise<void> {
    if (!existsSync(directory)) return;
    await endOrphans(directory);
    const draft = await this.#newDraft();
    await rename(directory, join(draft, 'data'));
    syncFolder(dirname(directory));
    await rm(draft, { recursive: true });
  }

  /** Removes what an interrupted run was building, and ends its job queue, which this run may not need. */
  async clearLeftovers(): Promise<void> {
    if (existsSync(this.jobs)) await endOrphans(this.jobs);
    if (!existsSync(this.#scratch)) return;
    for (const draft of readdirSync(this.#scratch).map((name) => join(this.#scratch, name))) {
      for (const name of readdirSync(draft)) await endOrphans(join(draft, name));
    }
    // An initdb that outlived its parent may still be writing here. The next start removes the rest.
    await rm(this.#scratch, { recursive: true, force: true }).catch(() => {});
  }

  async #newDraft(): Promise<string> {
    await mkdir(this.#scratch, { recursive: true, mode: PASSAGE });
    const draft = await mkdtemp(join(this.#scratch, 'draft-'));
    await chmod(draft, PASSAGE);
    return draft;
  }
}
