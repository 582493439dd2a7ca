import { SqlError } from '../../shared/errors.js';
import type { Login } from '../../shared/links/agent-link.js';
import type { IsolationPolicy } from '../../shared/settings.js';
import { encodeWarning } from '../../shared/wire/backend.js';
import type { Analyzer } from '../analysis/analyzer.js';
import { CONTEXT_SETTINGS, type Context, type Isolation } from '../analysis/plan.js';
import { call } from '../backend/caller.js';
import type { ClientBackend } from '../backend/client-backend.js';
import type { Catalog } from '../catalog/catalog.js';
import { ANYTHING, type CodeMay } from '../catalog/mentions.js';
import type { Uses } from '../services.js';
import { isWeak } from '../transaction/machine.js';
import type { Transaction } from '../transaction/transaction.js';
import { arrayLiteral } from '../writeset/fields.js';
import type { Outbox } from './outbox.js';
import {
  DEFAULT_OWN_SETTINGS,
  OWN_SETTING_NAMES,
  type OwnSettings,
  timeoutMs,
  withSetting,
} from './settings.js';
import { Prepared, type Reading, type Statements } from './statements.js';
import { type Values, Variables } from './variables.js';

const BLOCK_TIMEOUTS = ['transaction_timeout', 'idle_in_transaction_session_timeout', 'idle_session_timeout'];

const ALWAYS_READ = [
  ...CONTEXT_SETTINGS,
  ...BLOCK_TIMEOUTS,
  'default_transaction_isolation',
  'default_transaction_read_only',
  'lock_timeout',
  'statement_timeout',
];

const ISOLATIONS: readonly Isolation[] = ['repeatable read', 'read committed', 'read uncommitted'];
const LEVEL_SETTINGS = ['default_transaction_isolation', 'onecopy.isolation'];

const READ_STATE = call('SELECT pg_onecopy.session_state($1, $2)');
/** The timeout was off as this statement began, and is back by the time that it is read. */
const READ_FIRST_STATE = call(
  "SELECT pg_onecopy.session_state($1, $2) FROM pg_catalog.set_config('statement_timeout', NULL, true)",
);

type BlockTimeouts = Readonly<Record<'transactionMs' | 'idleInBlockMs' | 'idleMs', number>>;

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

export interface BackendStateOptions {
  readonly replica: Uses<'catalog' | 'analyzer'>;
  readonly backend: ClientBackend;
  readonly outbox: Pick<Outbox, 'push'>;
  readonly statements: Pick<Statements, 'get'>;
  readonly login: Pick<Login, 'user' | 'isolation'>;
  currentTransaction(): Transaction | null;
}

