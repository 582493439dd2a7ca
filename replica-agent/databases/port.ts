import { type DatabaseId, FIRST, scoped, scopeOf, unscoped } from '../../shared/databases.js';
import { OperatorError } from '../../shared/errors.js';
import type { PeerMessage, ReplicaPort } from '../../shared/links/certifier-link.js';
import type { Testimony, Trial } from '../../shared/witness.js';
import { dropsRole, type Version } from '../../shared/writeset.js';
import type { Replica } from '../replica.js';
import type { Databases } from './databases.js';
import { unscopedSteps } from './scope.js';

const CATCH_UP_MS = 5000;
const UNABLE: Testimony = { kind: 'unable' };
/** The snapshot of a database that this replica does not have. */
const ABSENT = 'absent';

type Questions = Pick<
  ReplicaPort,
  'receive' | 'witness' | 'openSnapshot' | 'digest' | 'readTable' | 'describe'
>;

/** Puts each of the certifier's questions to the database that it is about. */
export class DatabasePort implements Questions {
  readonly #databases: Databases;

  constructor(databases: Databases) {
    this.#databases = databases;
  }

  async receive(message: PeerMessage): Promise<void> {
    const { dispatcher, staging, clients } = this.#databases;
    if (message.kind === 'unstage') return staging.discard(message.id);
    if (message.kind === 'ask-clients' || message.kind === 'tell-clients') return clients.hear(message);
    const database = dispatcher.find(message.database);
    // All else is of use only to a database's connections.
    if (database?.replica || message.kind === 'sequences')
      await database?.use((replica) => replica.hear(message));
  }

  async witness(trial: Trial): Promise<Testimony> {
    const { dispatcher, commands, staging } = this.#databases;
    const [step] = trial.steps;
    const everywhere = step?.kind === 'database' || trial.steps.some(dropsRole);
    const waits = everywhere || !dispatcher.find(trial.database);
    if (waits && !(await dispatcher.reached(trial.after, CATCH_UP_MS))) return UNABLE;
    if (everywhere) await staging.swept();
    if (step?.kind === 'database') return commands.try(step);
    const steps = trial.database ? unscopedSteps(trial.steps) : trial.steps;
    return (
      (await dispatcher.find(trial.database)?.use((replica) => replica.witness({ ...trial, steps }))) ??
      UNABLE
    );
  }

  async openSnapshot(version: Version, id: DatabaseId = FIRST): Promise<string | null> {
    const { dispatcher } = this.#databases;
    if (!dispatcher.find(id) && !(await dispatcher.reached(version, CATCH_UP_MS))) return null;
    const database = dispatcher.find(id);
    if (!database) return dispatcher.lastBarrier > version ? null : ABSENT;
    return database.use(async ({ inspector }) => {
      const snapshot = await inspector.openSnapshot(version);
      if (snapshot === null) return null;
      // Roles are in every database's snapshot, whichever of them changed them.
      if (dispatcher.lastBarrier <= version) return scoped(id, snapshot);
      inspector.closeSnapshot(snapshot);
      return null;
    });
  }

  async digest(snapshot: string): Promise<Record<string, string>> {
    if (snapshot === ABSENT) return {};
    const digests = await this.#inScopeOf(snapshot, ({ inspector }) => inspector.digest(unscoped(snapshot)));
    const own = Object.entries(digests).filter(([object]) => !object.startsWith('role '));
    return scopeOf(snapshot) === FIRST ? digests : Object.fromEntries(own);
  }

  readTable(table: string, maxBytes: number): ReturnType<ReplicaPort['readTable']> {
    return this.#inScopeOf(table, ({ inspector }) => inspector.readTable(unscoped(table), maxBytes));
  }

  async describe(table: string): ReturnType<ReplicaPort['describe']> {
    const found = await this.#inScopeOf(table, ({ inspector }) => inspector.describe(unscoped(table)));
    return found && { ...found, table: scoped(scopeOf(table), found.table) };
  }

  async #inScopeOf<Result>(name: string, work: (replica: Replica) => Promise<Result>): Promise<Result> {
    const database = this.#databases.dispatcher.find(scopeOf(name));
    if (!database) throw new OperatorError('the database has been dropped');
    return database.use(work);
  }
}
