import type { Subjects } from '../../shared/witness.js';
import type { Step } from '../../shared/writeset.js';
import { reachOfSteps } from '../analysis/ddl-reach.js';
import { type Argument, agentCall, type RowHandler } from '../backend/caller.js';
import { digestOfDefinition } from './definitions.js';

export const TESTIFY = agentCall('SELECT * FROM pg_onecopy.testify($1, $2)');

/** The digest of an object that one of the two servers has a reason to see differently. */
const ANY = '*';
const NO_DEFINITION = /^rows of |^grants on large objects$/;

/** What one transaction has made of some objects, on the origin or on a witness. */
export class Digests {
  readonly #digests = new Map<string, string>();

  get all(): Record<string, string> {
    return Object.fromEntries(this.#digests);
  }

  /** The objects whose definitions another server must be asked for. It reports on the rest by itself. */
  get defined(): string[] {
    return [...this.#digests].flatMap(([object, digest]) =>
      digest === ANY || NO_DEFINITION.test(object) ? [] : object,
    );
  }

  /** The arguments of `TESTIFY`. With the `steps` that the transaction has done, it also reports every definition that they changed. */
  ask({ objects, tables }: Subjects, steps: readonly Step[] | null): Argument[] {
    const narrow = steps !== null && reachOfSteps(steps)?.kind === 'locked';
    return [Buffer.from(JSON.stringify({ objects, tables, narrow })), String(steps !== null)];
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
