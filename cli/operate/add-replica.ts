import { setTimeout as sleep } from 'node:timers/promises';
import type { Job, Progress } from '../../certifier/jobs/model.js';
import type { CopyResult, LogicalCopy } from '../../replica-agent/copy/copy.js';
import { OperatorError } from '../../shared/errors.js';
import type { ApiClient } from './api-client.js';

const POLL_MS = 200;

/** Has `onecopy up` copy a replica, and resolves with its name once it serves. The job outlives this command. */
export async function addByJob(api: ApiClient, name: string | undefined): Promise<string> {
  const report = progressPrinter();
  let job = await api.request<Job>('POST', '/v1/replicas', { name });
  for (;;) {
    if (job.progress) report(job.progress);
    if (job.state === 'failed') throw new OperatorError(`the copy failed: ${job.error}`);
    if (job.state === 'completed' && job.task.kind === 'copy-replica') return job.task.replica;
    await sleep(POLL_MS);
    job = await api.request<Job>('GET', `/v1/jobs/${encodeURIComponent(job.id)}`);
  }
}

/** Copies one server of the user's to another, from this process. */
export async function addBetweenServers(
  api: ApiClient,
  name: string,
  servers: Pick<LogicalCopy, 'source' | 'target' | 'pgBin' | 'changePasswords'>,
): Promise<CopyResult> {
  const { copyLogically } = await import('../../replica-agent/copy/copy.js');
  const interrupted = new AbortController();
  for (const signal of ['SIGINT', 'SIGTERM']) {
    process.on(signal, () =>
      interrupted.abort(new OperatorError('the copy was interrupted; it can be run again')),
    );
  }
  return copyLogically({
    ...servers,
    status: () => api.status(),
    holdLog: (ms) => api.request('POST', `/v1/replicas/${encodeURIComponent(name)}/hold-log`, { ms }),
    report: progressPrinter(),
    signal: interrupted.signal,
  }).catch((error) => {
    throw interrupted.signal.reason ?? error;
  });
}

/** On standard error, which leaves standard output to the result. */
function progressPrinter(): (progress: Progress) => void {
  let last = '';
  return ({ fraction, message }) => {
    const line = `${String(Math.floor(100 * fraction)).padStart(3)}%  ${message}\n`;
    if (line !== last) process.stderr.write(line);
    last = line;
  };
}
