import { setImmediate as nextTurn } from 'node:timers/promises';
import { invariant } from '../../shared/errors.js';
import type { Image } from '../../shared/image.js';
import { encodeQuery } from '../../shared/wire/frontend.js';
import type { Origin, Step, TableName, Version } from '../../shared/writeset.js';
import { REWRITTEN_MARK } from '../analysis/plan.js';
import { adminOptions, LATE_SETTINGS } from '../backend/admin.js';
import { Caller, call } from '../backend/caller.js';
import { type BackendLost, Connection, IGNORE } from '../backend/connection.js';
import { logIn } from '../backend/login.js';
import type { ServerAddress } from '../options.js';
import { arrayLiteral } from '../writeset/fields.js';
import { dueForTurn } from '../writeset/net.js';
import { mergeSteps, netRows, type TableRun } from './merge.js';
import { type RowStatement, type Target, targetOf } from './target.js';

/** One statement takes this many rows or bytes at most, so that memory stays flat. */
const CHUNK_ROWS = 10_000;
const CHUNK_BYTES = 8 * 2 ** 20;

/** Rows are always found by key, and a plan made while a table was small must stay good as it grows. */
const BY_KEY = {
  enable_seqscan: 'off',
  enable_hashjoin: 'off',
  enable_mergejoin: 'off',
  enable_bitmapscan: 'off',
};
const REPLAY_SETTINGS = {
  ...Object.fromEntries(Object.keys(BY_KEY).map((name) => [name, 'on'])),
  // The origin has checked them, perhaps against temporary tables of its own.
  check_function_bodies: 'off',
};

const SETTINGS = {
  ...BY_KEY,
  plan_cache_mode: 'force_generic_plan',
  session_replication_role: 'replica',
  // The certifier's log is the durable copy.
  synchronous_commit: 'off',
};

const SET_UP = encodeQuery(`SELECT setval('pg_onecopy.pass', -1); ${LATE_SETTINGS}`);

const BEGIN = call('BEGIN');
const COMMIT = call('COMMIT');
const ROLLBACK = encodeQuery('ROLLBACK');
const DEALLOCATE = call('DEALLOCATE ALL');
const RESET = call('RESET ALL');
const RESTORE_SETTINGS = call(LATE_SETTINGS);
const ALLOW_SCANS = call(
  "SELECT set_config('enable_hashjoin', $1, true), set_config('enable_seqscan', $1, true)",
  'scans',
);
const SET_PATH = call("SELECT set_config('search_path', $1, true)", 'path');
const RESET_PATH = call('RESET search_path');
const RECORD = call('INSERT INTO pg_onecopy.applied VALUES ($1)', 'record');
const DESCRIBE = call('SELECT pg_onecopy.describe_target($1::text::regclass)::text');
const STRIP = call('SELECT pg_onecopy.strip($1::text::regclass)', 'strip');
const RESTORE = call('SELECT pg_onecopy.restore()', 'restore');
const RUN_AS = call(`${REWRITTEN_MARK} SELECT pg_onecopy.run_as($1, $2, $3, $4)`);
const LEARN_FACTS = call('SELECT pg_onecopy.learn_facts()');
const SET_MEMBERS = call('SELECT pg_onecopy.set_members($1)');
const TAKE_VALUES = call(
  'SELECT pg_onecopy.take_values(sequence, $2, $3) FROM pg_onecopy.strides WHERE sequence = to_regclass($1)',
  'take',
);

/** Writes other replicas' commits into PostgreSQL, many in one transaction. */
export class Applier {
  readonly #connection: Connection;
  readonly #caller: Caller;
  readonly #targets = new Map<TableName, Target>();
  #targetsMade = 0;
  #inBlock = false;

  private constructor(connection: Connection) {
    this.#connection = connection;
    this.#caller = new Caller(connection);
  }

  static async open(server: ServerAddress, lost: (cause: BackendLost) => void): Promise<Applier> {
    const parameters = {
      user: server.user,
      application_name: 'onecopy applier',
      options: adminOptions(SETTINGS),
    };
    const connection = new Connection(await logIn(server, parameters, server), {
      unprompted: IGNORE,
      caughtUp: () => {},
      lost,
    });
    await connection.query(SET_UP, IGNORE);
    return new Applier(connection);
  }

  get pid(): number {
    return this.#connection.pid;
  }

