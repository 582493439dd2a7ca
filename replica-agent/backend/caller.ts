import { Backend, decodeCommandComplete, decodeDataRow } from '../../shared/wire/backend.js';
import type { Frame } from '../../shared/wire/frames.js';
import {
  BINARY_FORMAT,
  COPY_DONE,
  encodeBind,
  encodeCopyData,
  encodeExecute,
  encodeParse,
  encodeTarget,
  Frontend,
  PORTAL,
  STATEMENT,
  TEXT_FORMAT,
} from '../../shared/wire/frontend.js';
import { type Connection, IGNORE, type Sink } from './connection.js';

/** Strings go as text. Buffers go in binary, where no client encoding touches them. */
export type Argument = string | Buffer | null;

/** Rows come in binary. */
export type RowHandler = (row: readonly (Buffer | null)[]) => void;

/** One of the agent's own statements. A named one is parsed once in each backend. */
export interface Call {
  readonly name: string;
  readonly sql: string;
  readonly parse: Frame;
}

export function call(sql: string, name = ''): Call {
  return { name, sql, parse: encodeParse({ name, sql, types: [] }) };
}

/** Starts the text of the agent's own calls. `pg_onecopy.from_agent` looks for it, so no client's text may. */
const AGENT_MARK = '/*onecopy:agent*/';

export function agentCall(sql: string, name?: string): Call {
  return call(`${AGENT_MARK} ${sql}`, name);
}

export function isAgentCall({ sql }: Call): boolean {
  return sql.startsWith(AGENT_MARK);
}

/** Another way to a backend, for while it is in the middle of a client's statement. */
export interface Detour {
  queue(statement: Call, values: readonly Argument[], onRow: RowHandler | undefined): void;
  sync(): Promise<void>;
  rollBack(): Promise<void>;
}

/** A portal of our own, so that the client's unnamed one lives on. */
const OUR_PORTAL = 'onecopy';
const EXECUTE = encodeExecute({ portal: OUR_PORTAL, maxRows: 0 });
const CLOSE_PORTAL = encodeTarget(Frontend.Close, { kind: PORTAL, name: OUR_PORTAL });
const BINARY = [BINARY_FORMAT];

function bindOf(statement: string, values: readonly Argument[]): Frame {
  const formats = values.map((value) => (Buffer.isBuffer(value) ? BINARY_FORMAT : TEXT_FORMAT));
  return encodeBind({ portal: OUR_PORTAL, statement, formats, values, resultFormats: BINARY });
}

const BARE_BIND = bindOf('', []);

/** Queues the agent's own statements on a connection, beside whatever else goes there. */
export class Caller {
  /** Counts the times that the unnamed statement was overwritten. */
  unnamedUses = 0;
  detour: Detour | null = null;
  readonly #connection: Connection;
  #prepared = new Set<string>();

  constructor(connection: Connection) {
    this.#connection = connection;
  }

  /** `onNotice` is for a statement that runs the client's triggers. */
  queue(statement: Call, values: readonly Argument[] = [], onRow?: RowHandler, onNotice?: Sink): void {
    if (this.detour) {
      this.detour.queue(statement, values, onRow);
      return;
    }
    const { name, parse } = statement;
    const connection = this.#connection;
    if (name === '') {
      this.unnamedUses += 1;
      connection.send(parse, IGNORE);
    } else if (!this.#prepared.has(name)) {
      const prepared = this.#prepared;
      connection.send(encodeTarget(Frontend.Close, { kind: STATEMENT, name }), IGNORE);
      connection.send(parse, () => prepared.add(name));
    }
    const sink: Sink = (frame) => {
      if (frame[0] === Backend.DataRow) onRow?.(decodeDataRow(frame));
      else if (frame[0] === Backend.NoticeResponse) onNotice?.(frame);
    };
    connection.send(name === '' && values.length === 0 ? BARE_BIND : bindOf(name, values), IGNORE);
    connection.send(EXECUTE, onRow || onNotice ? sink : IGNORE);
    connection.send(CLOSE_PORTAL, IGNORE);
  }

  /** Queues an unnamed COPY FROM STDIN with all its data. If it fails, PostgreSQL ignores what is left of that. */
  queueCopy({ parse }: Call, data: string, onTag: (tag: string) => void): void {
    const connection = this.#connection;
    this.unnamedUses += 1;
    connection.send(parse, IGNORE);
    connection.send(BARE_BIND, IGNORE);
    connection.send(EXECUTE, (frame) => {
      if (frame[0] === Backend.CommandComplete) onTag(decodeCommandComplete(frame));
    });
    connection.tell(encodeCopyData(data));
    connection.tell(COPY_DONE);
    connection.send(CLOSE_PORTAL, IGNORE);
  }

  /** Has an unnamed statement planned, and not executed. */
  plan({ parse }: Call): void {
    this.unnamedUses += 1;
    for (const frame of [parse, BARE_BIND, CLOSE_PORTAL]) this.#connection.send(frame, IGNORE);
  }

  /** Runs it with whatever is queued, and returns the first value of its last row. */
  async value(statement: Call, values: readonly Argument[] = []): Promise<Buffer | null> {
    let value: Buffer | null = null;
    this.queue(statement, values, (row) => {
      value = row[0] ?? null;
    });
    await this.#connection.sync();
    return value;
  }

  /** Code that we cannot see may have replaced our named statements with its own. */
  distrust(): void {
    this.#prepared = new Set();
  }
}
