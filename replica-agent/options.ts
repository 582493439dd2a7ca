import type { ConnectionOptions } from 'node:tls';
import type { Logger } from 'pino';
import type { CertifierLink } from '../shared/links/certifier-link.js';

/** A superuser's way into the replicated database. A host that starts with `/` is a socket folder. */
export interface ServerAddress {
  readonly host: string;
  readonly port: number;
  readonly user: string;
  readonly password: string;
  readonly database: string;
  readonly tls?: ConnectionOptions;
}

export interface AgentOptions {
  readonly name: string;
  readonly server: ServerAddress;
  /** Where balancers reach this agent; null when it runs in their process. */
  readonly address: string | null;
  readonly certifier: CertifierLink;
  readonly logger: Logger;
  /** Past this many bytes of row images a transaction fails with 54000. */
  readonly maxWritesetBytes: number;
  /** The log no longer reaches back to this replica. The agent has stopped; copy the replica afresh. */
  onBehindLog(): void;
}
