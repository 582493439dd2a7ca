import { OWN_SETTING_NAMES } from './settings.js';

/** A connection that has set more settings than this no longer moves. */
const MAX_VARIABLES = 1000;
/** Restored last and in this order: after them the session may lack the right to restore others. */
const IDENTITY = ['session_authorization', 'role'];
/** Settings that do not outlast a transaction, or cannot be read back. */
const NOT_STATE = /^(transaction_(isolation|read_only|deferrable)|seed|onecopy\.(origin|emptied))$/;

/** Settings by name, as `current_setting` prints them. */
export type Values = Readonly<Record<string, string | null>>;

/** The names of the settings that a session may have changed. PostgreSQL lists no custom ones. */
export class Variables {
  readonly #names = new Set(OWN_SETTING_NAMES);
  readonly #user: string;
  #unnamed = false;

  constructor(user: string) {
    this.#user = user;
  }

  /** The session has settings that we cannot name, and so cannot carry elsewhere. */
  get overflowed(): boolean {
    return this.#unnamed || this.#names.size > MAX_VARIABLES;
  }

  /** In the order in which to restore them. */
  get names(): string[] {
    return [...[...this.#names].sort(), ...IDENTITY];
  }

  track(given: string): void {
    const name = given.toLowerCase();
    if (!/^[\w.$]+$/.test(name)) this.#unnamed = true;
    else if (!NOT_STATE.test(name) && !IDENTITY.includes(name) && this.#names.size <= MAX_VARIABLES)
      this.#names.add(name);
  }

  /** What another backend must be given. */
  lasting(values: Values): [string, string][] {
    const usual: Values = { role: 'none', session_authorization: this.#user };
    return this.names.flatMap((name) => {
      const value = values[name] ?? null;
      return value === null || value === usual[name] ? [] : [[name, value]];
    });
  }
}
