/** Each copy records here how far it has come, in the transaction that takes it there. */
export const VERSIONS_TABLE = 'floor_versions';

/** One transaction of simple-update. Rows are in PostgreSQL's text form. */
export interface Entry {
  readonly account: string;
  readonly history: string;
  /** Commits the transaction, which is still open at home. */
  commit(version: number, done: () => void): void;
}

export interface Copy {
  /** Called for each durable entry, in order of version. */
  take(entry: Entry, version: number): void;
}
