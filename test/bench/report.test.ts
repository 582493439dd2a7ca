import { expect, test } from 'vitest';
import { percentile } from '../../bench/drivers/driver.js';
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

test('percentiles count every transaction of a bucket', () => {
  const histogram = [
    [1, 98],
    [20, 1],
    [300, 1],
  ] as const;
  expect([0.5, 0.99, 1].map((share) => percentile(histogram, share))).toEqual([1, 20, 300]);
});
