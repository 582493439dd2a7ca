import { isDeepStrictEqual } from 'node:util';
import { SqlError } from '../../shared/errors.js';
import type { SessionState } from '../../shared/links/agent-link.js';
import { encodeWarning } from '../../shared/wire/backend.js';
import type { Version } from '../../shared/writeset.js';
import type { Analyzer } from '../analysis/analyzer.js';
import { CONTEXT_SETTINGS, type Context, type Isolation, type Statement } from '../analysis/plan.js';
import { call } from '../backend/caller.js';
import type { Catalog } from '../catalog/catalog.js';
import { ANYTHING, type CodeMay } from '../catalog/mentions.js';
import type { Transaction } from '../transaction/transaction.js';
import { arrayLiteral } from '../writeset/fields.js';
import type { SessionParts } from './parts.js';
import { restoreState } from './restore-state.js';
import { DEFAULT_OWN_SETTINGS, OWN_SETTING_NAMES, type OwnSettings, withSetting } from './settings.js';
import { Prepared } from './statements.js';
import { type Values, Variables } from './variables.js';

const ALWAYS_READ = [
  ...CONTEXT_SETTINGS,
  'default_transaction_isolation',
  'lock_timeout',
  'statement_timeout',
];

const READ_STATE = call('SELECT pg_onecopy.session_state($1, $2)');
/** The timeout was off as this statement began, and is back by the time that it is read. */
const READ_FIRST_STATE = call(
  "SELECT pg_onecopy.session_state($1, $2) FROM pg_catalog.set_config('statement_timeout', NULL, true)",
);

export interface SqlPrepared {
  readonly name: string;
  readonly sql: string;
  readonly types: readonly number[];
}

/** A row of `pg_onecopy.session`. */
interface BackendSession extends Pick<Context, 'role' | 'searchPath' | 'tempNames'> {
  readonly prepares: readonly SqlPrepared[];
  readonly channels: readonly string[];
  readonly holdsCursors: boolean;
  readonly hasTemporaryCode: boolean;
  /** DISCARD takes it away. */
  readonly hasPass: boolean;
}

/** How this session's text is to be read just now. A new object means that plans must be made again. */
export interface Reading {
  analyze(sql: string): Statement[] | null;
  readonly encoding: 'utf8' | 'latin1';
  /** Differs whenever the settings do that give literals their meaning. */
  readonly settings: string;
}

/** Follows what a backend holds between transactions, by asking it after anything that may have changed that. */
export class StateKeeper {
  settings: OwnSettings = DEFAULT_OWN_SETTINGS;
  values: Values = {};
  session: BackendSession = {
    role: '',
    searchPath: [],
    tempNames: [],
    prepares: [],
    channels: [],
    holdsCursors: false,
    hasTemporaryCode: false,
    hasPass: true,
  };
  /** What the balancer was last told. */
  reported: SessionState | null = null;
  /** The replica that the connection was pinned to when its last request ended. */
  pinned: string | null = null;
  /** The state may have changed since the balancer was told. */
  dirty = true;
  /** It has drawn from a sequence, so `currval` would not survive a move. */
  drewValues = false;
  /** Why the session cannot go on. */
  ruined: SqlError | null = null;
  readonly #parts: SessionParts;
  readonly #variables: Variables;
  #discover = false;
  /** The catalog under which the state was last read; null once something may have changed the state. */
  #readUnder: Catalog | null = null;
  #raw: Buffer | null = null;
  #reading: { readonly analyzer: Analyzer; readonly ownSchema: boolean; readonly reading: Reading } | null =
    null;

  constructor(parts: SessionParts, user: string) {
    this.#parts = parts;
    this.#variables = new Variables(user);
  }

  /** Ask before analysing another statement. Others' DDL counts too: it can change what search_path finds. */
  get stale(): boolean {
    return this.#readUnder !== this.#parts.replica.catalog;
  }

