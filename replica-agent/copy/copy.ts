import { rm } from 'node:fs/promises';
import pg from 'pg';
import { OperatorError } from '../../shared/errors.js';
import type { Version } from '../../shared/writeset.js';
import { dropDatabase, readMarks } from '../databases/marks.js';
import { readInstallation } from '../install/install.js';
import { type ClusterFacts, checkSource, checkTarget, claimTarget, majorOf } from './checks.js';
import { column, withServer } from './connect.js';
import { dumpWithRetries, type ServerDump, type Workshop } from './dump.js';
import { freshFolder } from './folder.js';
import { refuseToChangePasswords } from './neighbours.js';
import { Programs } from './programs.js';
import { type CopyControl, holdingLog } from './progress.js';
import { nameCopies, restoreCopy } from './restore.js';
import { ServerUrl } from './server-url.js';

export interface LogicalCopy extends CopyControl {
  /** URLs of a superuser on each server, as their agents have them. */
  readonly source: string;
  readonly target: string;
  /** The folder of pg_dump and pg_restore, when they are not where packages put them. */
  readonly pgBin?: string;
  /** Even those of roles that the target's other databases use. */
  readonly changePasswords?: boolean;
  status(): Promise<ClusterFacts>;
}

export interface CopyResult {
  readonly version: Version;
  /** For the operator, such as a role that only the target has. */
  readonly warnings: readonly string[];
}

/** Copies a serving replica to another server, on which an agent under any name can then be started. */
export async function copyLogically(copy: LogicalCopy): Promise<CopyResult> {
  const source = new ServerUrl(copy.source, 'source');
  const target = new ServerUrl(copy.target, 'target');
  if (source.database !== target.database) {
    throw new OperatorError(
      `replicas share one database name: end the target's URL with /${source.database}`,
    );
  }
  const cluster = await copy.status();
  const sourceMajor = await withServer('source', source.config, async (client) => {
    await checkSource(client, cluster);
    return majorOf(client);
  });
  return withServer('target', target.outside.config, async (server) => {
    const targetMajor = await claimTarget(server, sourceMajor);
    await refuseUnlessDisposable(server, target, cluster);
    if (!copy.changePasswords)
      await withServer('source', source.config, (client) =>
        refuseToChangePasswords(client, server, target.database),
      );
    const programs = await Programs.find(sourceMajor, targetMajor, copy.pgBin);
    const folder = await freshFolder(target, 'copy');
    const workshop = { programs, folder, report: copy.report.bind(copy), signal: copy.signal };
    try {
      return await holdingLog(copy, async () => {
        const dump = await dumpWithRetries(source, workshop);
        // The dump may have taken hours, and the target been put to use meanwhile.
        await refuseUnlessDisposable(server, target, await copy.status());
        return install(server, target, dump, cluster.clusterId, workshop);
      });
    } catch (error) {
      throw error instanceof pg.DatabaseError
        ? new OperatorError(`the copy failed: ${error.message}`)
        : error;
    } finally {
      await rm(folder, { recursive: true, force: true });
    }
  });
}

async function refuseUnlessDisposable(
  server: pg.Client,
  url: ServerUrl,
  cluster: ClusterFacts,
): Promise<void> {
  const found = await column(server, 'SELECT 1 FROM pg_database WHERE datname = $1', [url.database]);
  if (found.length > 0) await withServer('target', url.config, (client) => checkTarget(client, cluster));
  const [other] = await readMarks(server, url.database);
  const node = other && (await withServer('target', url.at(other.name).config, readInstallation));
  if (other && node?.clusterId !== cluster.clusterId)
    throw new OperatorError(
      `the target's database "${other.name}" is of another cluster: name another server`,
    );
}

async function install(
  server: pg.Client,
  target: ServerUrl,
  dump: ServerDump,
  clusterId: string,
  workshop: Workshop,
): Promise<CopyResult> {
  const { version } = dump;
  const database = pg.escapeIdentifier(target.database);
  // Without FORCE: whoever is connected to the target has a use for it.
  await server.query(`DROP DATABASE IF EXISTS ${database}`);
  for (const { name } of await readMarks(server, target.database)) await dropDatabase(server, name);
  const differing = await restoreCopy(server, target, dump, clusterId, workshop);
  workshop.signal?.throwIfAborted();
  await server.query('BEGIN');
  await nameCopies(server, target.database, dump);
  await server.query('COMMIT');
  workshop.report({ fraction: 1, message: `copied version ${version}` });
  const warnings = differing.map((object) => `${object} differs from the source, and verify will report it`);
  return { version, warnings };
}
