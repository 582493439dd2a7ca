import type { Subjects } from '../../shared/witness.js';
import { type Argument, agentCall, type RowHandler } from '../backend/caller.js';
import { digestOfDefinition } from './definitions.js';

export const TESTIFY = agentCall('SELECT * FROM pg_onecopy.testify($1, $2)');

/** The digest of an object that one of the two servers has a reason to see differently. */
const ANY = '*';

/** What one transaction has made of some objects, on the origin or on a witness. */
export class Digests {
  readonly #digests = new Map<string, string>();

  get all(): Record<string, string> {
    return Object.fromEntries(this.#digests);
  }

  /** The arguments of `TESTIFY`. With `changed` it also reports every definition that the transaction has changed. */
  ask({ objects, tables }: Subjects, changed: boolean): Argument[] {
    return [Buffer.from(JSON.stringify({ objects, tables })), String(changed)];
  }

  readonly add: RowHandler = ([object, content]) => {
    this.#digests.set(String(object), content ? digestOfDefinition(String(content)) : ANY);
  };

  /** The objects of a witness's on which we have nothing yet. */
  lacking(theirs: Readonly<Record<string, string>>): string[] {
    return Object.keys(theirs).filter((object) => !this.#digests.has(object) && theirs[object] !== ANY);
  }

  /** The first object that a witness has otherwise, of those that it reports or that it was asked about. */
  firstDifference(theirs: Readonly<Record<string, string>>, asked: readonly string[]): string | undefined {
    return [...asked, ...Object.keys(theirs)].find((object) => {
      const both = [this.#digests.get(object), theirs[object]];
      return both[0] !== both[1] && !both.includes(ANY);
    });
  }
}
