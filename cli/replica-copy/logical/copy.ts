import { createHash } from 'node:crypto';
import { mkdir, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import pg from 'pg';
import { adoptCopy } from '../../../replica-agent/install/install.js';
import { messageOf, OperatorError } from '../../../shared/errors.js';
import type { Version } from '../../../shared/writeset.js';
import { column, withServer } from '../connect.js';
import { type CopyControl, holdingLog } from '../progress.js';
import { type ClusterFacts, checkSource, checkTarget, majorOf } from './checks.js';
import { type Dump, dumpSource, type Workshop } from './dump.js';
import { createDatabase, writeProperties, writeRoles } from './globals.js';
import { Programs } from './programs.js';
import { compareWithSource, completeRestore, restoreArchive } from './restore.js';
import { ServerUrl } from './server-url.js';

export interface LogicalCopy extends CopyControl {
  /** URLs of a superuser on each server, as their agents have them. */
  readonly source: string;
  readonly target: string;
  /** The folder of pg_dump and pg_restore, when they are not where packages put them. */
  readonly pgBin?: string;
  status(): Promise<ClusterFacts>;
}

export interface CopyResult {
  readonly version: Version;
  /** For the operator, such as a role that only the target has. */
  readonly warnings: readonly string[];
}

/** The copy has this name until it is whole, so that no agent can start on half of one. */
export const UNFINISHED_DATABASE = 'onecopy_unfinished_copy';
/** DDL on the source ends a dump. The pauses between these attempts add up to about 20 seconds. */
const MAX_DUMP_ATTEMPTS = 10;
const RETRY_STEP_MS = 450;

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
  // A database cannot be dropped or renamed from inside.
  const outside = target.at(target.database === 'postgres' ? 'template1' : 'postgres');
  return withServer('target', outside.config, async (server) => {
    const targetMajor = await claimTarget(server, sourceMajor);
    await refuseUnlessDisposable(server, target, cluster);
    const programs = await Programs.find(sourceMajor, targetMajor, copy.pgBin);
    const folder = await freshFolder(target);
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

/** Returns the target's major version. The claim ends with the connection. */
async function claimTarget(server: pg.Client, sourceMajor: number): Promise<number> {
  const [claimed] = await column(server, 'SELECT pg_try_advisory_lock(hashtext($1))', [UNFINISHED_DATABASE]);
  if (!claimed) throw new OperatorError('another copy to the target server is running');
  const major = await majorOf(server);
  if (major >= sourceMajor) return major;
  throw new OperatorError(
    `the target runs PostgreSQL ${major}, which is older than the source's ${sourceMajor}`,
  );
}

async function refuseUnlessDisposable(
  server: pg.Client,
  url: ServerUrl,
  cluster: ClusterFacts,
): Promise<void> {
  const found = await column(server, 'SELECT 1 FROM pg_database WHERE datname = $1', [url.database]);
  if (found.length > 0) await withServer('target', url.config, (client) => checkTarget(client, cluster));
}

/** Named after the target, so that the next run removes the dump of one that was killed. */
async function freshFolder(target: ServerUrl): Promise<string> {
  const name = createHash('sha256').update(target.withoutPassword).digest('hex').slice(0, 16);
  const folder = join(tmpdir(), `onecopy-copy-${name}`);
  await rm(folder, { recursive: true, force: true });
  await mkdir(folder, { mode: 0o700 });
  return folder;
}

async function dumpWithRetries(source: ServerUrl, workshop: Workshop): Promise<Dump> {
  const { signal } = workshop;
  for (let attempt = 1; ; attempt += 1) {
    workshop.report({ fraction: 0, message: 'dumping the source' });
    try {
      return await dumpSource(source, workshop);
    } catch (error) {
      signal?.throwIfAborted();
      if (attempt === MAX_DUMP_ATTEMPTS) {
        throw new OperatorError(
          `${attempt} dumps of the source failed; if migrations are running, let them finish. The last: ${messageOf(error)}`,
        );
      }
      workshop.report({ fraction: 0, message: `starting over: ${messageOf(error)}` });
      await sleep(attempt * RETRY_STEP_MS, undefined, { signal });
    }
  }
}

async function install(
  server: pg.Client,
  target: ServerUrl,
  dump: Dump,
  clusterId: string,
  workshop: Workshop,
): Promise<CopyResult> {
  const { version, globals } = dump;
  const database = pg.escapeIdentifier(target.database);
  const unfinished = target.at(UNFINISHED_DATABASE);
  // Without FORCE: whoever is connected to the target has a use for it.
  await server.query(`DROP DATABASE IF EXISTS ${database}`);
  await server.query(`DROP DATABASE IF EXISTS ${UNFINISHED_DATABASE} WITH (FORCE)`);
  await writeRoles(server, globals, target.password);
  await createDatabase(server, UNFINISHED_DATABASE, globals);
  await restoreArchive(unfinished, dump, workshop);
  const differing = await withServer('target', unfinished.config, async (client) => {
    workshop.report({ fraction: 0.9, message: 'comparing the copy with the source' });
    await completeRestore(client, dump);
    await writeProperties(client, UNFINISHED_DATABASE, globals);
    const objects = await compareWithSource(client, dump);
    await adoptCopy(client, { clusterId, version });
    return objects;
  });
  workshop.signal?.throwIfAborted();
  await server.query(`ALTER DATABASE ${UNFINISHED_DATABASE} RENAME TO ${database}`);
  workshop.report({ fraction: 1, message: `copied version ${version}` });
  const warnings = differing.map((object) => `${object} differs from the source, and verify will report it`);
  return { version, warnings };
}
