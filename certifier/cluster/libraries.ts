import { OperatorError } from '../../shared/errors.js';
import type { ReplicaHello } from '../../shared/links/certifier-link.js';

export type LibraryVersions = Readonly<Record<string, string>>;

/**
 * The versions of the cluster's collation libraries once this replica has joined. The first replica
 * whose database uses a library sets its version. Throws an OperatorError if the replica has another.
 */
export function agreeOnLibraries(
  { name, libraries = [] }: ReplicaHello,
  known: LibraryVersions,
): LibraryVersions {
  const agreed = { ...known };
  for (const { library, version, used, accepted } of libraries) {
    const wanted = known[library];
    if (wanted !== undefined && wanted !== version && !accepted) {
      throw new OperatorError(
        `${name} sorts text with ${library} collation version ${version}, but the cluster with ${wanted}: ` +
          `install the same library, or move the cluster to this one with --accept-collation ${version}`,
      );
    }
    if (used || wanted !== undefined) agreed[library] = version;
  }
  return agreed;
}