  /** All or nothing. `committing` is called just before the changes can become visible. */
  async apply(steps: readonly Step[], version: Version, committing: () => void): Promise<void> {
    try {
      // First, so that we wait for any backend that may yet commit this version, and then fail.
      this.#caller.queue(RECORD, [String(version)]);
      let ranDdl = false;
      for (const step of mergeSteps(steps)) {
        if (step.kind === 'run') await this.#applyRun(step);
        else if (step.kind === 'clear') await this.#clear(step.table);
        else if (step.kind === 'members') this.#caller.queue(SET_MEMBERS, [JSON.stringify(step.names)]);
        else if (step.kind === 'sequence')
          this.#caller.queue(TAKE_VALUES, [step.name, step.last, String(step.reset)]);
        else if (step.kind === 'ddl') await this.#replay(step.sql, step.origin);
        ranDdl ||= step.kind === 'ddl';
      }
      if (ranDdl) this.#caller.queue(LEARN_FACTS);
      if (this.#inBlock) {
        await this.#connection.sync();
        this.#caller.queue(COMMIT);
      }
      committing();
      await this.#connection.sync();
    } catch (error) {
      if (this.#connection.status !== 'I') await this.#connection.query(ROLLBACK, IGNORE);
      this.forgetTables();
      throw error;
    } finally {
      this.#inBlock = false;
    }
  }

  /** The schema has changed, so what we know of tables may be wrong. */
  forgetTables(): void {
    if (this.#targets.size === 0) return;
    this.#targets.clear();
    this.#forgetStatements();
  }

  close(): void {
    this.#connection.close();
  }

  #forgetStatements(): void {
    this.#caller.queue(DEALLOCATE);
    this.#caller.distrust();
  }

  /** Most batches are one exchange, which is a transaction by itself. Any other needs a block. */
  #needBlock(): void {
    if (!this.#inBlock) this.#caller.queue(BEGIN);
    this.#inBlock = true;
  }

  async #describe(table: TableName): Promise<Target> {
    this.#needBlock();
    const description = await this.#caller.value(DESCRIBE, [table]);
    invariant(description, 'describe_target returns a value');
    const target = targetOf(table, JSON.parse(description.toString()), this.#targetsMade++);
    this.#targets.set(table, target);
    return target;
  }

  async #applyRun(run: TableRun): Promise<void> {
    const { table } = run;
    const target = this.#targets.get(table) ?? (await this.#describe(table));
    const { deleted, updated, inserted } = await netRows(run, target.pairKey);
    if (target.bare) this.#caller.queue(STRIP, [table]);
    // Deletions go first and insertions last, so that no unique value is ever there twice.
    if (deleted.length > 0 && !target.keyed) {
      // Each statement scans the whole table, so there had better be few.
      this.#caller.queue(ALLOW_SCANS, ['on']);
      await this.#write(target, target.delete, deleted, 16);
      this.#caller.queue(ALLOW_SCANS, ['off']);
    } else if (deleted.length > 0) {
      await this.#write(target, target.delete, deleted);
    }
    if (updated.length > 0)
      await this.#write(
        target,
        target.update,
        updated.map((pair) => pair[1]),
      );
    if (inserted.length > 0) await this.#write(target, target.insert, inserted);
    if (target.bare) this.#caller.queue(RESTORE);
  }

  async #write(target: Target, statement: RowStatement, images: readonly Image[], scale = 1): Promise<void> {
    let start = 0;
    let bytes = 0;
    for (let row = 0; row < images.length; row += 1) {
      bytes += images[row]?.length ?? 0;
      if (dueForTurn(row)) await nextTurn();
      const full = row + 1 - start >= CHUNK_ROWS * scale || bytes >= CHUNK_BYTES * scale;
      if (!full && row + 1 < images.length) continue;
      const rows = arrayLiteral(images.slice(start, row + 1));
      this.#queueRows(target, statement, rows);
      if (full) {
        this.#needBlock();
        await this.#connection.sync();
      }
      start = row + 1;
      bytes = 0;
    }
  }

  #queueRows({ runAs, searchPath }: Target, statement: RowStatement, rows: string): void {
    if (runAs !== null) {
      this.#runAs(runAs, searchPath === null ? {} : { search_path: searchPath }, statement.sql, rows);
      return;
    }
    if (searchPath !== null) this.#caller.queue(SET_PATH, [searchPath]);
    this.#caller.queue(statement.call, [rows]);
    if (searchPath !== null) this.#caller.queue(RESET_PATH);
  }

  async #clear(table: TableName): Promise<void> {
    const target = this.#targets.get(table) ?? (await this.#describe(table));
    // Stripped of its triggers, a table can be truncated whatever refers to it.
    this.#caller.queue(STRIP, [table]);
    this.#caller.queue(call(target.materialized ? `DELETE FROM ${table}` : `TRUNCATE ONLY ${table}`));
    this.#caller.queue(RESTORE);
  }

  async #replay(sql: string, origin: Origin | null): Promise<void> {
    this.#needBlock();
    this.forgetTables();
    if (origin) this.#runAs(origin.role, { ...REPLAY_SETTINGS, ...origin.settings }, sql, null);
    else this.#caller.queue(call(sql));
    await this.#connection.sync();
  }

  /** The role's code may leave settings and prepared statements behind, and we must use neither. */
  #runAs(role: string, settings: Origin['settings'], sql: string, argument: string | null): void {
    this.#caller.queue(RUN_AS, [role, JSON.stringify(settings), sql, argument]);
    this.#caller.queue(RESET);
    this.#caller.queue(RESTORE_SETTINGS);
    this.#forgetStatements();
  }
}
