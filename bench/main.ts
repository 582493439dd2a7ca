import { chmodSync, mkdirSync, writeFileSync } from 'node:fs';
import { OperatorError } from '../shared/errors.js';
import { describeRun } from './machine.js';
import { Recorder } from './measure/recorder.js';
import { type Options, parseOptions } from './options.js';
import { catchStopSignals, interrupted, Scope } from './process/scope.js';
import { drawChart } from './report/chart.js';
import { writeReport } from './report/report.js';
import {
  emptyResults,
  loadResults,
  mergeResults,
  RESULTS_FOLDER,
  type Results,
  saveResults,
} from './results.js';
import { SUITES } from './suites/catalog.js';

const PEERS = ['postgres', 'pipe', 'floor', 'pgpool', 'galera'];
const INTERRUPTED_CODE = 130;

async function measure(options: Options, started: string): Promise<Results> {
  if (process.platform !== 'linux')
    throw new OperatorError('it reads CPU times from /proc, and so needs Linux');
  catchStopSignals();
  // A variable such as PGHOSTADDR would send the clients to some other server.
  for (const name of Object.keys(process.env))
    if (/^(PG|MYSQL_|ONECOPY_PG_BIN)/.test(name)) delete process.env[name];
  if (options.pgBin) process.env.ONECOPY_PG_BIN = options.pgBin;
  mkdirSync(RESULTS_FOLDER, { recursive: true });

  const facts = await describeRun(options);
  const results = { ...emptyResults(), runs: { [started]: facts } };
  await Scope.run(async (scope) => {
    // One folder holds all others, so that a start which is cut short leaves nothing behind.
    // Under root the servers run as another user, who must be able to pass through it.
    const folder = scope.folder();
    chmodSync(folder, 0o755);
    process.env.TMPDIR = folder;
    const durations: string[] = [];
    for (const suite of options.suites) {
      const startMs = performance.now();
      await SUITES[suite](new Recorder(options, results, { suite, run: started }));
      durations.push(`${suite} ${Math.round((performance.now() - startMs) / 1000)} s`);
      facts.Took = durations.join(', ');
      saveResults(options.out, results);
    }
  }).catch((error) => {
    if (!interrupted.aborted) throw error;
    facts.Interrupted = 'the last measurement may be short of rounds';
    saveResults(options.out, results);
  });
  console.error(`The results are in ${options.out}`);
  return results;
}

try {
  const started = `${new Date().toISOString().slice(0, 19)}Z`;
  const options = parseOptions(started);
  const results = options.report
    ? mergeResults(options.report.map(loadResults))
    : await measure(options, started);
  console.log(writeReport(results));
  if (options.svg) writeFileSync(options.svg, drawChart(results));
  // A missed target or a failed peer is a finding. A failure of ours is an error.
  const ours = results.cells.filter(({ subject }) => !PEERS.includes(subject));
  if (ours.some(({ failure, faults }) => failure || faults.length > 0)) process.exitCode = 1;
  if (interrupted.aborted) process.exitCode = INTERRUPTED_CODE;
} catch (error) {
  if (!(error instanceof OperatorError)) throw error;
  console.error(`bench: ${error.message}`);
  process.exitCode = 1;
}
