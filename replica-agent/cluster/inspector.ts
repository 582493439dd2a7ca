import type pg from 'pg';
import { OperatorError } from '../../shared/errors.js';
import type { TableCopy, TableDescription } from '../../shared/links/certifier-link.js';
import { sizeText } from '../../shared/size.js';
import type { TableName, Version } from '../../shared/writeset.js';
import { connectAdmin, disconnect } from '../backend/admin.js';
import type { SideConnection } from '../backend/side-connection.js';
import type { ServerAddress } from '../options.js';
import type { Uses } from '../services.js';
import { digestSnapshot } from '../snapshot/digest.js';

/** A snapshot that nobody has asked to digest by then is closed. */
const SNAPSHOT_IDLE_MS = 120_000;
const FETCH_ROWS = 5000;
/** Not READ ONLY, since `pg_onecopy.scan` may make a temporary function. */
const BEGIN = 'BEGIN ISOLATION LEVEL REPEATABLE READ';

interface Replica extends Uses<'catalog' | 'sequencer' | 'nextId'> {
  readonly server: ServerAddress;
  readonly chores: SideConnection;
  catchUp(): Promise<void>;
}

/** Answers the certifier's questions about what this replica holds. */
export class Inspector {
  readonly #replica: Replica;
  readonly #snapshots = new Map<string, pg.Client>();

  constructor(replica: Replica) {
    this.#replica = replica;
  }

  get busy(): boolean {
    return this.#snapshots.size > 0;
  }

  async openSnapshot(version: Version): Promise<string | null> {
    const { sequencer, server } = this.#replica;
    const id = this.#replica.nextId();
    const opened = await new Promise<boolean>((resolve, reject) => {
      const connecting = connectAdmin(server, 'verify');
      connecting.then((client) => this.#snapshots.set(id, client), reject);
      setTimeout(() => {
        resolve(false);
        this.closeSnapshot(id);
      }, SNAPSHOT_IDLE_MS).unref();
      const take = (): Promise<void> =>
        connecting.then((client) => client.query(`${BEGIN}; SELECT 1`)).then(() => resolve(true), reject);
      if (!sequencer.stopAt(version, take)) connecting.then(() => resolve(false), reject);
    });
    if (!opened) this.closeSnapshot(id);
    return opened ? id : null;
  }

  async digest(snapshot: string): Promise<Record<string, string>> {
    const client = this.#snapshots.get(snapshot);
    if (!client) throw new OperatorError('the snapshot has been closed');
    this.#snapshots.delete(snapshot);
    return digestSnapshot(client).finally(() => disconnect(client));
  }

  async readTable(table: TableName, maxBytes: number): Promise<TableCopy> {
    const client = await connectAdmin(this.#replica.server, 'copy');
    try {
      if (this.#replica.catalog.byName(table)?.kind !== 'table')
        throw new OperatorError(`${table} is not a table that stores rows`);
      const { applied } = this.#replica.sequencer;
      // The lock comes before the snapshot, so that no DDL can get between the two.
      await client.query(`${BEGIN}; LOCK ONLY ${table} IN ACCESS SHARE MODE`);
      const stored = await client.query<{ at: string }>('SELECT pg_onecopy.version() AS at');
      const version = Math.max(applied, Number(stored.rows[0]?.at));
      await this.#replica.sequencer.reached(version, SNAPSHOT_IDLE_MS);
      const columns =
        this.#replica.catalog.byName(table)?.columns.map(({ name, kind }) => ({ name, kind })) ?? [];
      // Each image has at least two bytes, so a table with more rows than this is too large.
      await client.query(
        "DECLARE images CURSOR FOR SELECT pg_onecopy.scan($1, false, 'image', $2) AS image",
        [table, Math.ceil(maxBytes / 2) + 1],
      );
      const rows: string[] = [];
      for (let bytes = 0, full = true; full; ) {
        const fetched = await client.query<{ image: string }>(`FETCH ${FETCH_ROWS} FROM images`);
        for (const { image } of fetched.rows) bytes += image.length;
        if (bytes > maxBytes) throw new OperatorError(`${table} takes more than ${sizeText(maxBytes)}`);
        rows.push(...fetched.rows.map(({ image }) => image));
        full = fetched.rows.length === FETCH_ROWS;
      }
      return { version, columns, rows };
    } finally {
      disconnect(client);
    }
  }

  async describe(typed: string): Promise<TableDescription | null> {
    await this.#replica.catchUp();
    const oid = await this.#replica.chores
      .query<{ oid: number | null }>(
        `SELECT coalesce(to_regclass($1), CASE WHEN cardinality(parse_ident($1)) = 1 THEN to_regclass('public.' || $1) END)::oid AS oid`,
        [typed],
      )
      // PostgreSQL raises for text that is no name at all.
      .then(
        ({ rows }) => rows[0]?.oid ?? 0,
        () => 0,
      );
    const relation = this.#replica.catalog.byOid(oid);
    if (relation?.kind !== 'table') return null;
    return {
      table: relation.name,
      columns: relation.columns.map(({ name, kind, ordered }) => ({ name, kind, ordered })),
    };
  }

  close(): void {
    for (const id of [...this.#snapshots.keys()]) this.closeSnapshot(id);
  }

  closeSnapshot(id: string): void {
    const client = this.#snapshots.get(id);
    this.#snapshots.delete(id);
    if (client) disconnect(client);
  }
}