/** Follows what a backend holds between transactions, by asking it after anything that may have changed that. */
export class BackendState {
  #settings: OwnSettings = DEFAULT_OWN_SETTINGS;
  #values: Values = {};
  #session: BackendSession = {
    role: '',
    searchPath: [],
    tempNames: [],
    prepares: [],
    channels: [],
    holdsCursors: false,
    hasTemporaryCode: false,
    hasPass: true,
  };
  #blockTimeouts: BlockTimeouts | null = null;
  #pinned: string | null = null;
  #dirty = true;
  /** One of `LEVEL_SETTINGS` may not be what was last read. */
  #levelInDoubt = true;
  #drewValues = false;
  #ruined: SqlError | null = null;
  #everSettled = false;
  readonly #options: BackendStateOptions;
  readonly #variables: Variables;
  #discover = false;
  /** The catalog under which the state was last read; null once something may have changed the state. */
  #readUnder: Catalog | null = null;
  #raw: Buffer | null = null;
  #reading: { readonly analyzer: Analyzer; readonly ownSchema: boolean; readonly reading: Reading } | null =
    null;

  constructor(options: BackendStateOptions) {
    this.#options = options;
    this.#variables = new Variables(options.login.user);
  }

  get settings(): OwnSettings {
    return this.#settings;
  }

  get session(): BackendSession {
    return this.#session;
  }

  /** The replica that the connection was pinned to when its last request ended. */
  get pinned(): string | null {
    return this.#pinned;
  }

  /** The state may have changed since the balancer was told. */
  get dirty(): boolean {
    return this.#dirty;
  }

  /** It has drawn from a sequence, so `currval` would not survive a move. */
  get drewValues(): boolean {
    return this.#drewValues;
  }

  /** It has what no other backend could be given. */
  get immovable(): boolean {
    return this.#session.tempNames.length > 0 || this.#session.holdsCursors || this.#variables.overflowed;
  }

  get lastingVariables(): [string, string][] {
    return this.#variables.lasting(this.#values);
  }

  /** Why the session cannot go on. */
  get ruined(): SqlError | null {
    return this.#ruined;
  }

  get mayTimeOut(): boolean {
    return this.#dirty || this.#values.statement_timeout !== '0';
  }

  get timeouts(): { lockMs: number; statementMs: number } {
    return {
      lockMs: timeoutMs(this.#values.lock_timeout),
      statementMs: timeoutMs(this.#values.statement_timeout),
    };
  }

  /** As they were between transactions. Null when all are off. */
  get blockTimeouts(): BlockTimeouts | null {
    return this.#blockTimeouts;
  }

  /** It is stale, or code may have set what we have not yet looked for. */
  get incomplete(): boolean {
    return this.stale || this.#discover;
  }

  /** Ask before analysing another statement. Others' DDL counts too: it can change what search_path finds. */
  get stale(): boolean {
    return this.#readUnder !== this.#options.replica.catalog;
  }

  /** The catalog has neither temporary functions nor those of the open transaction. */
  get codeMay(): CodeMay {
    const { replica, currentTransaction } = this.#options;
    return this.#session.hasTemporaryCode || currentTransaction()?.traces.ownSchema
      ? ANYTHING
      : replica.catalog.codeMay;
  }

  get isolationPolicy(): IsolationPolicy {
    return this.#settings.isolation ?? this.#options.login.isolation ?? 'serializable';
  }

  /** What a transaction asks for unless it names a level. */
  get defaultIsolation(): Isolation {
    const level =
      ISOLATIONS.find((each) => each === this.#values.default_transaction_isolation) ?? 'serializable';
    // While it may have changed, the safe guess is one that gets the strongest level.
    const raised = isWeak(level) && this.isolationPolicy === 'serializable';
    return this.#levelInDoubt && !raised ? 'serializable' : level;
  }

  get readOnlyByDefault(): boolean {
    return this.#values.default_transaction_read_only === 'on';
  }

  get reading(): Reading {
    const { analyzer } = this.#options.replica;
    const ownSchema = this.#options.currentTransaction()?.traces.ownSchema ?? false;
    if (this.#reading?.analyzer === analyzer && this.#reading.ownSchema === ownSchema)
      return this.#reading.reading;
    const { role, searchPath, tempNames } = this.#session;
    const settings = Object.fromEntries(CONTEXT_SETTINGS.map((name) => [name, this.#values[name] ?? '']));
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
    for (const name of names) {
      this.#variables.track(name);
      this.#levelInDoubt ||= name === '?' || LEVEL_SETTINGS.includes(name.toLowerCase());
    }
    this.#levelInDoubt ||= discover;
    this.#discover ||= discover;
    this.#readUnder = null;
    this.#dirty = true;
  }

  /** A statement made with PREPARE, for a client that binds it through the protocol. */
  preparedWithSql(name: string): Prepared | undefined {
    const found = this.#session.prepares.find((prepared) => prepared.name === name);
    const plan = found && this.reading.analyze(found.sql)?.[0]?.plan;
    if (!found || plan?.kind !== 'prepare') return undefined;
    // As the unnamed statement, since its own name is taken by text that we may want to rewrite.
    return new Prepared('', plan.body, found.types, null);
  }

  /** SET LOCAL must count before we may ask the backend: asking takes the snapshot. */
  adopt(name: string, value: string | null): void {
    this.#settings = withSetting(this.#settings, name, value);
    this.#levelInDoubt ||= LEVEL_SETTINGS.includes(name);
    this.#raw = null;
  }

  /** The next message must already be decoded as the backend now decodes. */
  reportedSetting(name: string, value: string): void {
    if (name !== 'client_encoding' && name !== 'standard_conforming_strings') return;
    this.#values = { ...this.#values, [name]: value };
    this.#reading = null;
    this.#raw = null;
  }

  /** Reads the state in the exchange now being queued. It takes the transaction's snapshot. */
  queueRead(discover = false, statement = READ_STATE): void {
    const { catalog } = this.#options.replica;
    const names = arrayLiteral([...ALWAYS_READ, ...this.#variables.names]);
    this.#options.backend.caller.queue(statement, [names, discover ? 't' : 'f'], ([raw]) => {
      this.#readUnder = catalog;
      this.#absorb(raw ?? null);
      // PREPARE can have got one of these names only by deallocating the statement that we put there.
      for (const { name } of this.#session.prepares) {
        const prepared = this.#options.statements.get(name);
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
    const { backend, currentTransaction } = this.#options;
    this.queueRead(this.#discover);
    // Between transactions there is nothing that a cancel could be meant for.
    await (currentTransaction() ? backend.sync() : backend.conclude());
  }

  transactionEnded(tx: Transaction): void {
    this.#drewValues ||= tx.traces.usedSequences || tx.footprint.drawn.size > 0;
    this.rolledBack();
  }

  /** What the transaction, or a part of it, had set may be gone. */
  rolledBack(): void {
    if (this.#dirty) this.#readUnder = null;
  }

  /** The balancer has been told all that there is. */
  settled(): void {
    this.#dirty = false;
    this.#levelInDoubt = false;
    this.#discover = false;
    this.#everSettled = true;
    this.#pinned = this.#settings.replica;
    const limits = BLOCK_TIMEOUTS.map((name) => timeoutMs(this.#values[name]));
    const [transactionMs = 0, idleInBlockMs = 0, idleMs = 0] = limits;
    this.#blockTimeouts = limits.some(Number.isFinite) ? { transactionMs, idleInBlockMs, idleMs } : null;
  }

  /** After DISCARD SEQUENCES. */
  forgetDraws(): void {
    this.#drewValues = false;
  }

  ruin(cause: SqlError): void {
    this.#ruined = cause;
  }

  #absorb(raw: Buffer | null): void {
    if (!raw || this.#raw?.equals(raw)) return;
    this.#raw = Buffer.from(raw);
    const [session, values, discovered]: [BackendSession, Values, Values | null] = JSON.parse(raw.toString());
    for (const name of Object.keys(discovered ?? {})) this.#variables.track(name);
    const before = this.#values;
    const tx = this.#options.currentTransaction();
    // Whether code that we cannot see set it for the session or the transaction, nobody can tell.
    const changed = Object.entries(values).some(([name, value]) => (before[name] ?? '') !== (value ?? ''));
    if (tx && this.#discover && changed) tx.traces.touchSession();
    this.#levelInDoubt ||= LEVEL_SETTINGS.some((name) => before[name] !== values[name]);
    this.#session = session;
    this.#values = { ...values, ...discovered };
    this.#reading = null;
    this.#dirty = true;
    for (const name of OWN_SETTING_NAMES) {
      try {
        this.#settings = withSetting(this.#settings, name, values[name] ?? null);
      } catch (error) {
        if (!(error instanceof SqlError)) throw error;
        if (!this.#everSettled) this.#ruined = error;
        else if (before[name] !== values[name])
          this.#options.outbox.push(encodeWarning(error.code, `ignoring ${error.message}`));
      }
    }
  }
}
