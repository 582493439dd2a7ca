import type { CertificationRequest } from '../../shared/certification.js';
import { ROLES } from '../../shared/databases.js';
import { invariant } from '../../shared/errors.js';
import { isRelation, SCHEMA, type TableName, type Version, type Writeset } from '../../shared/writeset.js';
import type { ClientBackend } from '../backend/client-backend.js';
import type { Footprint } from '../capture/footprint.js';
import type { Uses } from '../services.js';
import { unrelated } from './unrelated-ddl.js';

type Claims = Pick<CertificationRequest, 'snapshot' | 'checks' | 'guards' | 'writeset'>;

/**
 * Against transactions that committed on its own server, PostgreSQL's locks and constraints have already ordered one with a
 * snapshot for each statement. This tells the certifier from which version on they have not. A refresh goes round some of
 * them, as round a foreign key, so after one of those the transaction is judged from its snapshot.
 */
export class LocalOrder {
  readonly #replica: Uses<'sequencer' | 'recent'>;
  readonly #backend: Pick<ClientBackend, 'sync' | 'connection'>;
  readonly #footprint: Footprint;
  /** The backend has answered since this version was applied. One that dies unnoticed lets go of its locks. */
  #aliveAt: Version;

  constructor(
    replica: Uses<'sequencer' | 'recent'>,
    backend: Pick<ClientBackend, 'sync' | 'connection'>,
    footprint: Footprint,
  ) {
    this.#replica = replica;
    this.#backend = backend;
    this.#footprint = footprint;
    this.#aliveAt = footprint.readSince;
  }

  /** Before `claims`. Returns no promise when there is no need to ask the backend. */
  confirm(writeset: Writeset): Promise<void> | undefined {
    const { sequencer, recent } = this.#replica;
    const { applied } = sequencer;
    // Its last statement has waited for one of these, and asking the backend costs less than losing.
    return applied > this.#aliveAt && recent.overlaps(writeset, this.#aliveAt, applied + 1)
      ? this.renew()
      : undefined;
  }

  claims(request: Claims): { lockedSince: Version; schemaSince: Version } {
    const { snapshot, checks, guards } = request;
    const aliveAt = Math.max(this.#aliveAt, snapshot);
    const tables: TableName[] = [];
    for (const { table } of checks) tables.push(table);
    for (const { table } of guards) tables.push(table);
    // No lock keeps a role from being given a large object.
    const unlocked = tables.includes(ROLES) || this.#replica.sequencer.refreshedSince(snapshot, tables);
    return { lockedSince: unlocked ? snapshot : aliveAt, schemaSince: this.#schemaSince(request, aliveAt) };
  }

  async renew(): Promise<void> {
    const { applied } = this.#replica.sequencer;
    await this.#backend.sync();
    invariant(this.#backend.connection.status === 'T', 'a transaction is open until it has its verdict');
    this.#aliveAt = applied;
  }

  #schemaSince({ snapshot, writeset }: Claims, aliveAt: Version): Version {
    if (
      !writeset.altered.includes(SCHEMA) ||
      writeset.altered.some((name) => name !== SCHEMA && !isRelation(name))
    )
      return snapshot;
    const others = this.#replica.sequencer.localDdlSince(snapshot);
    const statements = this.#footprint.everyExecution?.map(({ execution }) => execution.statement.sql);
    return statements && others?.every((theirs) => unrelated(writeset, statements, theirs))
      ? aliveAt
      : snapshot;
  }
}
