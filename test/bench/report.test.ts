import { expect, test } from 'vitest';
import { combine, percentile } from '../../bench/drivers/driver.js';
import { writeReport } from '../../bench/report/report.js';
import { type Cell, emptyResults, mergeResults } from '../../bench/results.js';

function tpcb(subject: string, rates: readonly number[], rest: Partial<Cell> = {}): Cell {
  const rounds = rates.map((tps) => ({ tps }));
  return {
    suite: 'compare',
    subject,
    workload: 'tpcb',
    run: 'a',
    setup: '',
    rounds,
    faults: [],
    notes: [],
    ...rest,
  };
}

function reportOf(...files: Cell[][]): string {
  return writeReport(mergeResults(files.map((cells) => ({ ...emptyResults(), cells }))));
}

test('targets are ratios of medians, and a miss is shown', () => {
  const report = reportOf([tpcb('up', [900, 300, 400]), tpcb('postgres', [400]), tpcb('pgpool', [100, 300])]);
  expect(report).toContain('| pgbench tpcb | 400 (300–900) | 400 | 200 (100–300) |');
  expect(report).toContain('| tpcb against Pgpool-II | ≥ 2× | 2× | met |');
  expect(report).toContain('| tpcb against One PostgreSQL | ≥ 1.25× | 1× | **missed** |');
});

test('a peer that failed is not beaten', () => {
  const report = reportOf([tpcb('up', [400]), tpcb('pgpool', [1], { failure: 'it hung' })]);
  expect(report).toContain('| ≥ 2× | – | not measured: pgpool failed |');
  expect(report).toContain('| compare, pgpool, tpcb | **failed**: it hung |');
});

test('a later file replaces a measurement, and ratios across runs say so', () => {
  const report = reportOf([tpcb('up', [100]), tpcb('pgpool', [100])], [tpcb('up', [300], { run: 'b' })]);
  expect(report).toContain('| ≥ 2× | 3× | met; from different runs |');
});

test('a cost that grows with the schema is a miss', () => {
  const insert = (subject: string, p50Ms: number) =>
    tpcb(subject, [], { suite: 'schema', workload: 'plain insert', rounds: [{ p50Ms }] });
  expect(reportOf([insert('up 100', 2), insert('up 1000', 3)])).toContain(
    '| plain insert at 1,000 tables against 100 | ≤ 1.3× | 1.5× | **missed** |',
  );
});

test('the model charges for applying what the other seven replicas use on average', () => {
  const applying = [0, 0, 0, 100, 200, 200, 200].flatMap((us, at) => [
    [`cpu r${at + 2}`, us],
    [`cpu agent r${at + 2}`, 100],
  ]);
  const executing = { 'cpu r1': 700, 'cpu agent r1': 700, 'cpu certifier': 10, 'cpu balancer': 700 };
  const rounds = [{ updateShare: 0.2, ...executing, ...Object.fromEntries(applying) }];
  expect(reportOf([tpcb('8', [], { suite: 'scale', workload: 'shopping', rounds })])).toContain(
    'shopping at 8 replicas, with balancers as needed | ≥ 5× | 4× | **missed** |',
  );
});

test('drivers that ran side by side add up', () => {
  const outcome = (ms: number) => ({
    transactions: 2,
    updates: 1,
    aborts: 3,
    tps: 4,
    latencies: [[ms, 2] as const],
  });
  const { latencies, ...totals } = combine([outcome(9), outcome(5)]);
  expect(totals).toEqual({ transactions: 4, updates: 2, aborts: 6, tps: 8 });
  expect(percentile(latencies, 0.5)).toBe(5);
});

test('percentiles count every transaction of a bucket', () => {
  const histogram = [
    [1, 98],
    [20, 1],
    [300, 1],
  ] as const;
  expect([0.5, 0.99, 1].map((share) => percentile(histogram, share))).toEqual([1, 20, 300]);
});
