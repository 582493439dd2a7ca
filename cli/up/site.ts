import type { Runtime } from '../embedded/runtime.js';
import type { Directories } from './directories.js';

/** Where `onecopy up` keeps and runs its PostgreSQL servers. */
export interface Site {
  readonly runtime: Runtime;
  readonly directories: Directories;
  readonly agentPassword: string;
  /** The cluster's first: `postgres`, unless it was restored from a backup of other servers. */
  readonly database: string;
}
