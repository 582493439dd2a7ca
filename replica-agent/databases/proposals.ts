import { randomBytes } from 'node:crypto';
import type pg from 'pg';
import {
  type DatabaseId,
  type DatabaseStep,
  FIRST,
  MAX_DATABASES,
  STAND_INS,
} from '../../shared/databases.js';
import { SqlError } from '../../shared/errors.js';
import type { Version } from '../../shared/writeset.js';
import type { DatabaseCommand } from '../analysis/statements/database-plans.js';
import { localeOptions } from '../copy/globals.js';
import { inspectServer } from '../install/inspect.js';
import type { Database } from './database.js';
import { requireUnused } from './in-use.js';
import type { Issuer } from './issuer.js';
import { type Creation, type Staging, stagedName } from './staging.js';

const RESERVED = /^onecopy_(new_|dropped_|set_aside|unfinished_copy)/;
const LOCALE_OPTION = /locale|^lc_|^icu_/;
const TEMPLATE1 = STAND_INS.get('template1');

const RIGHTS = `SELECT rolsuper AS superuser, rolsuper OR rolcreatedb AS creates, pg_has_role(rolname, datdba, 'USAGE') AS owns,
    datistemplate AS template, EXISTS (SELECT FROM pg_database WHERE datname = $3) AS taken
  FROM pg_authid LEFT JOIN pg_database ON datname = $2 WHERE rolname = $1`;
/** What `hasData` passes over: changes that put nothing in a schema. */
const CUSTOMIZED = `SELECT WHERE NOT EXISTS (SELECT FROM pg_namespace WHERE nspname = 'public' AND nspowner = 'pg_database_owner'::regrole)
    OR EXISTS (SELECT FROM pg_namespace n JOIN pg_init_privs ON (classoid, objoid) = (n.tableoid, n.oid)
      WHERE NOT (nspacl @> initprivs AND nspacl <@ initprivs))
    OR EXISTS (SELECT FROM pg_default_acl) OR EXISTS (SELECT FROM pg_extension WHERE extname <> 'plpgsql')
    OR EXISTS (SELECT FROM pg_cast WHERE oid >= 16384) OR EXISTS (SELECT FROM pg_foreign_data_wrapper)`;
const ROW = `SELECT to_jsonb(d) || jsonb_build_object('owner', pg_get_userbyid(datdba), 'encoding', pg_encoding_to_char(encoding)) AS row
  FROM pg_database d WHERE datname = $1`;

interface Rights {
  readonly superuser: boolean;
  readonly creates: boolean;
  /** These two are null if the server has no such database. */
  readonly owns: boolean | null;
  readonly template: boolean | null;
  readonly taken: boolean;
}

type Proposer = Pick<Issuer, 'role' | 'database'>;

export interface ProposalsOptions {
  databases(): readonly Database[];
  readonly staging: Pick<Staging, 'stage'>;
  query<Row extends pg.QueryResultRow>(sql: string, values: unknown[]): Promise<pg.QueryResult<Row>>;
}

export function newDatabaseId(): DatabaseId {
  return `d${randomBytes(6).toString('hex')}`;
}

/** Judges a command as PostgreSQL would, and turns it into a step for the log. */
export class Proposals {
  readonly #options: ProposalsOptions;

  constructor(options: ProposalsOptions) {
    this.#options = options;
  }

