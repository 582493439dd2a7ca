import { Analyzer, loadParser } from '../../replica-agent/analysis/analyzer.js';
import {
  CONTEXT_SETTINGS,
  type Context,
  type Plan,
  type QueryPlan,
  type Reads,
  type Statement,
} from '../../replica-agent/analysis/plan.js';
import type { Catalog } from '../../replica-agent/catalog/catalog.js';
import { loadCatalog } from '../../replica-agent/catalog/load.js';
import type { Relation } from '../../replica-agent/catalog/model.js';
import type { Predicate, Read } from '../../shared/readset.js';
import type { Connection } from '../support/connection.js';
import { type Postgres, startPostgres } from '../support/postgres.js';

/** A Buffer goes in binary format. */
export type Parameter = string | Buffer | null;
export type Rows = (string | null)[][];

export interface Outcome {
  readonly rows: Rows;
  readonly count: number;
  readonly reads: Reads;
}

const AS_TEXT = { getTypeParser: () => (text: string) => text };

/** One plain server, with an analyzer that follows its catalog and one session's context. */
export class Bench {
  readonly server: Postgres;
  readonly session: Connection;
  readonly #admin: Connection;
  catalog!: Catalog;
  context!: Context;
  #analyzer!: Analyzer;
  #statements = 0;

  private constructor(server: Postgres, session: Connection, admin: Connection) {
    this.server = server;
    this.session = session;
    this.#admin = admin;
  }

  static async start(...schema: string[]): Promise<Bench> {
    await loadParser();
    const server = await startPostgres({ TimeZone: 'UTC' });
    const admin = await server.connect();
    await admin.run('SET search_path = pg_catalog, pg_temp');
    const bench = new Bench(server, await server.connect(), admin);
    await bench.define(...schema);
    return bench;
  }

  stop(): Promise<void> {
    return this.server.stop();
  }

  /** Runs DDL, and loads the catalog anew. */
  async define(...statements: string[]): Promise<void> {
    await this.session.run(...statements);
    await this.#admin.run('BEGIN ISOLATION LEVEL REPEATABLE READ');
    this.catalog = await loadCatalog(this.#admin);
    await this.#admin.run('COMMIT');
    this.#analyzer = new Analyzer(this.catalog);
    await this.configure();
  }

  /** Runs statements that change the session, and reads its context anew. */
  async configure(...statements: string[]): Promise<void> {
    await this.session.run(...statements);
    this.context = await this.session.value<Context>(
      `SELECT json_build_object('role', current_user, 'ownSchema', false,
        'searchPath', ARRAY(SELECT s FROM unnest(current_schemas(true)) s WHERE s NOT LIKE 'pg\\_temp%'),
        'tempNames', ARRAY(SELECT relname FROM pg_class WHERE relnamespace = pg_my_temp_schema()),
        'settings', (SELECT json_object_agg(n, current_setting(n)) FROM unnest($1::text[]) n))`,
      [CONTEXT_SETTINGS],
    );
  }

  relation(name: string): Relation {
    const relation = this.catalog.byName(name.includes('.') ? name : `public.${name}`);
    if (!relation) throw new Error(`no relation ${name}`);
    return relation;
  }

  analyze(sql: string, changes: Partial<Context> = {}): Statement[] | null {
    const settings = { ...this.context.settings, ...changes.settings };
    return this.#analyzer.forContext({ ...this.context, ...changes, settings }).analyze(sql);
  }

  statement(sql: string, changes: Partial<Context> = {}): Statement {
    const [statement, another] = this.analyze(sql, changes) ?? [];
    if (!statement || another) throw new Error(`not one statement: ${sql}`);
    return statement;
  }

  plan(sql: string, changes: Partial<Context> = {}): Plan {
    return this.statement(sql, changes).plan;
  }

  query(sql: string, changes: Partial<Context> = {}): QueryPlan {
    const plan = this.plan(sql, changes);
    if (plan.kind !== 'query') throw new Error(`${plan.kind}, not a query: ${sql}`);
    return plan;
  }

  /** Runs a statement and undoes it. The session must be inside a block. */
  async attempt(sql: string, values: readonly Parameter[] = [], name?: string) {
    await this.session.run('SAVEPOINT attempt');
    try {
      const result = await this.session.query({
        text: sql,
        values: [...values],
        rowMode: 'array',
        types: AS_TEXT,
        name,
      });
      return { rows: result.rows as Rows, count: result.rowCount ?? 0 };
    } finally {
      await this.session.run('ROLLBACK TO attempt; RELEASE attempt');
    }
  }

  /** As `attempt`, with the readset that the plan makes of the real parameter types and result. */
  async execute(sql: string, values: readonly Parameter[] = []): Promise<Outcome> {
    this.#statements += 1;
    const name = values.length > 0 ? `s${this.#statements}` : undefined;
    const { rows, count } = await this.attempt(sql, values, name);
    const types = name ? await this.#parameterTypes(name) : [];
    const bytes = (value: Parameter) => (value === null ? null : Buffer.from(value));
    const plan = this.query(sql);
    const reads = plan.reads({
      statement: this.statement(sql),
      parameters: {
        types,
        formats: values.map((value) => Number(value instanceof Buffer)),
        values: values.map(bytes),
      },
      result: plan.bounded ? { rows: rows.length, last: rows.at(-1)?.map(bytes) ?? null, formats: [] } : null,
    });
    return { rows, count, reads };
  }

  /** The readset as lines of `table [columns] predicate`, with `join` before the members of one. */
  async reads(sql: string, ...values: Parameter[]): Promise<string[]> {
    await this.session.run('BEGIN');
    try {
      return this.lines((await this.execute(sql, values)).reads);
    } finally {
      await this.session.run('ROLLBACK');
    }
  }

  lines({ reads, joins, guards }: Reads): string[] {
    return [
      ...reads.map((read) => this.#print(read)),
      ...joins.flatMap((join) => join.reads.map((read) => `join ${this.#print(read)}`)),
      ...guards.map((read) => `guard ${this.#print(read)}`),
    ];
  }

  async #parameterTypes(name: string): Promise<number[]> {
    const types = await this.session.value<number[]>(
      'SELECT parameter_types::oid[] FROM pg_prepared_statements WHERE name = $1',
      [name],
    );
    await this.session.run(`DEALLOCATE ${name}`);
    return types;
  }

  #print({ table, where, columns }: Read): string {
    const names = this.relation(table).columns.map((column) => column.name);
    const list = columns === 'all' ? '*' : columns.map((at) => names[at]).join(' ');
    return `${table.replace('public.', '')} [${list}] ${printPredicate(where, names, false)}`;
  }
}

function printPredicate(predicate: Predicate, names: readonly string[], nested: boolean): string {
  switch (predicate.kind) {
    case 'compare':
      return `${names[predicate.column]} ${predicate.op} ${predicate.value}`;
    case 'in':
      return `${names[predicate.column]} ${predicate.negated ? 'not in' : 'in'} (${predicate.values.join(', ')})`;
    case 'derived': {
      const { by, column, values } = predicate;
      const path = by.kind === 'field' ? by.path : [];
      return `${by.kind}(${[names[column], ...path].join(', ')}) in (${values.join(', ')})`;
    }
    case 'null':
      return `${names[predicate.column]} is ${predicate.negated ? 'not null' : 'null'}`;
    case 'and':
    case 'or': {
      const text = predicate.terms
        .map((term) => printPredicate(term, names, true))
        .join(` ${predicate.kind} `);
      return nested ? `(${text})` : text;
    }
    default:
      return predicate.kind;
  }
}
