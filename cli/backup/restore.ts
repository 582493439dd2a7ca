import { existsSync } from 'node:fs';
import { chmod, lstat, mkdtemp, readdir, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { withServer } from '../../replica-agent/copy/connect.js';
import { Programs, packagedBins } from '../../replica-agent/copy/programs.js';
import { ServerUrl } from '../../replica-agent/copy/server-url.js';
import { messageOf, OperatorError } from '../../shared/errors.js';
import { AGENT_ROLE } from '../embedded/initdb.js';
import { dropClientVariables, Runtime } from '../embedded/runtime.js';
import { type DataFolder, lock } from '../process/data-folder.js';
import { type Lifetime, runService } from '../process/lifetime.js';
import { Directories } from '../up/directories.js';
import { RESTORED_FILE } from '../up/restored.js';
import { newSecret } from '../up/secrets.js';
import { claimFolder, clearFolder, intoFolder } from './into-folder.js';
import { checkServer, intoServer } from './into-server.js';
import type { RestorePlan } from './plan.js';
import { type Recovery, recover } from './recover.js';

export type Destination =
  | { readonly kind: 'folder'; readonly path: string; readonly replicas: number }
  | { readonly kind: 'server'; readonly url: string; readonly changePasswords: boolean };

const SCRATCH = 'onecopy-restore-';

type Job = Pick<Recovery, 'plan' | 'pgBin' | 'say'>;

/** `onecopy restore`. It recovers on a server of its own, so the destination gets only what is whole. Returns warnings. */
export async function restore(job: Job, destination: Destination): Promise<string[]> {
  let warnings: string[] | undefined;
  await runService('error', async (lifetime) => {
    warnings = await (destination.kind === 'folder'
      ? toFolder(job, destination, lifetime)
      : toServer(job, destination, lifetime));
    lifetime.stop();
  }).catch((error: unknown) => {
    throw error instanceof OperatorError
      ? error
      : new OperatorError(`the restore failed: ${messageOf(error)}`);
  });
  if (!warnings) throw new OperatorError('the restore was interrupted; it can be run again');
  return warnings;
}

async function toFolder(
  job: Job,
  { path, replicas }: Extract<Destination, { kind: 'folder' }>,
  lifetime: Lifetime,
): Promise<string[]> {
  dropClientVariables();
  const folder = await claimFolder(path, job.plan.catalog.database, lifetime);
  const recovery = await prepare(job, folder, job.pgBin, lifetime);
  const recovered = await recover(recovery);
  await intoFolder(folder, recovery, recovered, replicas);
  return recovered.displaced
    ? [`role ${AGENT_ROLE} is now the agents' superuser, and has lost its password`]
    : [];
}

async function toServer(
  job: Job,
  { url, changePasswords }: Extract<Destination, { kind: 'server' }>,
  lifetime: Lifetime,
): Promise<string[]> {
  const { plan, pgBin } = job;
  const target = new ServerUrl(url, 'target', process.env.PGPASSWORD);
  const { major } = plan.base;
  const targetMajor = await withServer('target', target.outside.config, (server) =>
    checkServer(server, target, major),
  );
  await Programs.find(major, targetMajor, pgBin);
  await clearAbandoned();
  const scratch = await mkdtemp(join(tmpdir(), SCRATCH));
  lifetime.defer(() => rm(scratch, { recursive: true, force: true }));
  await chmod(scratch, 0o711);
  const folder = await claimFolder(scratch, plan.catalog.database, lifetime);
  const recovery = await prepare(job, folder, serverBin(plan, targetMajor, pgBin), lifetime);
  if (recovery.site.runtime.major > targetMajor) {
    throw new OperatorError(
      `the restore needs the server programs of PostgreSQL ${targetMajor} here: install them, or name their folder with --pg-bin`,
    );
  }
  return intoServer(target, recovery, await recover(recovery), changePasswords);
}

/** A restore that was killed has left a running server and a whole copy, where the next needs the room. */
async function clearAbandoned(): Promise<void> {
  const clear = async (path: string): Promise<void> => {
    const found = await lstat(path);
    if (!found.isDirectory() || found.uid !== process.getuid?.() || !existsSync(join(path, RESTORED_FILE)))
      return;
    const held = lock(path, 'its restore is running');
    await clearFolder(path).finally(() => held.close());
    await rm(path, { recursive: true });
  };
  for (const name of await readdir(tmpdir()))
    if (name.startsWith(SCRATCH)) await clear(join(tmpdir(), name)).catch(() => {});
}

/** The system's own PostgreSQL has its extensions. Undefined stands for the embedded one. */
function serverBin(
  { base }: RestorePlan,
  targetMajor: number,
  pgBin: string | undefined,
): string | undefined {
  const majors = base.kind === 'files' ? [base.major] : [base.major, targetMajor];
  return [pgBin ?? [], ...majors.map(packagedBins)].flat().find((bin) => existsSync(join(bin, 'postgres')));
}

async function prepare(
  job: Job,
  folder: DataFolder,
  bin: string | undefined,
  lifetime: Lifetime,
): Promise<Recovery> {
  const runtime = await Runtime.open(folder.path, bin);
  lifetime.defer(() => runtime.close());
  const directories = new Directories(folder, runtime);
  const site = { runtime, directories, agentPassword: newSecret(), database: job.plan.catalog.database };
  return { ...job, site, lifetime };
}
