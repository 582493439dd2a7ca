import pg from 'pg';

/** A node-postgres client with shorthands that let a test read as a transcript. */
export class Connection extends pg.Client {
  static async open(config: pg.ClientConfig): Promise<Connection> {
    const connection = new Connection(config);
    // A test that kills a server learns of it from its next statement.
    connection.on('error', () => {});
    await connection.connect();
    return connection;
  }

  /** Sends each text as a query of its own, and returns the rows of the last statement. */
  async run<Row extends pg.QueryResultRow = pg.QueryResultRow>(
    ...statements: readonly string[]
  ): Promise<Row[]> {
    let rows: Row[] = [];
    for (const sql of statements) rows = [await this.query<Row>(sql)].flat().at(-1)?.rows ?? [];
    return rows;
  }

  /** The first column of the first row. */
  async value<Value = unknown>(sql: string, values: unknown[] = []): Promise<Value> {
    const { rows } = await this.query({ text: sql, values, rowMode: 'array' });
    return rows[0]?.[0];
  }
}

/** Remembers connections, so that stopping a server or cluster closes what tests left open. */
export class Connections {
  readonly #open = new Set<Connection>();

  async open(config: pg.ClientConfig): Promise<Connection> {
    const connection = await Connection.open(config);
    this.#open.add(connection);
    connection.once('end', () => this.#open.delete(connection));
    return connection;
  }

  async closeAll(): Promise<void> {
    await Promise.all([...this.#open].map((connection) => connection.end()));
  }
}
