import { CPU_OF } from '../measure/round.js';
import { type Cell, nameOf, type Results } from '../results.js';
import { MAX_WRITESET } from '../suites/large.js';
import { FIFTHS } from '../suites/memory.js';
import { detailSection, RUN_HEAD, runColumns, throughputSection } from './comparison.js';
import { section, spread, times } from './markdown.js';
import { modelInputSection, predictionSection } from './scale-out.js';
import { applyCost, targetsOf } from './targets.js';
import { targetSection } from './verdicts.js';

interface SuiteTable {
  readonly title: string;
  readonly introduction: string;
  readonly head: readonly string[];
  row(cell: Cell): string[];
}

const spreads = (cell: Cell, ...names: string[]) => names.map((name) => spread(cell, name));

const SUITE_TABLES: Readonly<Record<string, SuiteTable>> = {
  gsi: {
    title: 'SGSI against GSI',
    introduction: 'The shopping mix, as it is and with explicit REPEATABLE READ.',
    head: ['Level', ...RUN_HEAD],
    row: (cell) => [cell.subject.toUpperCase(), ...runColumns(cell)],
  },
  rssi: {
    title: 'RSSI against SGSI',
    introduction: 'The writers of ssibench, with ten times the clients and `onecopy.retry = off`.',
    head: ['Certification', ...RUN_HEAD],
    row: (cell) => [cell.subject.toUpperCase(), ...runColumns(cell)],
  },
  apply: {
    title: 'Applying against executing',
    introduction: "PostgreSQL's CPU per transaction, with all clients on r1.",
    head: ['Workload', 'Transactions/s', 'r1 executes, µs', 'r2 applies, µs', 'Ratio per update'],
    row: (cell) => [
      cell.workload,
      ...spreads(cell, 'tps', `${CPU_OF}r1`, `${CPU_OF}r2`),
      times(applyCost(cell)),
    ],
  },
  certifier: {
    title: 'The certifier alone',
    introduction:
      'Single syncs of the disk, verdicts of the bare core, and durable verdicts on the SQLite log.',
    head: ['Subject', 'Work', 'A second', 'Aborts %', 'Commits a sync'],
    row: (cell) => [cell.subject, cell.workload, ...spreads(cell, 'perSecond', 'abortPercent', 'perSync')],
  },
  growth: {
    title: 'Ten times as much',
    introduction: "simple-update. The window's size is CertDB's tuples at the start of a round.",
    head: ['Quantity', 'Size', ...RUN_HEAD],
    row: (cell) => [cell.subject, spread(cell, 'size'), ...runColumns(cell)],
  },
  schema: {
    title: 'A small schema and a large one',
    introduction: "One client's median latency, with unnamed statements that commit by themselves.",
    head: ['System', 'Tables', 'Statement', 'Milliseconds', 'Samples a round'],
    row: (cell) => [...cell.subject.split(' '), cell.workload, ...spreads(cell, 'p50Ms', 'samples')],
  },
  bulk: {
    title: 'Loading',
    introduction: 'With the default steps: drop, create, load, vacuum and add the keys.',
    head: ['System', 'Command', 'Returned, s', 'On all replicas, s'],
    row: (cell) => [cell.subject, cell.workload, ...spreads(cell, 'commitSeconds', 'appliedSeconds')],
  },
  large: {
    title: 'A large transaction',
    introduction: `One UPDATE of rows of two integers, run once, with \`--max-writeset ${MAX_WRITESET}\`. Until every replica has it,
the resident memory of \`up\` is sampled, and a second client commits small writes to another table.`,
    head: [
      'Rows',
      'Committed, s',
      'On all replicas, s',
      'MB before',
      'Peak MB',
      'Small writes',
      'Their longest wait, s',
    ],
    row: (cell) =>
      spreads(
        cell,
        'rows',
        'commitSeconds',
        'appliedSeconds',
        'beforeMb',
        'peakMb',
        'smallWrites',
        'longestWaitSeconds',
      ),
  },
  takeover: {
    title: 'Takeover by a standby certifier',
    introduction: 'From `kill -9` of the leader until a write that was sent just after it has committed.',
    head: ['Seconds'],
    row: (cell) => spreads(cell, 'seconds'),
  },
  memory: {
    title: 'Memory under load',
    introduction: 'Resident megabytes of `up`: the median in each fifth of the run, and the peak.',
    head: ['Workload', 'Minutes', 'Transactions/s', ...FIFTHS.map((fifth) => `${fifth}/5`), 'Peak'],
    row: (cell) => [
      cell.workload,
      ...spreads(cell, 'minutes', 'tps', ...FIFTHS.map((fifth) => `fifth${fifth}Mb`), 'peakMb'),
    ],
  },
};

export function writeReport(results: Results): string {
  const suiteSections = Object.entries(SUITE_TABLES).map(([name, { title, introduction, head, row }]) =>
    section(title, introduction, head, results.cells.filter(({ suite }) => suite === name).map(row)),
  );
  return [
    ...Object.entries(results.runs).map(([started, facts]) =>
      [`## Run of ${started}\n`, ...Object.entries(facts).map(([name, text]) => `- ${name}: ${text}`)].join(
        '\n',
      ),
    ),
    throughputSection(results),
    detailSection(results),
    ...suiteSections,
    modelInputSection(results),
    predictionSection(results),
    targetSection(targetsOf(results)),
    problemSection(results),
  ]
    .filter(Boolean)
    .join('\n\n');
}

function problemSection({ cells }: Results): string {
  const rows = cells.flatMap((cell) =>
    [
      ...(cell.failure ? [`**failed**: ${cell.failure}`] : []),
      ...[...new Set(cell.faults)].map((fault) => `**wrong data**: ${fault}`),
      ...cell.notes,
    ].map((problem) => [nameOf(cell), problem]),
  );
  const none = cells.length > 0 ? 'Nothing failed, and the data passed all its checks.' : '';
  return section('Problems', '', ['Where', 'What'], rows) || none;
}
