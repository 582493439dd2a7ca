import { mkdir, rm, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import type { BaseContents } from '../../certifier/backup/frames.js';
import { withServer } from '../../replica-agent/copy/connect.js';
import type { ServerDump } from '../../replica-agent/copy/dump.js';
import type { Globals } from '../../replica-agent/copy/globals.js';
import { Programs } from '../../replica-agent/copy/programs.js';
import { nameCopies, restoreCopy } from '../../replica-agent/copy/restore.js';
import { ServerUrl } from '../../replica-agent/copy/server-url.js';
import { unname } from '../../replica-agent/install/install.js';
import { OperatorError } from '../../shared/errors.js';
import { AGENT_ROLE, initDirectory } from '../embedded/initdb.js';
import { type ServerProcess, startServer } from '../embedded/server.js';
import type { Lifetime } from '../process/lifetime.js';
import { newSecret } from '../up/secrets.js';
import type { Site } from '../up/site.js';
import type { RestorePlan } from './plan.js';
import { unpackBase } from './reader.js';
import { replayLog } from './replay.js';

export const FIRST_REPLICA = 'r1';
const PORT = 5432;

export interface Recovery {
  readonly plan: RestorePlan;
  readonly site: Site;
  /** Where to look for pg_restore first. */
  readonly pgBin: string | undefined;
  readonly lifetime: Lifetime;
  say(message: string): void;
}

/** A running server that holds the cluster's databases as of the plan's version. */
export interface Recovered {
  readonly url: ServerUrl;
  readonly server: ServerProcess;
  readonly contents: BaseContents;
  /** An ordinary role of the base copy that has the name of our superuser. */
  readonly displaced: Globals['roles'][number] | undefined;
}

/** Makes the first replica of a site from a base copy and the log. */
export async function recover(recovery: Recovery): Promise<Recovered> {
  const { plan, site, lifetime, say } = recovery;
  const { runtime, directories, database } = site;
  const { base, version } = plan;
  const { signal, logger } = lifetime;
  if (base.kind === 'files' ? base.major !== runtime.major : base.major > runtime.major) {
    throw new OperatorError(
      `the backup is of PostgreSQL ${base.major}, not ${runtime.major}: name that version's bin folder with --pg-bin`,
    );
  }
  const directory = directories.replica(FIRST_REPLICA);
  const unpacked = base.kind === 'files' ? directory : directories.copyFolder(FIRST_REPLICA);
  for (const path of [directory, unpacked]) await mkdir(dirname(path), { recursive: true, mode: 0o711 });
  say(`unpacking ${base.file}`);
  const contents = await unpackBase(plan.folder, base, unpacked, signal);
  if (base.kind === 'dump')
    await initDirectory(runtime, directory, { postgres: newSecret(), agent: newSecret() });

  // The log may change any password. Only we and the server's account can reach its socket.
  const access = join(runtime.sockets, 'pg_hba.conf');
  await writeFile(access, `local all ${AGENT_ROLE} trust\n`, { mode: 0o644 });
  const logFile = directories.logFile(FIRST_REPLICA);
  const server = await startServer(
    runtime,
    { directory, logFile, port: PORT, settings: { hba_file: access } },
    signal,
  );
  lifetime.defer(() => server.stop());
  const place = `${encodeURIComponent(runtime.sockets)}:${PORT}/${encodeURIComponent(database)}`;
  const url = new ServerUrl(`postgres://${AGENT_ROLE}@${place}`, 'source');
  if (contents.kind === 'dump') {
    say('loading the base copy');
    await loadDump(recovery, contents, url, unpacked);
    await rm(unpacked, { recursive: true });
  } else await withServer('target', url.config, unname);
  say(`applying the log up to version ${version}`);
  const address = { host: runtime.sockets, port: PORT, user: AGENT_ROLE, password: '', database };
  await replayLog(plan, address, logger, signal);
  const roles = contents.kind === 'dump' ? (contents.dump as ServerDump).globals.roles : [];
  const displaced = roles.find(({ name, options }) => name === AGENT_ROLE && options.includes('NOSUPERUSER'));
  return { url, server, contents, displaced };
}

async function loadDump(
  { plan, site, pgBin, lifetime: { signal } }: Recovery,
  contents: Extract<BaseContents, { kind: 'dump' }>,
  url: ServerUrl,
  folder: string,
): Promise<void> {
  const dump = contents.dump as ServerDump;
  const programs = await Programs.find(contents.programMajor, site.runtime.major, pgBin);
  await withServer('target', url.at('template1').config, async (server) => {
    await server.query('DROP DATABASE postgres');
    await restoreCopy(server, url, dump, plan.catalog.clusterId, {
      programs,
      folder,
      signal,
      report: () => {},
    });
    await server.query('BEGIN');
    await nameCopies(server, url.database, dump);
    await server.query('COMMIT');
  });
}
