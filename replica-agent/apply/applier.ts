import type { Subjects } from '../../shared/witness.js';
import type { Step, Version } from '../../shared/writeset.js';
import { call } from '../backend/caller.js';
import type { BackendLost } from '../backend/connection.js';
import type { ServerAddress } from '../options.js';
import { Digests, TESTIFY } from '../snapshot/testimony.js';
import { ApplyConnection, BY_KEY } from './apply-connection.js';
import { mergeSteps } from './merge.js';
import { findMismatch, type Mismatch } from './mismatch.js';
import { type ReadSlice, withoutSlices } from './slices.js';
import { TableWriter } from './table-writer.js';

const REPLAY_SETTINGS = Object.fromEntries(Object.keys(BY_KEY).map((name) => [name, 'on']));

const RECORD = call('INSERT INTO pg_onecopy.applied VALUES ($1)', 'record');
const REPLAY = call('SELECT pg_onecopy.replay($1, $2, $3)');
const ADOPT = call('SELECT pg_onecopy.adopt_index($1)');
const LEARN_FACTS = call('SELECT pg_onecopy.learn_facts() WHERE pg_onecopy.role_writes() > 0');
const SET_MEMBERS = call('SELECT pg_onecopy.set_members($1)');
const CHANGE_DATABASE = call('SELECT pg_onecopy.change_database($1)');
const CHANGE_OWNER = call('SELECT pg_onecopy.change_owner($1)');
// The replica that set a sequence back has done so already, and may have drawn since.
const TAKE_VALUES = call(
  `SELECT pg_onecopy.take_values(to_regclass($1), $2, $3, $4 AND name IS DISTINCT FROM $5) FROM pg_onecopy.node`,
  'take',
);

/** Performs the steps of writesets in PostgreSQL, many in one transaction. */
export class Applier {
  readonly #connection: ApplyConnection;
  readonly #tables: TableWriter;
  readonly #readSlice: ReadSlice;

  private constructor(connection: ApplyConnection, readSlice: ReadSlice) {
    this.#readSlice = readSlice;
    this.#connection = connection;
    this.#tables = new TableWriter(connection, readSlice);
  }

  static async open(
    server: ServerAddress,
    lost: (cause: BackendLost) => void,
    readSlice: ReadSlice,
    purpose = 'applier',
  ): Promise<Applier> {
    return new Applier(await ApplyConnection.open(server, purpose, lost), readSlice);
  }

  get pid(): number {
    return this.#connection.pid;
  }

  /** All or nothing. `committing` is called just before the changes can become visible. */
  async apply(steps: readonly Step[], version: Version, committing: () => void): Promise<void> {
    try {
      // First, so that we wait for any backend that may yet commit this version, and then fail.
      this.#connection.queue(RECORD, [String(version)]);
      await this.#perform(steps);
      if (hasDdl(steps)) this.#connection.queue(LEARN_FACTS);
      await this.#connection.commit(committing);
    } catch (error) {
      await this.#undo(true);
      throw error;
    }
  }

  /** Performs the steps, returns the digests of what came of them, and rolls back. */
  async rehearse(steps: readonly Step[], subjects: Subjects): Promise<Digests> {
    const digests = new Digests();
    try {
      // No rollback would undo a draw.
      await this.#perform(steps.filter((step) => step.kind !== 'sequence'));
      if (hasDdl(steps)) this.#connection.queue(TESTIFY, digests.ask(subjects, steps), digests.add);
      await this.#connection.send();
      return digests;
    } finally {
      await this.#undo(hasDdl(steps));
    }
  }

  /** Where the rows here are not those that the steps replace. Null too if DDL among them, or their size, keeps us from looking. Changes nothing. */
  async findMismatch(steps: readonly Step[]): Promise<Mismatch | null> {
    try {
      const comparable = !steps.some(({ kind }) => kind === 'ddl' || kind === 'clear');
      const whole =
        comparable && (await withoutSlices(steps, this.#readSlice, (table) => this.#tables.targetOf(table)));
      return whole ? await findMismatch(whole, this.#tables) : null;
    } finally {
      await this.#undo(false);
    }
  }

  forgetTables(): void {
    this.#tables.forgetTables();
  }

  close(): void {
    this.#connection.close();
  }

  async #undo(schemaMayDiffer: boolean): Promise<void> {
    await this.#connection.rollBack();
    if (schemaMayDiffer) this.forgetTables();
  }

  async #perform(steps: readonly Step[]): Promise<void> {
    const connection = this.#connection;
    for (const step of mergeSteps(steps)) {
      if (step.kind === 'runs') await this.#tables.write(step.runs);
      else if (step.kind === 'clear') await this.#tables.clear(step.table);
      else if (step.kind === 'ddl') await this.#replay(step);
      else if (step.kind === 'database') connection.queue(CHANGE_DATABASE, [JSON.stringify(step)]);
      else if (step.kind === 'members') connection.queue(SET_MEMBERS, [JSON.stringify(step.names)]);
      else if (step.kind === 'owner') connection.queue(CHANGE_OWNER, [JSON.stringify(step)]);
      else if (step.kind === 'sequence') {
        const { name, last, called = true, reset, by = null } = step;
        connection.queue(TAKE_VALUES, [name, last, String(called), String(reset), by]);
      }
    }
  }

  async #replay(step: Extract<Step, { kind: 'ddl' }>): Promise<void> {
    const { sql, origin, replay = sql, before = [], after = [] } = step;
    const connection = this.#connection;
    this.forgetTables();
    if (step.prebuilt && (await connection.value(ADOPT, [JSON.stringify(step.prebuilt)]))?.[0]) return;
    for (const own of before) connection.queue(call(own));
    if (origin) {
      const settings = JSON.stringify({ ...REPLAY_SETTINGS, ...origin.settings });
      connection.queueUsersCode(REPLAY, [origin.role, settings, replay]);
    } else connection.queueUsersCode(call(sql), []);
    for (const own of after) connection.queue(call(own));
    await connection.send();
  }
}

export function hasDdl(steps: readonly Step[]): boolean {
  return steps.some((step) => step.kind === 'ddl');
}
