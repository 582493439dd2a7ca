import type pg from 'pg';
import { OperatorError } from '../../shared/errors.js';
import type { ReplicaView } from '../../shared/links/certifier-link.js';
import type { Version } from '../../shared/writeset.js';
import { readInstallation } from '../install/install.js';
import { USER_SCHEMA } from '../snapshot/definitions.js';
import { column } from './connect.js';
import { UNFINISHED_DATABASE } from './restore.js';

export interface ClusterFacts {
  readonly clusterId: string;
  readonly version: Version;
  readonly replicas: readonly Pick<ReplicaView, 'name' | 'state'>[];
}

export async function majorOf(client: pg.ClientBase): Promise<number> {
  const [major = 0] = await column<number>(
    client,
    `SELECT current_setting('server_version_num')::int / 10000`,
  );
  return major;
}

/** Returns the target's major version. The claim ends with the connection. */
export async function claimTarget(server: pg.Client, sourceMajor: number): Promise<number> {
  const [claimed] = await column(server, 'SELECT pg_try_advisory_lock(hashtext($1))', [UNFINISHED_DATABASE]);
  if (!claimed) throw new OperatorError('another copy to the target server is running');
  const major = await majorOf(server);
  if (major >= sourceMajor) return major;
  throw new OperatorError(
    `the target runs PostgreSQL ${major}, which is older than the source's ${sourceMajor}`,
  );
}

export async function checkSource(source: pg.ClientBase, cluster: ClusterFacts): Promise<void> {
  const node = await readInstallation(source);
  if (node?.clusterId !== cluster.clusterId) {
    throw new OperatorError('the source is no replica of this cluster: name the server of a serving replica');
  }
  const state = cluster.replicas.find(({ name }) => name === node.name)?.state ?? 'no member';
  if (!['serving', 'draining', 'drained'].includes(state)) {
    throw new OperatorError(`the source, replica "${node.name}", is ${state}: copy from a serving replica`);
  }
}

/** Passes only a database whose loss loses nothing: an empty one, or an old copy of this cluster. */
export async function checkTarget(target: pg.ClientBase, cluster: ClusterFacts): Promise<void> {
  const node = await readInstallation(target);
  if (!node) {
    const object = await firstUserObject(target);
    if (object === undefined) return;
    throw new OperatorError(
      `the target database is not empty (it has ${object}): drop it, or name another server`,
    );
  }
  if (node.clusterId !== cluster.clusterId) {
    throw new OperatorError('the target database is a replica of another cluster: name another server');
  }
  const state = cluster.replicas.find(({ name }) => name === node.name)?.state ?? 'offline';
  if (state !== 'offline' && state !== 'failed') {
    throw new OperatorError(`the target is replica "${node.name}", which is ${state}: stop its agent first`);
  }
  if (node.applied > cluster.version) {
    throw new OperatorError(
      `the target has version ${node.applied} and the log ends at ${cluster.version}, so it may hold the only copy of some commits: drop its database yourself if it does not`,
    );
  }
}

export async function firstUserObject(client: pg.ClientBase): Promise<string | undefined> {
  return (await column(client, USER_OBJECTS))[0];
}

/** Everything in a schema depends on it, so this needs no list of the kinds of object. */
const USER_OBJECTS = `
  SELECT pg_describe_object(classid, objid, 0) FROM pg_depend JOIN pg_namespace n ON n.oid = refobjid
    WHERE refclassid = 'pg_namespace'::regclass AND ${USER_SCHEMA}
  UNION ALL SELECT format('schema %I', nspname) FROM pg_namespace WHERE ${USER_SCHEMA} AND nspname <> 'public'
  UNION ALL SELECT 'large objects' FROM pg_largeobject_metadata
  LIMIT 1`;
