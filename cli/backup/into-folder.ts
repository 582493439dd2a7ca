import { existsSync, readdirSync } from 'node:fs';
import { rm } from 'node:fs/promises';
import { join } from 'node:path';
import pg from 'pg';
import { column, withServer } from '../../replica-agent/copy/connect.js';
import { readMarks } from '../../replica-agent/databases/marks.js';
import { uninstall } from '../../replica-agent/install/install.js';
import { OperatorError } from '../../shared/errors.js';
import { sizeOf } from '../../shared/size.js';
import { AGENT_ROLE, syncDirectory } from '../embedded/initdb.js';
import { endOrphans } from '../embedded/orphans.js';
import { DataFolder } from '../process/data-folder.js';
import type { Lifetime } from '../process/lifetime.js';
import { startOnFolder } from '../services/certifier.js';
import { ReplicaSet } from '../up/replica-set.js';
import { RESTORED_FILE, readRestored } from '../up/restored.js';
import { newSecret, saveSecrets } from '../up/secrets.js';
import { FIRST_REPLICA, type Recovered, type Recovery } from './recover.js';

/** What a restore that was killed at its very start leaves, and what a new file system has. */
const HARMLESS = ['lock', 'onecopy.json', 'lost+found'];

/** Takes an empty folder, or one whose restore was interrupted. `up` refuses it until it is finished. */
export async function claimFolder(path: string, database: string, lifetime: Lifetime): Promise<DataFolder> {
  const unfinished = () => readRestored(path)?.finished === false;
  const check = (): void => {
    const [taken] = existsSync(path) ? readdirSync(path).filter((name) => !HARMLESS.includes(name)) : [];
    if (taken && !unfinished()) throw new OperatorError(`${path} is not empty: give --data a new folder`);
  };
  check();
  const folder = DataFolder.open(path, 'up');
  lifetime.defer(() => folder.close());
  check();
  folder.write(RESTORED_FILE, { finished: false, database });
  await clearFolder(path);
  lifetime.defer(() => unfinished() && clearFolder(path));
  return folder;
}

export async function clearFolder(path: string): Promise<void> {
  const replicas = join(path, 'replicas');
  for (const name of existsSync(replicas) ? readdirSync(replicas) : [])
    await endOrphans(join(replicas, name));
  for (const name of ['replicas', 'certifier', 'scratch', 'secrets.json'])
    await rm(join(path, name), { recursive: true, force: true });
}

/** Founds a new cluster on the recovered server, so that it can never be taken for a part of the old one. */
export async function intoFolder(
  folder: DataFolder,
  recovery: Recovery,
  recovered: Recovered,
  count: number,
): Promise<void> {
  const { site, lifetime, say } = recovery;
  const password = await detach(recovery, recovered);
  await recovered.server.stop();
  await syncDirectory(site.runtime, site.directories.replica(FIRST_REPLICA));
  saveSecrets(folder, { password, token: newSecret(), agentPassword: site.agentPassword });

  const cluster = lifetime.here();
  const certifier = await startOnFolder(folder, 'sgsi', cluster);
  const replicas = new ReplicaSet({
    site,
    certifier,
    lifetime,
    maxWriteset: sizeOf(0),
    acceptedCollations: undefined,
    rebuilds: false,
    jobs: () => null,
  });
  cluster.defer(() => replicas.stop());
  await replicas.start();
  for (let number = 2; number <= count; number += 1) {
    say(`copying to replica r${number}`);
    await replicas.copy(`r${number}`, () => {}, lifetime.signal);
  }
  await cluster.finish();
  folder.write(RESTORED_FILE, { finished: true, database: site.database });
}

/** Returns the password that `up` is to try for user `postgres`. Where that is not the role's, `up` prints none. */
function detach({ site }: Recovery, { url, contents }: Recovered): Promise<string> {
  return withServer('target', url.config, async (server) => {
    for (const { name } of await readMarks(server, url.database))
      await withServer('target', url.at(name).config, uninstall);
    await uninstall(server);
    await server.query(`ALTER ROLE ${AGENT_ROLE} PASSWORD ${pg.escapeLiteral(site.agentPassword)}`);
    if (contents.kind === 'files') return contents.password;
    const password = newSecret();
    const [verifier] = await column(server, "SELECT rolpassword FROM pg_authid WHERE rolname = 'postgres'");
    if (verifier === null) await server.query(`ALTER ROLE postgres PASSWORD ${pg.escapeLiteral(password)}`);
    return password;
  });
}
