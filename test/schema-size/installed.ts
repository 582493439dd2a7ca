import { loadParser } from '../../replica-agent/analysis/analyzer.js';
import type { Catalog } from '../../replica-agent/catalog/catalog.js';
import { type Reloaded, reloadCatalog } from '../../replica-agent/catalog/reload.js';
import { install } from '../../replica-agent/install/install.js';
import { type Owned, readOwned } from '../../replica-agent/sequences/owned.js';
import { SCHEMA, type Writeset } from '../../shared/writeset.js';
import type { Connection } from '../support/connection.js';
import { type Postgres, startPostgres } from '../support/postgres.js';

export type Change = Pick<Writeset, 'steps' | 'altered'>;
export type Known = Reloaded & { readonly owned: ReadonlyMap<string, Owned> };

const ORIGIN = { role: 'postgres', settings: { standard_conforming_strings: 'on' } };

/** A server with our schema and no agent. `writer` runs DDL as an applier would, and `reader` reads the catalog. */
export class Installed {
  private constructor(
    readonly server: Postgres,
    readonly writer: Connection,
    readonly reader: Connection,
  ) {}

  static async start(): Promise<Installed> {
    await loadParser();
    const server = await startPostgres({ autovacuum: 'off' });
    const [writer, reader] = [await server.connect(), await server.connect()];
    await install(reader, { clusterId: 'test', name: 'r1', applied: 0 }, null);
    await writer.run("SELECT setval('pg_onecopy.pass', -1)");
    await reader.run('SET search_path = pg_catalog, pg_temp');
    return new Installed(server, writer, reader);
  }

  /** Commits the commands together, and says what the log would. Null if one fails. `beforeCommit` may look at their work. */
  async change(
    before: Catalog,
    commands: readonly string[],
    beforeCommit = async (_: Change) => {},
  ): Promise<Change | null> {
    const { writer } = this;
    const ran = await writer.run('BEGIN', ...commands).catch((error: unknown) => {
      // Only errors of our own code have a context.
      if (/pg_onecopy/.test((error as { where?: string }).where ?? '')) throw error;
      return null;
    });
    if (!ran) return writer.run('ROLLBACK').then(() => null);
    const locked = await writer.run<{ oid: number; name: string | null }>(
      'SELECT oid, name FROM unnest(pg_onecopy.altered_relations()) oid LEFT JOIN pg_onecopy.replicated() USING (oid)',
    );
    const names = locked.flatMap(({ oid, name }) => [before.byOid(oid)?.name ?? [], name ?? []].flat());
    const steps = commands.map((sql) => ({ kind: 'ddl', sql, origin: ORIGIN }) as const);
    const change = { steps, altered: [SCHEMA, ...names] };
    await beforeCommit(change);
    await writer.run("UPDATE pg_onecopy.sequence_states SET owner = 'r1' WHERE owner IS NULL", 'COMMIT');
    return change;
  }

  /** Without a change it reads everything. */
  async read(known?: Known, change?: Change): Promise<Known> {
    await this.reader.run('BEGIN ISOLATION LEVEL REPEATABLE READ');
    return this.readInside(known, change).finally(() => this.reader.run('ROLLBACK'));
  }

  async readInside(known?: Known, change?: Change): Promise<Known> {
    const reloaded = await reloadCatalog(this.reader, known?.catalog ?? null, change);
    return {
      ...reloaded,
      owned: await readOwned(this.reader, () => known?.owned ?? new Map(), reloaded.changed),
    };
  }
}
