import { closeSync, fdatasyncSync, openSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { pino } from 'pino';
import { startCertifier } from '../../certifier/certifier.js';
import { Core } from '../../certifier/core/core.js';
import { openSqliteLog } from '../../certifier/log/sqlite-log.js';
import type { CertificationRequest } from '../../shared/certification.js';
import type { ReplicaPort } from '../../shared/links/certifier-link.js';
import { A, changing, compare, ID, read, request } from '../../test/certifier/requests.js';
import type { Recorder } from '../measure/recorder.js';
import type { Scope } from '../process/scope.js';
import type { Cell, Figures } from '../results.js';

const ROWS = 1_000_000;
const RANGE_ROWS = 10;
/** Requests that await a verdict at once. The bare core's snapshots are as many versions old. */
const IN_FLIGHT = 256;
/** What the running certifier lets CertDB grow by before it collects. */
const COLLECT_EVERY = 5000;
const CERTDB_BYTES = 128 * 2 ** 20;
const REPORT_MS = 100;
const PAGE_BYTES = 4096;
/** The disk's rate is steady, so it needs no longer. */
const DISK_SECONDS = 1;

type Measure = (scope: Scope, seconds: number, cell: Cell) => Promise<Figures>;

/** The certifier alone, in this process, beside its two bounds. Rates include building the requests. */
export async function certifier(recorder: Recorder): Promise<void> {
  const measures = Object.entries({ disk, core, durable }).map(([subject, measure]) => ({
    cell: recorder.cell(subject, subject === 'disk' ? 'one page a sync' : 'point, range, update'),
    measure,
  }));
  for (let round = 0; round < recorder.options.rounds; round++) {
    for (const { cell, measure } of measures) {
      await recorder.attempt([cell], async (scope) => {
        recorder.addRound(cell, await measure(scope, recorder.options.seconds, cell));
      });
      // Two of the measures are synchronous, and Ctrl-C needs a turn of the event loop.
      await nextTurn();
    }
  }
}

function transaction(snapshot: number): CertificationRequest {
  const [id, first] = [Math.floor(Math.random() * ROWS), Math.floor(Math.random() * ROWS)];
  const range = {
    kind: 'and',
    terms: [compare(A, '>=', first), compare(A, '<', first + RANGE_ROWS)],
  } as const;
  const reads = [read('t', compare(ID, '=', id)), read('t', range)];
  return request(snapshot, changing(['t', [id, id, 0], [id, id, 1]]), { reads });
}

function perSecond(seconds: number, step: (count: number) => void): number {
  const startMs = performance.now();
  let count = 0;
  while (performance.now() - startMs < seconds * 1000) step(++count);
  return (1000 * count) / (performance.now() - startMs);
}

const disk: Measure = async (scope) => {
  const file = openSync(join(scope.folder(), 'synced'), 'w');
  scope.defer(() => closeSync(file));
  const page = Buffer.alloc(PAGE_BYTES, 1);
  const rate = perSecond(DISK_SECONDS, () => {
    writeSync(file, page, 0, PAGE_BYTES, 0);
    fdatasyncSync(file);
  });
  return { perSecond: rate };
};

const core: Measure = async (scope, seconds) => {
  const bare = new Core('sgsi', 0, CERTDB_BYTES);
  scope.defer(() => bare.close());
  let verdicts = 0;
  const rate = perSecond(seconds, (count) => {
    bare.certify(transaction(Math.max(0, bare.db.version - IN_FLIGHT)));
    if (count % COLLECT_EVERY === 0) bare.collect(Math.max(0, bare.db.version - COLLECT_EVERY));
    verdicts = count;
  });
  return { perSecond: rate, abortPercent: 100 - (100 * bare.db.version) / verdicts };
};

/** Through the link that agents use, with a replica that applies at no cost. */
const durable: Measure = async (scope, seconds, cell) => {
  const store = await openSqliteLog(join(scope.folder(), 'log.sqlite'));
  const running = await startCertifier({ store, mode: 'sgsi', logger: pino({ level: 'silent' }) });
  scope.defer(() => running.stop());
  let applied = 0;
  const hello = { name: 'r1', clusterId: null, hasData: false, address: null, traits: {} };
  const link = await running.link.join(
    hello,
    idlePort((entries) => {
      applied = entries.at(-1)?.version ?? applied;
    }),
  );
  await link.follow(0);
  const totals = { readOnly: 0, updates: 0, localAborts: 0, refreshes: 0, executeMs: 0, applyMs: 0 };
  const report = () =>
    link.report({ state: 'serving', applied, durable: applied, open: [], sessions: 0, totals });
  const timer = setInterval(report, REPORT_MS);
  scope.defer(() => clearInterval(timer));

  const before = running.admin.status();
  let [newest, verdicts, commits] = [before.version, 0, 0];
  const startMs = performance.now();
  const client = async () => {
    for (; performance.now() - startMs < seconds * 1000; verdicts++) {
      const verdict = await link.certify(transaction(newest));
      if (verdict.kind !== 'commit') continue;
      commits += 1;
      newest = Math.max(newest, verdict.version);
    }
  };
  await Promise.all(Array.from({ length: IN_FLIGHT }, client));
  const rate = (1000 * verdicts) / (performance.now() - startMs);
  const after = running.admin.status();
  const logged = after.version - before.version;
  if (logged !== commits) cell.faults.push(`${commits} transactions committed, but ${logged} are in the log`);
  const perSync = commits / (after.totals.syncs - before.totals.syncs);
  return { perSecond: rate, abortPercent: 100 - (100 * commits) / verdicts, perSync };
};

function idlePort(refresh: ReplicaPort['refresh']): ReplicaPort {
  const ignore = async () => {};
  const refuse = () => Promise.reject(new Error('this replica holds no data'));
  return {
    refresh,
    view: ignore,
    receive: ignore,
    rejoined: ignore,
    expelled: ignore,
    condemned: ignore,
    witness: refuse,
    openSnapshot: refuse,
    digest: refuse,
    readTable: refuse,
    describe: refuse,
  };
}
