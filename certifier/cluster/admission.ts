import { OperatorError } from '../../shared/errors.js';
import type { ReplicaHello } from '../../shared/links/certifier-link.js';
import type { Version } from '../../shared/writeset.js';
import type { ClusterState, Founding } from '../log/cluster-state.js';

/** Every commit is applied by each of them, so the gain ends long before this. */
export const MAX_MEMBERS = 64;
const NAME = /^[^\s\p{C}]{1,63}$/u;
const ADD = 'run "onecopy replica add"';

/** Throws an OperatorError unless the server may join. `newest` and `firstVersion` are the log's ends.
 * Returns whether it is empty, and must be filled from another replica. */
export function checkAdmission(
  hello: ReplicaHello,
  state: ClusterState,
  log: { readonly firstVersion: Version; readonly newest: Version },
): boolean {
  const { name, clusterId } = hello;
  checkName(name);
  if (clusterId !== null && clusterId !== state.clusterId) {
    throw new OperatorError(
      `the server of ${name} belongs to cluster ${clusterId}, but this log is that of ${state.clusterId}: ` +
        "point the agent at its own certifier, or the certifier at its cluster's log",
    );
  }
  if (clusterId !== null && state.removed.includes(name)) {
    throw new OperatorError(`${name} was removed from the cluster: to bring it back, ${ADD}`);
  }
  if (!state.members.includes(name) && state.members.length >= MAX_MEMBERS) {
    throw new OperatorError(`the cluster already has ${MAX_MEMBERS} replicas: remove one first`);
  }
  const { founding } = state;
  if (!founding) {
    // Until now the log can have held only outside stores' writesets, which a replica must still pass.
    if (log.firstVersion === 1) return false;
    throw new OperatorError('this log was cut before it had any replica: give the cluster a log of its own');
  }
  checkTraits(hello, founding);
  // The founder may have died between joining and writing the cluster's id to its server.
  const foundsAgain = state.members[0] === name && log.newest === founding.version;
  if (clusterId !== null || (foundsAgain && hello.hasData === founding.adopted)) return false;
  if (hello.hasData) {
    throw new OperatorError(
      `the database of ${name} is not empty, and only a cluster's first replica may bring data: ` +
        `empty it and ${ADD}`,
    );
  }
  // One that has lost its data would take its own earlier steps in the log for done.
  const lostData =
    state.members.includes(name) && state.members.length > 1 && log.newest > state.members.length + 1;
  if (hello.heals && (founding.adopted || lostData)) return true;
  if (founding.adopted) {
    throw new OperatorError(
      `${name} is empty, but the cluster began with data that its log does not hold: ` +
        'run onecopy replica add to copy a replica to it',
    );
  }
  return false;
}

export function checkName(name: string): void {
  if (typeof name === 'string' && NAME.test(name)) return;
  throw new OperatorError("a replica's name must have 1 to 63 characters and no space");
}

function checkTraits({ name, traits }: ReplicaHello, founding: Founding): void {
  for (const trait of Object.keys({ ...founding.traits, ...traits })) {
    const [own, wanted] = [traits[trait], founding.traits[trait]];
    if (own === wanted) continue;
    throw new OperatorError(
      `${name} has ${trait} ${JSON.stringify(own ?? null)}, but the cluster has ` +
        `${JSON.stringify(wanted ?? null)}: all replicas must agree`,
    );
  }
}
