import pg from 'pg';
import { SqlError } from '../../shared/errors.js';
import { IMPORTS_SNAPSHOT } from '../analysis/statements/session-plans.js';
import { SNAPSHOT_VERSION } from '../backend/calls.js';
import type { ClientBackend } from '../backend/client-backend.js';
import type { Uses } from '../services.js';
import { isWeak } from '../transaction/machine.js';
import type { Transaction } from '../transaction/transaction.js';
import type { BackendState } from './backend-state.js';
import type { Outbox } from './outbox.js';
import type { StateReporter } from './state-reporter.js';
import type { Analysed } from './statements.js';

export interface SnapshotImportOptions {
  readonly replica: Uses<'name' | 'view'>;
  readonly backend: Pick<ClientBackend, 'run'>;
  readonly outbox: Pick<Outbox, 'event' | 'barrier'>;
  readonly state: Pick<BackendState, 'pinned'>;
  readonly reporter: Pick<StateReporter, 'mobility'>;
}

/** The identifier that the statement imports, if it is SET TRANSACTION SNAPSHOT. */
export function importedBy(plan: Analysed['plan']): string | null {
  return plan.kind === 'set' && plan.name === IMPORTS_SNAPSHOT ? plan.value : null;
}

/** PostgreSQL's identifier, and the replica's name, as `pg_onecopy.pg_export_snapshot` joins them. */
function partsOf(id: string): [own: string, replica: string | null] {
  const at = id.indexOf('@');
  return at < 0 ? [id, null] : [id.slice(0, at), id.slice(at + 1)];
}

export function importSql(id: string): string {
  return `SET TRANSACTION SNAPSHOT ${pg.escapeLiteral(partsOf(id)[0])}`;
}

/** A snapshot exists only on the replica that exported it, so a transaction that imports one is taken there. */
export class SnapshotImport {
  readonly #options: SnapshotImportOptions;

  constructor(options: SnapshotImportOptions) {
    this.#options = options;
  }

  /** Throws unless the backend may be asked for it. The balancer hides the error if it can run the request elsewhere. */
  check(id: string, tx: Transaction | null): void {
    const { replica, outbox, state, reporter } = this.#options;
    if (tx && tx.snapshot !== null)
      throw new SqlError('25001', 'SET TRANSACTION SNAPSHOT must be called before any query');
    if (!tx || isWeak(tx.isolation)) {
      const levels = 'SERIALIZABLE or REPEATABLE READ';
      throw new SqlError('0A000', `a snapshot-importing transaction must have isolation level ${levels}`);
    }
    const exporter = partsOf(id)[1] ?? state.pinned;
    if (exporter === replica.name) return;
    if (!replica.view.replicas.some(({ name }) => name === exporter)) {
      throw new SqlError('22023', `invalid snapshot identifier: "${id}"`, {
        hint: 'Call pg_export_snapshot in a statement, not inside a function, or pin both connections to one replica.',
      });
    }
    if (exporter !== null && state.pinned === null && reporter.mobility !== 'bound') {
      outbox.event({ kind: 'needs', replica: exporter });
      outbox.event({ kind: 'lost' });
    }
    throw new SqlError(
      '55000',
      `cannot take this connection to replica "${exporter}", which has the snapshot`,
      {
        hint: `If that replica is serving, connect with onecopy.replica = ${exporter}.`,
      },
    );
  }

  /** Until its version is known, no change may be forgotten, though the exporter should end. */
  prepare(tx: Transaction): void {
    tx.on({ kind: 'snapshot', snapshot: 0 });
  }

  async done(tx: Transaction): Promise<void> {
    const { backend, outbox } = this.#options;
    await backend.run(SNAPSHOT_VERSION, [], ([version]) => {
      if (version) tx.on({ kind: 'snapshot', snapshot: Number(version.readBigInt64BE()) });
    });
    // It can run nowhere else, and a replay would have the same snapshot and lose again.
    outbox.barrier();
  }
}
