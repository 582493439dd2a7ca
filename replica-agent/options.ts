import type { ConnectionOptions } from 'node:tls';
import type { Logger } from 'pino';
import type { CertifierLink } from '../shared/links/certifier-link.js';
import type { Size } from '../shared/size.js';
import type { ServerUrl } from './copy/server-url.js';

/** A superuser's way into the replicated database. A host that starts with `/` is a socket folder. */
export interface ServerAddress {
  readonly host: string;
  readonly port: number;
  readonly user: string;
  readonly password: string;
  readonly database: string;
  readonly tls?: ConnectionOptions;
  /** The agent's own connections to this database close after this long without work. */
  readonly lingerMs?: number;
}

export interface AgentOptions {
  readonly name: string;
  readonly server: ServerAddress;
  /** Where balancers reach this agent; null when it runs in their process. */
  readonly address: string | null;
  readonly certifier: CertifierLink;
  readonly logger: Logger;
  /** Past this many bytes of row images a transaction fails with 54000. */
  readonly maxWriteset: Size;
  /** Versions of collation libraries that replace the cluster's, if this server has them. */
  readonly acceptedCollations?: readonly string[];
  /** The server's other databases that a cluster takes on, if this agent founds one. */
  readonly adopts?: readonly string[];
  /** Absent where the caller copies replicas itself. */
  readonly copying?: Copying;
  /** The log no longer reaches back to this replica. The agent has stopped; copy the replica afresh. */
  onBehindLog(): void;
  /** The replica has left service, and needs other data. The agent goes on, to say why. */
  onFailed?(): void;
  onCaughtUp?(): void;
}

/** How an agent gives and takes logical copies. */
export interface Copying {
  /** The server again, as pg_dump and pg_restore reach it. */
  readonly url: ServerUrl;
  readonly pgBin: string | undefined;
  /** Whether the agent rebuilds its replica when that fails or is behind the log. */
  readonly rebuilds: boolean;
}