  /** The catalog has neither temporary functions nor those of the open transaction. */
  get codeMay(): CodeMay {
    const { replica, control } = this.#parts;
    return this.session.hasTemporaryCode || control.tx?.ownSchema ? ANYTHING : replica.catalog.codeMay;
  }

  get minVersion(): Version {
    return this.settings.version;
  }

  get defaultIsolation(): Isolation {
    // While it may have changed, the stronger level is the safe guess.
    return !this.dirty && this.values.default_transaction_isolation === 'repeatable read'
      ? 'repeatable read'
      : 'serializable';
  }

  get mobility(): SessionState['mobility'] {
    const { advisory, statements } = this.#parts;
    const { tempNames, holdsCursors } = this.session;
    if (tempNames.length > 0 || holdsCursors || advisory.holding || this.#variables.overflowed)
      return 'bound';
    return this.drewValues || statements.namesUserTypes ? 'reluctant' : 'free';
  }

  get reading(): Reading {
    const { analyzer } = this.#parts.replica;
    const ownSchema = this.#parts.control.tx?.ownSchema ?? false;
    if (this.#reading?.analyzer === analyzer && this.#reading.ownSchema === ownSchema)
      return this.#reading.reading;
    const { role, searchPath, tempNames } = this.session;
    const settings = Object.fromEntries(CONTEXT_SETTINGS.map((name) => [name, this.values[name] ?? '']));
    const view = analyzer.forContext({ role, searchPath, tempNames, settings, ownSchema });
    const reading: Reading = {
      analyze: (sql) => view.analyze(sql),
      encoding: settings.client_encoding === 'UTF8' ? 'utf8' : 'latin1',
      settings: JSON.stringify(settings),
    };
    this.#reading = { analyzer, ownSchema, reading };
    return reading;
  }

  /** Something has run that may have changed the state. `names` are settings that it may have made last. */
  touched(names: Iterable<string> = [], discover = false): void {
    for (const name of names) this.#variables.track(name);
    this.#discover ||= discover;
    this.#readUnder = null;
    this.dirty = true;
  }

  /** A statement made with PREPARE, for a client that binds it through the protocol. */
  preparedWithSql(name: string): Prepared | undefined {
    const found = this.session.prepares.find((prepared) => prepared.name === name);
    const plan = found && this.reading.analyze(found.sql)?.[0]?.plan;
    if (!found || plan?.kind !== 'prepare') return undefined;
    // As the unnamed statement, since its own name is taken by text that we may want to rewrite.
    return new Prepared('', plan.body, found.types, null);
  }

  /** SET LOCAL must count before we may ask the backend: asking takes the snapshot. */
  adopt(name: string, value: string | null): void {
    this.settings = withSetting(this.settings, name, value);
    this.#raw = null;
  }

  /** The next message must already be decoded as the backend now decodes. */
  reportedSetting(name: string, value: string): void {
    if (name !== 'client_encoding' && name !== 'standard_conforming_strings') return;
    this.values = { ...this.values, [name]: value };
    this.#reading = null;
    this.#raw = null;
  }

  /** Reads the state in the exchange now being queued. It takes the transaction's snapshot. */
  queueRead(discover = false, statement = READ_STATE): void {
    const { catalog } = this.#parts.replica;
    const names = arrayLiteral([...ALWAYS_READ, ...this.#variables.names]);
    this.#parts.backend.caller.queue(statement, [names, discover ? 't' : 'f'], ([raw]) => {
      this.#readUnder = catalog;
      this.#absorb(raw ?? null);
      // PREPARE can have got one of these names only by deallocating the statement that we put there.
      for (const { name } of this.session.prepares) {
        const prepared = this.#parts.statements.get(name);
        if (prepared) prepared.onBackend = null;
      }
    });
  }

  /** At login, in a transaction that has turned the statement timeout off. */
  queueFirstRead(): void {
    this.queueRead(false, READ_FIRST_STATE);
  }

  /** After code that we cannot see. It stays stale if the exchange fails, and clean if nothing changed. */
  queueCheck(): void {
    this.#readUnder = null;
    this.queueRead();
  }

  async read(): Promise<void> {
    const { backend, control } = this.#parts;
    this.queueRead(this.#discover);
    // Between transactions there is nothing that a cancel could be meant for.
    await (control.tx ? backend.sync() : backend.conclude());
  }

  transactionEnded(tx: Transaction): void {
    this.drewValues ||= tx.usedSequences || tx.footprint.drawn.size > 0;
    this.rolledBack();
  }

  /** What the transaction, or a part of it, had set may be gone. */
  rolledBack(): void {
    if (this.dirty) this.#readUnder = null;
  }

  /** Whether `settle` has anything to do. */
  get unsettled(): boolean {
    const { reported } = this;
    return (
      this.dirty ||
      this.stale ||
      reported?.mobility !== this.mobility ||
      reported.home !== this.#parts.lanes.home
    );
  }

  /** Reads the state as it stands, and tells the balancer if it has changed. */
  async #report(): Promise<SessionState> {
    if (this.stale || this.#discover) await this.read();
    const { version: _, ...settings } = this.settings;
    const state: SessionState = {
      settings,
      mobility: this.mobility,
      home: this.#parts.lanes.home,
      variables: this.#variables.lasting(this.values),
      prepares: this.session.prepares.map(({ name, sql }) => [name, sql]),
      channels: this.session.channels,
    };
    if (!isDeepStrictEqual(state, this.reported)) this.#parts.outbox.event({ kind: 'state', state });
    this.reported = state;
    return state;
  }

  /** At the end of a request, outside any transaction. */
  async settle(): Promise<void> {
    const { channels, settings } = await this.#report();
    if (!this.session.hasPass) {
      await this.#parts.backend.enter();
      await this.read();
    }
    this.dirty = false;
    this.#discover = false;
    this.pinned = settings.replica;
    await this.#parts.replica.notifications.listenFor(this.#parts.backend, channels);
  }

  /** If the replica dies now, no other could take over what the committing transaction has set. */
  bind(): void {
    if (!this.reported) return;
    this.reported = { ...this.reported, mobility: 'bound' };
    this.#parts.outbox.event({ kind: 'state', state: this.reported });
  }

  /** Takes on a state that this or another backend once had. */
  async restore(wanted: SessionState): Promise<void> {
    const { backend, admission, outbox } = this.#parts;
    const present = this.unsettled || !this.reported ? await this.#report() : this.reported;
    if (!isDeepStrictEqual({ ...wanted, mobility: present.mobility, home: present.home }, present)) {
      // Roles and tables that it names may be new.
      await admission.reach(outbox.seen);
      await restoreState(backend, present, wanted);
      this.touched(wanted.variables.map(([name]) => name));
    }
    if (this.unsettled) await this.settle();
  }

  #absorb(raw: Buffer | null): void {
    if (!raw || this.#raw?.equals(raw)) return;
    this.#raw = Buffer.from(raw);
    const [session, values, discovered]: [BackendSession, Values, Values | null] = JSON.parse(raw.toString());
    for (const name of Object.keys(discovered ?? {})) this.#variables.track(name);
    const before = this.values;
    const { tx } = this.#parts.control;
    // Whether code that we cannot see set it for the session or the transaction, nobody can tell.
    const changed = Object.entries(values).some(([name, value]) => (before[name] ?? '') !== (value ?? ''));
    if (tx && this.#discover && changed) tx.localEffects = true;
    this.session = session;
    this.values = { ...values, ...discovered };
    this.#reading = null;
    this.dirty = true;
    for (const name of OWN_SETTING_NAMES) {
      try {
        this.settings = withSetting(this.settings, name, values[name] ?? null);
      } catch (error) {
        if (!(error instanceof SqlError)) throw error;
        if (!this.reported) this.ruined = error;
        else if (before[name] !== values[name])
          this.#parts.outbox.push(encodeWarning(error.code, `ignoring ${error.message}`));
      }
    }
  }
}
