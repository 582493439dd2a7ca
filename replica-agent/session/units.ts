import { isUtf8 } from 'node:buffer';
import { SqlError } from '../../shared/errors.js';
import { type Frame, HEADER_BYTES } from '../../shared/wire/frames.js';
import {
  type Bind,
  decodeBind,
  decodeExecute,
  decodeTarget,
  type Execute,
  Frontend,
  PORTAL,
  STATEMENT,
} from '../../shared/wire/frontend.js';
import type { Inbox } from './inbox.js';

/**
 * Consecutive messages about one statement and its portal, in the order of these fields. They are
 * taken up together, so that they cost one exchange with the backend.
 */
export interface Unit {
  parse: Frame | null;
  describeStatement: boolean;
  bind: { readonly frame: Frame; readonly message: Bind } | null;
  describePortal: boolean;
  execute: Execute | null;
  /** Null when the unit starts from a portal. */
  statement: string | null;
  portal: string | null;
  /** Nothing follows it before the request ends. */
  last: boolean;
  /** Nothing came before it in the request. */
  first: boolean;
  /** Set for a statement of a Query: the whole message, if it holds no other statement. */
  simple: { readonly query: Frame | null } | null;
}

/** PostgreSQL takes two names for the same when they share this much. */
export function significant(name: string): string {
  return name.length > 63 ? name.slice(0, 63) : name;
}

export function emptyUnit(): Unit {
  return {
    parse: null,
    describeStatement: false,
    bind: null,
    describePortal: false,
    execute: null,
    statement: null,
    portal: null,
    last: false,
    first: false,
    simple: null,
  };
}

export function onlyDescribes({ bind, execute, simple, statement }: Unit): boolean {
  return !bind && !execute && !simple && statement !== null;
}

/** Takes the next unit, or returns null if more of it may come: no reply is due before a Flush or Sync. */
export function takeUnit(inbox: Inbox): Unit | null {
  const unit = emptyUnit();
  let count = 0;
  for (; !unit.execute; count += 1) {
    const frame = inbox.peek(count);
    if (!frame) return null;
    if (!extend(unit, frame, count === 0)) break;
  }
  if (count === 0) {
    inbox.take();
    throw new SqlError('08P01', 'invalid DESCRIBE message subtype');
  }
  inbox.take(count);
  unit.statement &&= significant(unit.statement);
  unit.portal &&= significant(unit.portal);
  unit.last = inbox.peek()?.[0] === Frontend.Sync;
  return unit;
}

function extend(unit: Unit, frame: Frame, first: boolean): boolean {
  if (frame[0] === Frontend.Parse && first) {
    unit.parse = frame;
    unit.statement = frame.toString(
      'latin1',
      HEADER_BYTES,
      Math.max(HEADER_BYTES, frame.indexOf(0, HEADER_BYTES)),
    );
  } else if (frame[0] === Frontend.Bind && unit.portal === null) {
    const message = decodeBind(frame);
    if (!first && message.statement !== unit.statement) return false;
    unit.bind = { frame, message };
    unit.statement = message.statement;
    unit.portal = message.portal;
  } else if (frame[0] === Frontend.Execute) {
    const execute = decodeExecute(frame);
    if (!first && execute.portal !== unit.portal) return false;
    unit.execute = execute;
    unit.portal = execute.portal;
  } else {
    return frame[0] === Frontend.Describe && extendWithDescribe(unit, frame, first);
  }
  return true;
}

function extendWithDescribe(unit: Unit, frame: Frame, first: boolean): boolean {
  const { kind, name } = decodeTarget(frame);
  if (
    kind === STATEMENT &&
    !unit.describeStatement &&
    unit.portal === null &&
    (first || name === unit.statement)
  ) {
    unit.describeStatement = true;
    unit.statement = name;
    return true;
  }
  if (kind === PORTAL && !unit.describePortal && (first || name === unit.portal)) {
    unit.describePortal = true;
    unit.portal = name;
    return true;
  }
  return false;
}

/** Decoding has replaced any bad byte, and the backend would never learn of it. */
export function requireUtf8(sql: string, frame: Frame, start: number): void {
  if (sql.includes('\uFFFD') && !isUtf8(frame.subarray(start, frame.indexOf(0, start)))) {
    throw new SqlError('22021', 'invalid byte sequence for encoding "UTF8"');
  }
}
