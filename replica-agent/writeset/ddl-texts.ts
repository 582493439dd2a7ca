import { SqlError } from '../../shared/errors.js';
import type { Origin, OwnerStep, Prebuilt, Step, TableName } from '../../shared/writeset.js';
import { type DdlResults, withResults } from '../analysis/ddl-results.js';
import { nestedStatements, withoutData } from '../analysis/ddl-text.js';

/** A command as the event triggers recorded it. */
export interface CapturedDdl extends DdlResults {
  readonly kind: 'ddl';
  /** Absent for SQL of our own making. */
  readonly origin?: Origin;
  /** What to run, where it is not the client's text. */
  readonly sql?: string;
  /** The client's text, for a command at the top level. */
  readonly query?: string | null;
  /** PG_CONTEXT, for a command inside a function. */
  readonly context?: string | null;
  readonly replay?: string;
  readonly before?: readonly string[];
  readonly after?: readonly string[];
  /** The object ids of the tables whose rows each replica works out for itself. */
  readonly computed?: readonly number[];
  readonly prebuilt?: Prebuilt | null;
  readonly skip?: boolean;
  readonly temporary?: boolean;
  readonly withoutData?: boolean;
  readonly reach?: 'code' | 'roles' | 'everything' | null;
}

/** A call of `setval`, as `pg_onecopy.aim_setval` records it. */
export interface Setval {
  readonly kind: 'setval';
  readonly sequence: number;
  readonly cycles: boolean;
  /** The last value that it takes, and the first after that in this replica's share. */
  readonly last: string;
  readonly next: string;
  /** What would have come next, if the call moved the sequence backwards. */
  readonly backFrom: string | null;
}

export type CapturedStep =
  CapturedDdl | OwnerStep | Setval | { readonly kind: 'clear'; readonly table: TableName };

/** Finds the text of each captured command. */
export class DdlTexts {
  /** EXECUTE may run a string of several commands, and the context shows all of it for each. */
  readonly #seen = new Map<string, number>();

  /** Null for a command that other replicas must not run. */
  stepOf(captured: CapturedDdl): Step | null {
    const { context, origin = null } = captured;
    const place = context ? (this.#seen.get(context) ?? 0) : 0;
    if (context) this.#seen.set(context, place + 1);
    if (captured.skip) return null;
    const text = captured.sql ?? captured.query ?? nestedText(context ?? '', place);
    const sql = captured.withoutData ? withoutData(text) : text;
    const { before = [], after = [], replay = origin ? withResults(sql, captured) : sql } = captured;
    return {
      kind: 'ddl',
      sql,
      origin,
      ...(replay !== sql && { replay }),
      ...(before.length > 0 && { before }),
      ...(after.length > 0 && { after }),
      ...(captured.prebuilt && { prebuilt: captured.prebuilt }),
    };
  }
}

function nestedText(context: string, place: number): string {
  const statements = nestedStatements(context);
  const text = statements?.[place % statements.length];
  if (text !== undefined) return text;
  throw new SqlError('0A000', 'cannot tell which DDL command a function ran', {
    hint: 'Run the command outside the function.',
  });
}
