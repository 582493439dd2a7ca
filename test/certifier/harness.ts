import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { pino } from 'pino';
import { onTestFinished, vi } from 'vitest';
import { type Certifier, type CertifierOptions, startCertifier } from '../../certifier/certifier.js';
import { openSqliteLog } from '../../certifier/log/sqlite-log.js';
import type { LogStore } from '../../certifier/log/store.js';
import type {
  ClusterView,
  Membership,
  PeerMessage,
  ReplicaHello,
  ReplicaPort,
  ReplicaProgress,
  TableCopy,
} from '../../shared/links/certifier-link.js';
import type { Testimony, Trial } from '../../shared/witness.js';
import type { Refresh, Version } from '../../shared/writeset.js';
import { COLUMNS, inserting, request } from './requests.js';

export const logger = pino({ level: 'silent' });

export function logPath(): string {
  const folder = mkdtempSync(join(tmpdir(), 'onecopy-log-'));
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  return join(folder, 'log.sqlite');
}

/** A certifier that stops with the test, on a fresh SQLite log unless given a path or a store. */
export async function certifierOn(
  log: string | LogStore = logPath(),
  options: Partial<CertifierOptions> = {},
): Promise<Certifier> {
  const store = typeof log === 'string' ? await openSqliteLog(log) : log;
  const certifier = await startCertifier({ store, mode: 'sgsi', logger, ...options });
  onTestFinished(() => certifier.stop());
  return certifier;
}

/** The store with some of its methods replaced. */
export function wrapped(store: LogStore, overrides: Partial<LogStore>): LogStore {
  return new Proxy(store, {
    get(target, name: keyof LogStore) {
      const value = overrides[name] ?? target[name];
      return typeof value === 'function' ? value.bind(target) : value;
    },
  });
}

/** A disk whose syncs can be held up, or made to fail before anything is written. */
export function faultyDisk(inner: LogStore) {
  let gate: Promise<void> = Promise.resolve();
  return {
    store: wrapped(inner, { append: (batch) => gate.then(() => inner.append(batch)) }),
    hold() {
      const held = { release: () => {}, fail: (_error: Error) => {} };
      gate = new Promise((release, fail) => Object.assign(held, { release, fail }));
      // It may fail before an append has come to wait for it.
      gate.catch(() => {});
      return held;
    },
  };
}

/** Certifiers started after this tick only when the returned function moves time on. */
export function manualClock(): (ms: number) => Promise<void> {
  vi.useFakeTimers({ toFake: ['setInterval', 'clearInterval', 'performance'] });
  onTestFinished(() => void vi.useRealTimers());
  return async (ms) => {
    vi.advanceTimersByTime(ms);
    await nextTurn();
  };
}

/** Whether the promise is still open after everything that is ready to run has run. */
export async function isPending(promise: Promise<unknown>): Promise<boolean> {
  const pending = Symbol();
  const settled = Promise.allSettled([promise]);
  return (await Promise.race([settled, nextTurn().then(() => nextTurn(pending))])) === pending;
}

let nextRow = 1_000_000;

/** Commits so many inserts into a table of their own. */
export async function commitMany(certifier: Certifier, count: number): Promise<void> {
  const { version } = certifier.admin.status();
  const requests = Array.from({ length: count }, () => request(version, inserting(nextRow++, 'filler')));
  await Promise.all(requests.map((each) => certifier.admin.certify(each, false)));
}

export async function readLog(certifier: Certifier, after = 0): Promise<Refresh[]> {
  const entries: Refresh[] = [];
  const { version } = certifier.admin.status();
  if (after === version) return entries;
  for await (const entry of certifier.admin.stream(after, new AbortController().signal)) {
    entries.push(entry);
    if (entry.version === version) break;
  }
  return entries;
}

/** Stands in for an agent: it keeps what it is sent, and reports when the test says so. */
export class Replica implements ReplicaPort {
  readonly refreshes: Refresh[] = [];
  readonly messages: PeerMessage[] = [];
  link!: Membership;
  lastView: ClusterView = { replicas: [] };
  expulsion: Error | null = null;
  condemnation: string | null = null;
  witness = async (_trial: Trial): Promise<Testimony> => ({ kind: 'applied', digests: {} });
  openSnapshot = async (version: Version): Promise<string | null> => `at ${version}`;
  digest = async (_snapshot: string): Promise<Record<string, string>> => ({ t: 'same' });
  readTable = async (table: string, _maxBytes: number): Promise<TableCopy> => {
    throw new Error(`no rows for ${table}`);
  };

  /** Joins as an empty server, unless `hello` says otherwise, and does not follow yet. */
  static async join(certifier: Certifier, name: string, hello: Partial<ReplicaHello> = {}): Promise<Replica> {
    const replica = new Replica();
    const empty = { name, clusterId: null, hasData: false, address: null, traits: { encoding: 'UTF8' } };
    replica.link = await certifier.link.join({ ...empty, ...hello }, replica);
    return replica;
  }

  get received(): Version {
    return this.refreshes.at(-1)?.version ?? 0;
  }

  /** By default it has durably applied all that it was sent. */
  report(progress: Partial<ReplicaProgress> = {}): void {
    const applied = progress.applied ?? this.received;
    const totals = { readOnly: 0, updates: 0, localAborts: 0, refreshes: 0, executeMs: 0, applyMs: 0 };
    this.link.report({
      state: 'serving',
      applied,
      durable: applied,
      open: [],
      sessions: 0,
      totals,
      ...progress,
    });
  }

  refresh(entries: readonly Refresh[]): void {
    for (const entry of entries) this.refreshes.push(entry);
  }

  view(view: ClusterView): void {
    this.lastView = view;
  }

  async receive(message: PeerMessage): Promise<void> {
    this.messages.push(message);
  }

  rejoined(): void {}

  expelled(error: Error): void {
    this.expulsion = error;
  }

  condemned(reason: string): void {
    this.condemnation = reason;
  }

  async describe(table: string) {
    const columns = COLUMNS.map((column) => ({ ...column, ordered: true }));
    return table === 'missing' ? null : { table, columns };
  }
}

/** Serving replicas of these names, which have applied the whole log. */
export async function serving<const Names extends readonly string[]>(
  certifier: Certifier,
  ...names: Names
): Promise<{ -readonly [Place in keyof Names]: Replica }> {
  const replicas: Replica[] = [];
  for (const name of names) replicas.push(await Replica.join(certifier, name));
  for (const replica of replicas) {
    await replica.link.follow(0);
    replica.report({ applied: certifier.admin.status().version });
  }
  return replicas as { -readonly [Place in keyof Names]: Replica };
}

export function statesOf(certifier: Certifier): Record<string, string> {
  return Object.fromEntries(certifier.admin.status().replicas.map(({ name, state }) => [name, state]));
}
