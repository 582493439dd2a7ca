import { Backend } from '../../shared/wire/backend.js';
import { FieldReader, type Frame } from '../../shared/wire/frames.js';
import {
  BINARY_FORMAT,
  encodeBind,
  encodeExecute,
  encodeParse,
  encodeQuery,
  encodeTarget,
  Frontend,
  PORTAL,
  STATEMENT,
  TEXT_FORMAT,
} from '../../shared/wire/frontend.js';
import type { Rewrite } from '../analysis/plan.js';
import type { ClientBackend } from '../backend/client-backend.js';
import { IGNORE, type Sink } from '../backend/connection.js';
import type { BackendState } from './backend-state.js';
import type { Outbox } from './outbox.js';
import { type Relay, withoutImages } from './relay.js';
import type { Prepared, Statements } from './statements.js';
import type { Unit } from './units.js';

const UNNAMED = { portal: '', statement: '', formats: [], values: [] };
const BIND_TEXT = encodeBind({ ...UNNAMED, resultFormats: [] });
const BIND_BINARY = encodeBind({ ...UNNAMED, resultFormats: [BINARY_FORMAT] });
const DESCRIBE_UNNAMED = encodeTarget(Frontend.Describe, { kind: PORTAL, name: '' });
const EXECUTE_UNNAMED = encodeExecute({ portal: '', maxRows: 0 });

/** A unit, and the form in which the backend is to get it. */
export interface Forwarding {
  readonly unit: Unit;
  /** Null when the unit is about a portal that exists already. */
  readonly prepared: Prepared | null;
  readonly sql: string;
  readonly rewrite: Rewrite | null;
  /** A Query's FETCH from a binary cursor returns binary. */
  readonly binary: boolean;
  /** Whether its reads will be wanted, now or the next time, and so the types of its parameters. */
  readonly needsTypes: boolean;
}

export interface ForwarderOptions {
  readonly backend: ClientBackend;
  readonly outbox: Pick<Outbox, 'push'>;
  readonly statements: Pick<Statements, 'add'>;
  readonly state: Pick<BackendState, 'reading'>;
}

/** Puts a client's messages to its backend. */
export class Forwarder {
  readonly #options: ForwarderOptions;

  constructor(options: ForwarderOptions) {
    this.#options = options;
  }

  /** Queues a unit's messages. A Query's statement goes the same way: a Parse cannot hide a second one. */
  forward(forwarding: Forwarding, relay: Relay): void {
    const { unit, prepared, rewrite } = forwarding;
    const { connection } = this.#options.backend;
    const { push } = this.#options.outbox;
    const described: Sink = (frame) => {
      const reply = rewrite && frame[0] === Backend.RowDescription ? withoutImages(frame, rewrite) : frame;
      if (!unit.simple || reply[0] !== Backend.NoData) push(reply);
    };
    if (prepared) this.#forwardStatement(forwarding, prepared, described);
    if (unit.simple) {
      connection.send(forwarding.binary ? BIND_BINARY : BIND_TEXT, noticesTo(push));
      if (!rewrite || rewrite.returning) connection.send(DESCRIBE_UNNAMED, described);
      connection.send(EXECUTE_UNNAMED, relay.sink);
      return;
    }
    if (unit.bind) connection.send(bindFrame(unit.bind, prepared?.name ?? '', rewrite), push);
    if (unit.describePortal) {
      const name = unit.portal ?? '';
      connection.send(
        name === '' ? DESCRIBE_UNNAMED : encodeTarget(Frontend.Describe, { kind: PORTAL, name }),
        described,
      );
    }
    if (unit.execute) {
      const { portal } = unit.execute;
      // A limit on rows must not cut the images short. The client gets no rows of its own then.
      const maxRows = rewrite ? 0 : unit.execute.maxRows;
      connection.send(
        portal === '' && maxRows === 0 ? EXECUTE_UNNAMED : encodeExecute({ portal, maxRows }),
        relay.sink,
      );
    }
  }

  /** PostgreSQL drops the rows of a SELECT that a rule adds, unless the statement came in a Query. */
  async asQuery({ sql }: Forwarding, relay: Relay): Promise<void> {
    const { backend, state } = this.#options;
    const { connection, caller } = backend;
    const { encoding } = state.reading;
    caller.unnamedUses += 1;
    // Parsing it first proves that it is one statement.
    connection.send(encodeParse({ name: '', sql, types: [] }, encoding), IGNORE);
    await backend.sync();
    await backend.relay(() => connection.query(encodeQuery(sql, encoding), relay.sink));
  }

  #forwardStatement(forwarding: Forwarding, prepared: Prepared, described: Sink): void {
    const { unit, sql, needsTypes } = forwarding;
    const { push } = this.#options.outbox;
    this.ensureParsed(prepared, sql, (frame) => {
      if (frame[0] === Backend.ParseComplete && unit.parse) this.#options.statements.add(prepared);
      if (frame[0] !== Backend.ParseComplete || unit.parse) push(frame);
    });
    const learnsTypes = needsTypes && !prepared.resolvedTypes && (unit.bind?.message.values.length ?? 0) > 0;
    if (unit.describeStatement || learnsTypes)
      this.describe(prepared, unit.describeStatement ? described : IGNORE);
  }

  describe(prepared: Prepared, sink: Sink): void {
    this.#options.backend.connection.send(
      encodeTarget(Frontend.Describe, { kind: STATEMENT, name: prepared.name }),
      (frame) => {
        if (frame[0] === Backend.ParameterDescription) {
          const reader = new FieldReader(frame);
          prepared.resolvedTypes = reader.list(() => reader.int32() >>> 0);
        }
        sink(frame);
      },
    );
  }

  /**
   * Parses the statement unless the backend has this very text. Parsing turns literals into values,
   * so it is done again under other settings, or the readset would hold other values than the query.
   */
  ensureParsed(prepared: Prepared, sql: string, sink: Sink): void {
    const { connection, caller } = this.#options.backend;
    const { settings, encoding } = this.#options.state.reading;
    const { name, onBackend } = prepared;
    const intact = name !== '' || onBackend?.unnamedUses === caller.unnamedUses;
    if (onBackend?.sql === sql && onBackend.settings === settings && intact) return;
    if (name === '') caller.unnamedUses += 1;
    else connection.send(encodeTarget(Frontend.Close, { kind: STATEMENT, name }), IGNORE);
    const parsed = { sql, settings, unnamedUses: caller.unnamedUses };
    // The client encodes its values for the types that it was told of first.
    const types = prepared.resolvedTypes ?? prepared.types;
    const unchanged = prepared.frame && sql === prepared.sql && types === prepared.types;
    prepared.onBackend = null;
    connection.send(unchanged ? prepared.frame : encodeParse({ name, sql, types }, encoding), (frame) => {
      if (frame[0] === Backend.ParseComplete) prepared.onBackend = parsed;
      sink(frame);
    });
  }
}

function noticesTo(sink: Sink): Sink {
  return (frame) => {
    if (frame[0] === Backend.NoticeResponse) sink(frame);
  };
}

function bindFrame(
  { frame, message }: NonNullable<Unit['bind']>,
  statement: string,
  rewrite: Rewrite | null,
): Frame {
  if (!rewrite || message.resultFormats.length <= 1) {
    return statement === message.statement ? frame : encodeBind({ ...message, statement });
  }
  const added = rewrite.command === 'update' ? [TEXT_FORMAT, TEXT_FORMAT] : [TEXT_FORMAT];
  return encodeBind({
    ...message,
    statement,
    resultFormats: rewrite.returning ? [...message.resultFormats, ...added] : [],
  });
}
