import { existsSync } from 'node:fs';
import type { QueueAddress } from '../../certifier/jobs/model.js';
import { messageOf } from '../../shared/errors.js';
import { AGENT_ROLE, initDirectory } from '../embedded/initdb.js';
import { type SupervisedServer, superviseServer } from '../embedded/supervised-server.js';
import type { Lifetime } from '../process/lifetime.js';
import { newSecret } from './secrets.js';
import type { Site } from './site.js';

/** Only names its socket. The replicas take the numbers after it. */
export const JOB_STORE_PORT = 5432;

const SMALL_SERVER = {
  shared_buffers: '8MB',
  max_connections: '20',
  max_wal_size: '64MB',
  min_wal_size: '32MB',
};

export function jobStoreAddress({ runtime, agentPassword }: Site): QueueAddress {
  const login = { user: AGENT_ROLE, password: agentPassword, database: 'postgres' };
  return { kind: 'postgres', config: { host: runtime.sockets, port: JOB_STORE_PORT, ssl: false, ...login } };
}

/**
 * The jobs' queue has a small server of its own, so that it is in no replica's data and outlasts
 * the removal of any. It starts in the background: without it, jobs still run.
 */
export function startJobStore(site: Site, lifetime: Lifetime): void {
  const starting = start(site, lifetime).catch((error) => {
    if (!lifetime.signal.aborted) lifetime.logger.error(`the job queue did not start: ${messageOf(error)}`);
  });
  lifetime.defer(async () => (await starting)?.stop());
}

async function start(
  { runtime, directories, agentPassword }: Site,
  lifetime: Lifetime,
): Promise<SupervisedServer> {
  const directory = directories.jobs;
  if (!existsSync(directory)) {
    const passwords = { postgres: newSecret(), agent: agentPassword };
    await directories.create(directory, (draft) => initDirectory(runtime, draft, passwords));
  }
  const options = {
    directory,
    logFile: directories.logFile('job.queue'),
    port: JOB_STORE_PORT,
    settings: SMALL_SERVER,
  };
  return superviseServer(runtime, options, lifetime.logger.child({ server: 'jobs' }), lifetime.signal);
}
