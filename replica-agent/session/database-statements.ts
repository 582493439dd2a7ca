import { SqlError } from '../../shared/errors.js';
import { encodeCommandComplete, encodeNotice } from '../../shared/wire/backend.js';
import type { Frame } from '../../shared/wire/frames.js';
import type { DatabaseCommand } from '../analysis/statements/database-plans.js';
import type { ClientBackend } from '../backend/client-backend.js';
import type { Uses } from '../services.js';
import type { BackendState } from './backend-state.js';
import type { TransactionControl } from './control.js';
import type { Outbox } from './outbox.js';
import type { Unit } from './units.js';

const TAGS = {
  create: 'CREATE DATABASE',
  drop: 'DROP DATABASE',
  rename: 'ALTER DATABASE',
  admit: 'ALTER DATABASE',
};

export interface DatabaseStatementsOptions {
  readonly replica: Uses<'database' | 'databases'>;
  readonly backend: Pick<ClientBackend, 'interruptible'>;
  readonly outbox: Pick<Outbox, 'push' | 'committing' | 'barrier' | 'saw'>;
  readonly state: BackendState;
  readonly control: Pick<TransactionControl, 'tx'>;
}

/** Runs a command about a whole database, which never reaches the client's backend. Returns its CommandComplete. */
export async function runDatabaseCommand(
  { replica, backend, outbox, state, control }: DatabaseStatementsOptions,
  command: DatabaseCommand,
  unit: Unit,
): Promise<Frame> {
  const tag = TAGS[command.action];
  if (control.tx || (unit.simple && !(unit.first && unit.last))) {
    // One server would take this ALTER DATABASE in a block.
    const code = tag === 'ALTER DATABASE' ? '0A000' : '25001';
    throw new SqlError(code, `${tag} cannot run inside a transaction block`);
  }
  if (state.stale) await state.read();
  if (state.readOnlyByDefault)
    throw new SqlError('25006', `cannot execute ${tag} in a read-only transaction`);
  const done = encodeCommandComplete(tag);
  const version = await replica.databases
    .run(command, {
      role: state.session.role,
      database: replica.database,
      interruptible: (wait) => backend.interruptible(wait),
      committing: (id) => outbox.committing({ id, completion: unit.last ? [done] : null }),
    })
    .catch((error: unknown) => {
      if (error instanceof SqlError && error.code === '08007') outbox.barrier();
      throw error;
    });
  if (version === null && command.action === 'drop')
    outbox.push(encodeNotice(`database "${command.name}" does not exist, skipping`));
  outbox.saw(version ?? 0);
  outbox.barrier();
  return done;
}
