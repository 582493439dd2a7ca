import type { DatabaseId } from '../../shared/databases.js';

/** The session that gives a command about a whole database. */
export interface Issuer {
  readonly role: string;
  /** The database that it is connected to. */
  readonly database: DatabaseId;
  /** A wait that a cancel can end. */
  interruptible<Result>(wait: Promise<Result>): Promise<Result>;
  /** Called before the step is certified under this id. `false` forbids that. */
  committing(id: string): boolean | Promise<boolean>;
}
