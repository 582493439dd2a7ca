import type { PreparedStatement, SessionState } from '../../shared/links/agent-link.js';
import { decodeParameterStatus } from '../../shared/wire/backend.js';
import type { Frame } from '../../shared/wire/frames.js';
import type { Version } from '../../shared/writeset.js';

/** ParameterStatus messages by the name of their parameter. */
type Parameters = ReadonlyMap<string, Frame>;

function byName(frames: readonly Frame[]): Parameters {
  return new Map(frames.map((frame) => [decodeParameterStatus(frame)[0], frame]));
}

/**
 * What a connection takes from one session to the next, as far as the client has been told of it,
 * and what that was when the present transaction began.
 */
export class Belongings {
  state: SessionState;
  seen: Version = 0;
  readonly #statements = new Map<string, PreparedStatement>();
  #greeting: readonly Frame[];
  #parameters: Parameters;
  #stateAtMark: SessionState;
  #parametersAtMark: Parameters;
  /** For each name that has changed since the mark, what it stood for then. */
  readonly #statementsAtMark = new Map<string, PreparedStatement | undefined>();
  /** Kept apart, since most drivers replace it in every request. */
  #unnamed: PreparedStatement | undefined;
  #unnamedAtMark: PreparedStatement | undefined;

  constructor(state: SessionState, greeting: readonly Frame[]) {
    this.state = state;
    this.#stateAtMark = state;
    this.#greeting = greeting;
    this.#parameters = byName(greeting);
    this.#parametersAtMark = this.#parameters;
  }

  get parameters(): readonly Frame[] {
    return [...this.#parameters.values()];
  }

  get statements(): readonly PreparedStatement[] {
    return [...this.#statements.values(), this.#unnamed].filter((statement) => statement !== undefined);
  }

  get stateAtMark(): SessionState {
    return this.#stateAtMark;
  }

  get statementsAtMark(): readonly PreparedStatement[] {
    const then = new Map([...this.#statements, ...this.#statementsAtMark]);
    return [...then.values(), this.#unnamedAtMark].filter((statement) => statement !== undefined);
  }

  /** Notes the start of a transaction. */
  mark(): void {
    this.markSettings();
    this.#unnamedAtMark = this.#unnamed;
    if (this.#statementsAtMark.size > 0) this.#statementsAtMark.clear();
  }

  /** Notes that the settings so far will outlast a rollback. */
  markSettings(): void {
    this.#stateAtMark = this.state;
    this.#parametersAtMark = this.#parameters;
  }

  /** From the start of the present transaction on, the connection belongs on the home. */
  goHome(): void {
    this.state = { ...this.state, place: 'home' };
    this.#stateAtMark = { ...this.#stateAtMark, place: 'home' };
  }

  /** Undoes what a rollback undoes, which statements are not. Returns what to tell the client. */
  rollBack(): readonly Frame[] {
    this.state = this.#stateAtMark;
    return this.#parameters === this.#parametersAtMark ? [] : [...this.#parametersAtMark.values()];
  }

  prepare(statement: PreparedStatement): void {
    this.#set(statement.name, statement);
  }

  deallocate(name: string | null): void {
    for (const each of name === null ? [...this.#statements.keys()] : [name]) this.#set(each, undefined);
  }

  /** Takes note of a ParameterStatus, and tells whether it is news to the client. */
  report(frame: Frame): boolean {
    const [name] = decodeParameterStatus(frame);
    if (this.#parameters.get(name)?.equals(frame)) return false;
    this.#parameters = new Map(this.#parameters).set(name, frame);
    return true;
  }

  /** After a move: the parameters whose default differs here, and which the client has left at the default. */
  arrive(greeting: readonly Frame[]): readonly Frame[] {
    const left = this.#greeting;
    this.#greeting = greeting;
    if (greeting.every((frame, at) => left[at]?.equals(frame))) return [];
    const defaults = byName(left);
    const news = [...byName(greeting)].filter(([name, frame]) => {
      const told = this.#parameters.get(name);
      return !told || (!told.equals(frame) && defaults.get(name)?.equals(told));
    });
    this.#parameters = new Map([...this.#parameters, ...news]);
    this.#parametersAtMark = new Map([...this.#parametersAtMark, ...news]);
    return news.map(([, frame]) => frame);
  }

  #set(name: string, statement: PreparedStatement | undefined): void {
    if (name === '') {
      this.#unnamed = statement;
      return;
    }
    const atMark = this.#statementsAtMark;
    if (!atMark.has(name)) atMark.set(name, this.#statements.get(name));
    if (statement) {
      this.#statements.set(name, statement);
      return;
    }
    this.#statements.delete(name);
    // A statement that came and went leaves no trace, however many a transaction goes through.
    if (!atMark.get(name)) atMark.delete(name);
  }
}
