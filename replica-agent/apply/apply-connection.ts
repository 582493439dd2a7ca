import { IMAGE_SETTINGS } from '../../shared/image.js';
import { encodeQuery } from '../../shared/wire/frontend.js';
import { adminOptions, LATE_SETTINGS } from '../backend/admin.js';
import { type Argument, type Call, Caller, call, type RowHandler } from '../backend/caller.js';
import { type BackendLost, Connection, IGNORE } from '../backend/connection.js';
import { logIn } from '../backend/login.js';
import type { ServerAddress } from '../options.js';

/** Rows are always found by key, and a plan made while a table was small must stay good as it grows. */
export const BY_KEY = {
  enable_seqscan: 'off',
  enable_hashjoin: 'off',
  enable_mergejoin: 'off',
  enable_bitmapscan: 'off',
};

const SETTINGS = {
  ...BY_KEY,
  // An extension's script may go back to the path that its session began with, and expects that of a client.
  search_path: null,
  plan_cache_mode: 'force_generic_plan',
  session_replication_role: 'replica',
  // The origin has checked them, perhaps against temporary tables of its own.
  check_function_bodies: 'off',
  // The certifier's log is the durable copy.
  synchronous_commit: 'off',
};

const OWN_PATH = `SET search_path = ${IMAGE_SETTINGS.search_path}`;
/** Users' code is run from the temporary schema. If a trial made that, its rollback would void every cached plan. */
const MAKE_TEMPORARY_SCHEMA = 'SET LOCAL search_path = pg_temp; SELECT pg_catalog.current_schema()';
const TAKE_PASS = "SELECT pg_catalog.setval('pg_onecopy.pass', -1)";
const SET_UP = encodeQuery(`${OWN_PATH}; ${TAKE_PASS}; ${LATE_SETTINGS}; ${MAKE_TEMPORARY_SCHEMA}`);
const BEGIN = call('BEGIN');
const COMMIT = call('COMMIT');
const ROLLBACK = encodeQuery('ROLLBACK');
const DEALLOCATE = call('DEALLOCATE ALL');
const RESET = call('RESET ALL');
const RESTORE_SETTINGS = [call(OWN_PATH), call(LATE_SETTINGS), call(TAKE_PASS)];

/** A backend in which the agent writes what others have committed, one transaction at a time. */
export class ApplyConnection {
  readonly #connection: Connection;
  readonly #caller: Caller;
  #inBlock = false;

  private constructor(connection: Connection) {
    this.#connection = connection;
    this.#caller = new Caller(connection);
  }

  static async open(
    server: ServerAddress,
    purpose: string,
    lost: (cause: BackendLost) => void,
  ): Promise<ApplyConnection> {
    const parameters = {
      user: server.user,
      application_name: `onecopy ${purpose}`,
      options: adminOptions(SETTINGS),
    };
    const connection = new Connection(await logIn(server, parameters, server), {
      unprompted: IGNORE,
      caughtUp: () => {},
      lost,
    });
    await connection.query(SET_UP, IGNORE);
    return new ApplyConnection(connection);
  }

  get pid(): number {
    return this.#connection.pid;
  }

  queue(statement: Call, values: readonly Argument[] = [], onRow?: RowHandler): void {
    this.#caller.queue(statement, values, onRow);
  }

  /** Users' code may leave settings and prepared statements behind, which we must not use, and may discard our pass. */
  queueUsersCode(statement: Call, values: readonly Argument[], onRow?: RowHandler): void {
    this.#caller.queue(statement, values, onRow);
    this.#caller.queue(RESET);
    for (const restore of RESTORE_SETTINGS) this.#caller.queue(restore);
    this.forgetStatements();
  }

  /** Runs it with what is queued, and leaves the transaction open. Resolves with its tag. */
  async copy(statement: Call, data: string): Promise<string> {
    let tag = '';
    this.#needBlock();
    this.#caller.queueCopy(statement, data, (given) => {
      tag = given;
    });
    await this.#connection.sync();
    return tag;
  }

  forgetStatements(): void {
    this.#caller.queue(DEALLOCATE);
    this.#caller.distrust();
  }

  /** Runs what is queued, and leaves the transaction open. */
  send(): Promise<void> {
    this.#needBlock();
    return this.#connection.sync();
  }

  value(statement: Call, values: readonly Argument[]): Promise<Buffer | null> {
    this.#needBlock();
    return this.#caller.value(statement, values);
  }

  /** `committing` is called just before the changes can become visible. */
  async commit(committing: () => void): Promise<void> {
    if (this.#inBlock) {
      await this.#connection.sync();
      this.#caller.queue(COMMIT);
    }
    this.#inBlock = false;
    committing();
    await this.#connection.sync();
  }

  async rollBack(): Promise<void> {
    this.#inBlock = false;
    // An error has skipped whatever followed it, as the end of users' code.
    this.#caller.distrust();
    if (this.#connection.status !== 'I') await this.#connection.query(ROLLBACK, IGNORE);
    this.#caller.queue(call(TAKE_PASS));
    await this.#connection.sync();
  }

  close(): void {
    this.#connection.close();
  }

  /** Most batches are one exchange, which is a transaction by itself. Any other needs a block. */
  #needBlock(): void {
    if (!this.#inBlock) this.#caller.queue(BEGIN);
    this.#inBlock = true;
  }
}
