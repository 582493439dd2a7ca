import type { EventEmitter } from 'node:events';
import pg from 'pg';
import type { Connection } from '../support/connection.js';

export type Reply =
  | { readonly kind: 'done'; readonly results: readonly Result[] }
  | { readonly kind: 'error'; readonly code: string; readonly message: string };

interface Result {
  readonly tag: string;
  readonly columns: readonly string[];
  /** As text, and sorted. */
  readonly rows: readonly string[];
}

const AS_TEXT = { getTypeParser: () => (text: string) => text };

/** A connection that reports what node-postgres drops: whole command tags, and the transaction's status. */
export class Session {
  readonly db: Connection;
  /** Of the last ReadyForQuery: idle, in a transaction, or in one that has failed. */
  status: 'I' | 'T' | 'E' = 'I';
  #tags: string[] = [];
  #onReady = () => {};

  constructor(db: Connection) {
    this.db = db;
    const { connection } = db as unknown as { connection: EventEmitter };
    connection.on('commandComplete', ({ text }) => this.#tags.push(text));
    connection.on('end', () => this.#onReady());
    connection.on('readyForQuery', ({ status }) => {
      this.status = status;
      this.#onReady();
    });
  }

  /** Rejects if the connection is lost. */
  async send(text: string, extended = false): Promise<Reply> {
    this.#tags = [];
    const ready = new Promise<void>((resolve) => {
      this.#onReady = resolve;
    });
    try {
      const query = {
        text,
        types: AS_TEXT,
        rowMode: 'array' as const,
        ...(extended && { queryMode: 'extended' }),
      };
      const results = [await this.db.query(query)].flat().map(({ fields, rows }, index) => ({
        tag: this.#tags[index] ?? '',
        columns: fields.map(({ name }) => name),
        rows: rows.map((row) => JSON.stringify(row)).sort(),
      }));
      return { kind: 'done', results };
    } catch (error) {
      if (!(error instanceof pg.DatabaseError)) throw error;
      // An error is reported before the status that follows it has arrived.
      await ready;
      return { kind: 'error', code: error.code ?? '', message: error.message };
    }
  }
}
