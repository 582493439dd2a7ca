import { SqlError } from '../../shared/errors.js';
import type { PreparedStatement } from '../../shared/links/agent-link.js';
import { type Frame, HEADER_BYTES } from '../../shared/wire/frames.js';
import { decodeParse } from '../../shared/wire/frontend.js';
import type { Parameters, Plan, Rewrite, Statement } from '../analysis/plan.js';
import { SEAL } from '../commit/calls.js';
import type { Outbox } from './outbox.js';
import { requireUtf8, significant } from './units.js';

/** A connection may hold this many prepared statements, and as many portals. */
const MAX_NAMES = 100_000;

/** How this session's text is to be read just now. A new object means that plans must be made again. */
export interface Reading {
  analyze(sql: string): Statement[] | null;
  readonly encoding: 'utf8' | 'latin1';
  /** Differs whenever the settings do that give literals their meaning. */
  readonly settings: string;
}

/** A statement as the session sees it: `unparsed` is text that our parser rejects. */
export interface Analysed extends Omit<Statement, 'plan'> {
  readonly plan: Plan | { readonly kind: 'empty' | 'unparsed' };
}

/** A client's prepared statement. It reaches the backend only when needed, and in the form then needed. */
export class Prepared {
  readonly name: string;
  readonly sql: string;
  readonly types: readonly number[];
  /** Null for a statement of a Query, or one made with PREPARE. */
  readonly frame: Frame | null;
  /** Characters before it in the client's text. */
  readonly offset: number;
  /** The text that the backend has under this name, and the circumstances in which it was parsed. */
  onBackend: { readonly sql: string; readonly settings: string; readonly unnamedUses: number } | null = null;
  resolvedTypes: readonly number[] | null = null;
  #analysed: Analysed | null = null;
  #reading: Reading | null = null;
  #rewritten: { readonly of: Statement; readonly sql: string } | null = null;

  constructor(name: string, sql: string, types: readonly number[], frame: Frame | null, offset = 0) {
    this.name = name;
    this.sql = sql;
    this.types = types;
    this.frame = frame;
    this.offset = offset;
  }

  static ofQuery(statement: Statement, reading: Reading): Prepared {
    const prepared = new Prepared('', statement.sql, [], null, statement.offset);
    prepared.#analysed = statement;
    prepared.#reading = reading;
    return prepared;
  }

  static ofParse(frame: Frame, encoding: Reading['encoding']): Prepared {
    const { name, sql, types } = decodeParse(frame, encoding);
    if (encoding === 'utf8') requireUtf8(sql, frame, HEADER_BYTES + name.length + 1);
    return new Prepared(significant(name), sql, types, frame);
  }

  /** The same string each time, which then compares with the backend's text at no cost. */
  rewritten(rewrite: Rewrite, statement: Statement): string {
    if (this.#rewritten?.of !== statement) this.#rewritten = { of: statement, sql: rewrite.sql(statement) };
    return this.#rewritten.sql;
  }

  analyse(reading: Reading): Analysed {
    if (this.#analysed && this.#reading === reading) return this.#analysed;
    const statements = reading.analyze(this.sql);
    if (statements && statements.length > 1) {
      throw new SqlError('42601', 'cannot insert multiple commands into a prepared statement');
    }
    const first = statements?.[0];
    this.#reading = reading;
    if (!first)
      this.#analysed = {
        sql: this.sql,
        offset: 0,
        literals: [],
        plan: { kind: statements ? 'empty' : 'unparsed' },
      };
    else this.#analysed = this.offset === 0 ? first : { ...first, offset: first.offset + this.offset };
    return this.#analysed;
  }
}

export interface Portal {
  readonly prepared: Prepared;
  readonly statement: Analysed;
  readonly formats: Parameters['formats'];
  readonly values: Parameters['values'];
  readonly resultFormats: readonly number[];
  /** Whether its reads are in the readset yet. */
  started: boolean;
  /** Whether it has run to its end. */
  finished?: boolean;
}

/** Only the ids of built-in types, and those that `type-ids.sql` picks, are known to be the same on every replica. */
function mayDiffer(type: number): boolean {
  return type >= 16_384 && type >>> 30 !== 1;
}

/** One session's prepared statements and portals, by the client's names. */
export class Statements {
  readonly portals = new Map<string, Portal>();
  #prepared = new Map<string, Prepared>();
  readonly #outbox: Outbox;

  constructor(outbox: Outbox) {
    this.#outbox = outbox;
  }

  /** Whether one names a type whose id may be this replica's alone. */
  namesUserTypes = false;

  get named(): Prepared[] {
    return [...this.#prepared.values()].filter(({ name }) => name !== '');
  }

  get(name: string): Prepared | undefined {
    return this.#prepared.get(name);
  }

  /** Checks that a Parse may use this name. */
  requireFree(name: string): void {
    if (name === '') return;
    if (this.#prepared.has(name) || name === SEAL.name)
      throw new SqlError('42P05', `prepared statement "${name}" already exists`);
    if (this.#prepared.size >= MAX_NAMES)
      throw new SqlError('54000', `a connection may prepare ${MAX_NAMES} statements`);
  }

  add(prepared: Prepared): void {
    if (!prepared.frame) return;
    this.#prepared.set(prepared.name, prepared);
    this.namesUserTypes ||= prepared.types.some(mayDiffer);
    this.#outbox.event({ kind: 'prepared', statement: { name: prepared.name, parse: prepared.frame } });
  }

  /** A null name stands for all named statements. */
  remove(name: string | null): void {
    if (name === null) this.#prepared = new Map([...this.#prepared].filter(([kept]) => kept === ''));
    else if (!this.#prepared.delete(name)) return;
    this.#outbox.event({ kind: 'deallocated', name });
  }

  /** Returns the names that the backend may still hold and the client no longer has. */
  replaceAll(statements: readonly PreparedStatement[], encoding: Reading['encoding']): string[] {
    const old = this.#prepared;
    this.#prepared = new Map();
    for (const { name, parse } of statements) {
      const kept = old.get(name);
      if (kept?.frame?.equals(parse)) old.delete(name);
      this.#prepared.set(name, kept && !old.has(name) ? kept : Prepared.ofParse(parse, encoding));
    }
    return [...old.keys()];
  }

  bind(name: string, portal: Portal): void {
    if (this.portals.size >= MAX_NAMES)
      throw new SqlError('54000', `a transaction may open ${MAX_NAMES} portals`);
    this.portals.set(name, portal);
  }

  closePortals(): void {
    if (this.portals.size > 0) this.portals.clear();
  }
}