  /** Null if there is nothing to do. A new database is made here under `newId`, as of `snapshot`. */
  async stepFor(
    command: DatabaseCommand,
    by: Proposer,
    newId: DatabaseId,
    snapshot: Version,
  ): Promise<DatabaseStep | null> {
    const { name } = command;
    const wanted = command.action === 'rename' ? command.to : name;
    const [rights] = (await this.#options.query<Rights>(RIGHTS, [by.role, name, wanted])).rows;
    if (!rights) throw new SqlError('42704', `role "${by.role}" does not exist`);
    if (command.action === 'create') {
      if (!rights.creates) throw new SqlError('42501', 'permission denied to create database');
      const { template } = command;
      if (template !== null && !/^template[01]$/.test(template) && !this.#named(template))
        throw noTemplate(template);
      requireFree(name, rights);
      return this.#create(command, by, newId, snapshot);
    }
    const database = this.#named(name);
    if (!database && rights.owns === null && command.action === 'drop' && command.ifExists) return null;
    if (!database && rights.owns === null) throw new SqlError('3D000', `database "${name}" does not exist`);
    if (!rights.owns) throw new SqlError('42501', `must be owner of database ${name}`);
    if (command.action === 'drop' && rights.template)
      throw new SqlError('42809', 'cannot drop a template database');
    if (!database) throw unsupported(`database "${name}" is not the cluster's`, 'Change it on each server.');
    const current = database.id === by.database;
    const step = { kind: 'database', id: database.id, name: wanted } as const;
    if (command.action === 'admit') {
      const { allowsConnections } = command;
      if (current && !allowsConnections)
        throw new SqlError('22023', 'cannot disallow connections for current database');
      if (allowsConnections === database.marked.allowsConnections) return null;
      requireNotFirst(database, 'close');
      return { ...step, action: 'admit', allowsConnections };
    }
    if (command.action === 'drop') {
      if (current) throw new SqlError('55006', 'cannot drop the currently open database');
      requireNotFirst(database, 'drop');
      return { ...step, action: 'drop', forcedBy: command.force ? by.role : null };
    }
    if (!rights.creates) throw new SqlError('42501', 'permission denied to rename database');
    requireFree(wanted, rights);
    if (current) throw new SqlError('0A000', 'current database cannot be renamed');
    requireNotFirst(database, 'rename');
    return { ...step, action: 'rename', from: name };
  }

  async #create(
    {
      name,
      owner,
      template: given,
      options: asked,
      allowsConnections,
    }: Extract<DatabaseCommand, { action: 'create' }>,
    by: Proposer,
    id: DatabaseId,
    copiedAt: Version,
  ): Promise<Creation> {
    const { staging, databases } = this.#options;
    if (databases().length >= MAX_DATABASES)
      throw new SqlError('54000', `a cluster has at most ${MAX_DATABASES} databases`);
    const source = await this.#template(given ?? 'template1', by);
    requireUnused(source, 'source database');
    const template = source && { id: source.id, copiedAt };
    // The servers' own templates may differ, so it is the first database that gives the defaults.
    const { encoding = 'UTF8', ...locale } = source
      ? {}
      : localeOptions(await this.#row(databases()[0]?.marked.name ?? ''));
    const ownLocale = Object.keys(asked).some((option) => LOCALE_OPTION.test(option));
    const options = { ...(!source && { encoding }), ...(!ownLocale && locale), ...asked };
    const step = { kind: 'database', action: 'create', id, name, template, allowsConnections } as const;
    await staging.stage({ ...step, owner, options }, by.role);
    const made = await this.#row(stagedName(id));
    const properties = {
      connection_limit: String(made.datconnlimit),
      is_template: String(made.datistemplate),
    };
    return { ...step, owner: made.owner ?? '', options: { ...localeOptions(made), ...properties } };
  }

  /** Null for an empty one. */
  async #template(name: string, by: Proposer): Promise<Database | null> {
    if (name === 'template0') return null;
    const database = this.#named(name === 'template1' ? TEMPLATE1 : name);
    if (!database && name === 'template1') return null;
    if (!database) throw noTemplate(name);
    if (name === 'template1' && (await database.use(({ chores }) => chores.use(isPristine)))) return null;
    requireNotFirst(database, 'copy');
    if (database.id !== by.database) return database;
    throw new SqlError('55006', `source database "${name}" is being accessed by this connection`, {
      hint: 'Run the command in another database.',
    });
  }

  #named(name: string | undefined): Database | undefined {
    return this.#options.databases().find(({ marked }) => marked.name === name);
  }

  async #row(name: string): Promise<Record<string, string | null>> {
    const { rows } = await this.#options.query<{ row: Record<string, string | null> }>(ROW, [name]);
    return rows[0]?.row ?? {};
  }
}

async function isPristine(client: pg.ClientBase): Promise<boolean> {
  return !(await inspectServer(client)).hasData && (await client.query(CUSTOMIZED)).rowCount === 0;
}

function noTemplate(name: string): SqlError {
  return new SqlError('3D000', `template database "${name}" does not exist`);
}

function requireFree(name: string, { taken, superuser }: Rights): void {
  if (taken) throw new SqlError('42P04', `database "${name}" already exists`);
  // The owner of a stand-in decides what is in other roles' new databases.
  const standsIn = !superuser && [...STAND_INS.values()].includes(name);
  if (standsIn || RESERVED.test(name)) throw new SqlError('42939', `database name "${name}" is reserved`);
}

function requireNotFirst({ id, marked }: Database, verb: string): void {
  if (id !== FIRST) return;
  const hint = 'The agents work from it. Keep such data in a database that CREATE DATABASE has made.';
  throw unsupported(`cannot ${verb} "${marked.name}", the cluster's first database`, hint);
}

function unsupported(message: string, hint: string): SqlError {
  return new SqlError('0A000', message, { hint });
}
