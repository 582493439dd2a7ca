import { mkdir } from 'node:fs/promises';
import type pg from 'pg';
import { claimTarget, firstUserObject } from '../../replica-agent/copy/checks.js';
import { column, withServer } from '../../replica-agent/copy/connect.js';
import { dumpWithRetries, type ServerDump } from '../../replica-agent/copy/dump.js';
import { refuseToChangePasswords } from '../../replica-agent/copy/neighbours.js';
import { Programs } from '../../replica-agent/copy/programs.js';
import {
  dropAllNamed,
  nameCopies,
  restoreCopy,
  UNFINISHED_DATABASE,
  unfinishedName,
} from '../../replica-agent/copy/restore.js';
import type { ServerUrl } from '../../replica-agent/copy/server-url.js';
import { readMarks, unmark } from '../../replica-agent/databases/marks.js';
import { readInstallation, uninstall } from '../../replica-agent/install/install.js';
import { OperatorError } from '../../shared/errors.js';
import { AGENT_ROLE } from '../embedded/initdb.js';
import type { Recovered, Recovery } from './recover.js';

/** Rejects unless the server can take a backup of that release with nothing lost. Returns its own release. */
export async function checkServer(
  server: pg.Client,
  target: ServerUrl,
  sourceMajor: number,
): Promise<number> {
  const major = await claimTarget(server, sourceMajor);
  const names = await column(
    server,
    'SELECT datname FROM pg_database WHERE datallowconn AND NOT datname ^@ $1',
    [UNFINISHED_DATABASE],
  );
  for (const name of names) {
    await withServer('target', target.at(name).config, async (client) => {
      // Roles belong to the whole server, and the backup's would part a replica from the others.
      if (await readInstallation(client))
        throw new OperatorError(
          `the target's database "${name}" is a replica: restore to a server that has none`,
        );
      const object = name === target.database && (await firstUserObject(client));
      if (object)
        throw new OperatorError(`the target database is not empty (it has ${object}): name a new one`);
    });
  }
  const [other] = await readMarks(server, target.database);
  if (other)
    throw new OperatorError(`the target still has "${other.name}" from an earlier cluster: drop it first`);
  return major;
}

/** Copies the recovered databases to a server of the operator's, as plain ones. Returns warnings. */
export function intoServer(
  target: ServerUrl,
  { plan, site, pgBin, lifetime: { signal }, say }: Recovery,
  { url, displaced }: Recovered,
  changePasswords: boolean,
): Promise<string[]> {
  return withServer('target', target.outside.config, async (server) => {
    const { major } = site.runtime;
    const programs = await Programs.find(major, await checkServer(server, target, major), pgBin);
    const others = await withServer('source', url.config, (source) => readMarks(source, url.database));
    if (others.some(({ name }) => name === target.database)) {
      throw new OperatorError(
        `the URL names the place for the backup's first database, "${url.database}", but the backup has a "${target.database}" too: ` +
          'end it with another name, and both are restored',
      );
    }
    if (!changePasswords)
      await withServer('source', url.config, (source) =>
        refuseToChangePasswords(source, server, target.database),
      );
    const folder = site.directories.copyFolder('target');
    await mkdir(folder, { recursive: true, mode: 0o700 });
    const workshop = { programs, folder, signal, report: () => {} };
    say('copying to the server');
    const dump = await withoutOurLogin(await dumpWithRetries(url, workshop), server, displaced);
    try {
      const differing = await restoreCopy(server, target, dump, plan.catalog.clusterId, workshop);
      for (const name of [UNFINISHED_DATABASE, ...dump.others.map(unfinishedName)])
        await withServer('target', target.at(name).config, uninstall);
      signal.throwIfAborted();
      // The copy may have taken hours, and the target been put to use meanwhile.
      await checkServer(server, target, major);
      await server.query(`DROP DATABASE IF EXISTS ${server.escapeIdentifier(target.database)}`);
      await server.query('BEGIN');
      await nameCopies(server, target.database, dump);
      for (const { name, allowsConnections } of dump.others) {
        await unmark(server, name);
        await server.query(
          `ALTER DATABASE ${server.escapeIdentifier(name)} ALLOW_CONNECTIONS ${allowsConnections}`,
        );
      }
      await server.query('COMMIT');
      // The server may have roles of its own.
      return differing
        .filter((object) => !object.startsWith('role '))
        .map((object) => `${object} came out differently`);
    } catch (error) {
      await server.query('ROLLBACK').catch(() => {});
      await dropAllNamed(server, UNFINISHED_DATABASE).catch(() => {});
      throw error;
    }
  });
}

/** The role that we recovered as may own objects, so it must exist. But it must not replace a login, or add one. */
async function withoutOurLogin(
  dump: ServerDump,
  server: pg.Client,
  displaced: Recovered['displaced'],
): Promise<ServerDump> {
  const exists =
    (await column(server, 'SELECT 1 FROM pg_authid WHERE rolname = $1', [AGENT_ROLE])).length > 0;
  const ours = exists
    ? []
    : [displaced ?? { name: AGENT_ROLE, options: 'SUPERUSER NOLOGIN', verifier: null }];
  const roles = [...dump.globals.roles.filter(({ name }) => name !== AGENT_ROLE), ...ours];
  return { ...dump, globals: { ...dump.globals, roles } };
}
