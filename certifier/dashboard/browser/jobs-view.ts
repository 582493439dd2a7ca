import type { Verification } from '../../admin.js';
import type { Job, JobsReport, Task } from '../../jobs/model.js';
import type { Overview } from '../overview.js';
import { type Content, h, render } from './dom.js';
import { ago, bytes, count, duration, plural } from './format.js';
import { badge, bar, table } from './widgets.js';

const TONE_OF_STATE = { waiting: 'muted', running: 'busy', completed: 'good', failed: 'bad' } as const;
const TITLES = {
  collect: 'Collect CertDB',
  'truncate-log': 'Truncate the log',
  verify: 'Verify replicas',
  backup: 'Back up',
};
const BACKENDS = { redis: 'Redis', postgres: 'PostgreSQL' };
/** More would bury the rest of the sentence. */
const DIFFERENCES_SHOWN = 5;

export function showJobs({ maintenance, nowMs }: Overview): void {
  render('queue', describeQueue(maintenance));
  // A long copy must not sink below the collections that finish meanwhile.
  const jobs = maintenance.jobs.toSorted((a, b) => Number('finishedAtMs' in a) - Number('finishedAtMs' in b));
  render(
    'job-list',
    table(jobs, 'No job has run yet.', [
      { title: 'Job', cell: (job) => titleOf(job.task) },
      { title: 'State', cell: (job) => badge(TONE_OF_STATE[job.state], job.state) },
      { title: 'Result', cell: outcomeOf },
      { title: 'By', class: 'optional', cell: (job) => job.trigger },
      { title: 'Attempts', class: 'end optional', cell: (job) => count(job.attempts) },
      {
        title: 'Took',
        class: 'end optional',
        cell: (job) => duration((job.finishedAtMs ?? nowMs) - job.createdAtMs),
      },
      { title: 'Started', class: 'end optional', cell: (job) => ago(job.createdAtMs, nowMs) },
    ]),
  );
}

function describeQueue({ queue, schedule }: JobsReport): string {
  const where =
    queue.backend === 'none' ? 'no queue' : `the queue on ${BACKENDS[queue.backend]} is ${queue.state}`;
  const [collect, truncate, verify] = [schedule.collect, schedule['truncate-log'], schedule.verify].map(
    duration,
  );
  const backups = schedule.backup ? `, backs up every ${duration(schedule.backup)}` : '';
  return `${where}; collects every ${collect}, truncates every ${truncate}, verifies every ${verify}${backups}`;
}

function titleOf(task: Task): string {
  return task.kind === 'copy-replica' ? `Copy replica ${task.replica}` : TITLES[task.kind];
}

function outcomeOf({ state, progress, result, error }: Job): Content | Content[] {
  if (state === 'running') return progress && [progress.message, bar(progress.fraction, 'Progress')];
  if (!result) return error && h('span', { class: 'bad' }, error);
  if ('tuples' in result) return `Freed ${plural(result.tuples, 'tuple')}, ${bytes(result.bytes)}.`;
  if ('savedVersion' in result) return `Saved up to version ${count(result.savedVersion)}.`;
  if ('removed' in result) return `Removed ${plural(result.removed, 'version')}.`;
  return 'differences' in result ? describeVerification(result) : 'It is serving.';
}

export function describeVerification({
  ok,
  version,
  replicas,
  objects,
  differences,
  unreachable,
}: Verification): string {
  if (ok)
    return `${plural(objects, 'object')} identical on ${plural(replicas.length, 'replica')} at version ${count(version)}.`;
  const findings = differences
    .slice(0, DIFFERENCES_SHOWN)
    .map((difference) => `${difference.object} differs on ${difference.replicas.join(', ')}`);
  if (differences.length > DIFFERENCES_SHOWN)
    findings.push(`${differences.length - DIFFERENCES_SHOWN} more differ`);
  if (unreachable.length > 0) findings.push(`${unreachable.join(', ')} could not be compared`);
  return `${findings.join('; ') || 'Nothing was compared'}.`;
}

export function lastVerification({
  maintenance,
}: Overview): { atMs: number; result: Verification } | undefined {
  for (const { result, createdAtMs } of maintenance.jobs) {
    if (result && 'differences' in result) return { atMs: createdAtMs, result };
  }
  return undefined;
}
