import { isDeepStrictEqual } from 'node:util';
import type { Postgres } from '../support/postgres.js';
import { type Catalog, isComparable, readCatalog } from './catalog.js';
import { formatStep, type Step } from './script.js';
import { type Reply, Session } from './session.js';
import { LARGE_OBJECTS } from './statements/large-objects.js';
import { REPLICAS, type Subject } from './subject.js';
import type { Tally } from './tally.js';

const REFUSED = '0A000';
/** What a single row can raise: bad data, a constraint, a check option, a policy or a trigger. */
const ROW_ERROR = /^(22|23|44000|42501|P0001)/;

const OURS = "IN ('app', 'Other Side')";
const DEFINITIONS = [
  `SELECT table_name, column_name, udt_name, is_nullable, column_default, identity_increment, generation_expression
    FROM information_schema.columns WHERE table_schema ${OURS}`,
  `SELECT sequencename, data_type, start_value, increment_by, max_value, cycle, cache_size
    FROM pg_sequences WHERE schemaname ${OURS}`,
  `SELECT conname, pg_get_constraintdef(c.oid)
    FROM pg_constraint c JOIN pg_namespace n ON n.oid = connamespace WHERE nspname ${OURS}`,
  `SELECT indexdef FROM pg_indexes WHERE schemaname ${OURS}`,
  `SELECT schemaname, tablename, tableowner, rowsecurity FROM pg_tables WHERE schemaname ${OURS}`,
  `SELECT * FROM pg_policies WHERE schemaname ${OURS}`,
];

interface Pair {
  readonly plain: Session;
  readonly subject: Session;
}

/** Runs each statement on the subject and on the plain server, and throws at the first difference. */
export class Comparison {
  readonly script: Step[] = [];
  readonly #outcomes: string[] = [];
  readonly #pairs = new Map<string, Pair>();
  readonly #plain: Postgres;
  readonly #subject: Subject;
  readonly #tally: Tally;

  constructor(plain: Postgres, subject: Subject, tally: Tally) {
    this.#plain = plain;
    this.#subject = subject;
    this.#tally = tally;
  }

  async open(): Promise<void> {
    for (const replica of REPLICAS) this.#pairs.set(replica, await this.#connect(replica));
  }

  async close(): Promise<void> {
    await Promise.all([...this.#pairs.values()].map(disconnect));
  }

  catalog(replica: string): Promise<Catalog> {
    return readCatalog(this.#pair(replica).plain.db);
  }

  status(replica: string): Session['status'] {
    return this.#pair(replica).plain.status;
  }

  /** Whether the statement took effect. */
  async run(step: Step): Promise<boolean> {
    const { plain, subject } = this.#pair(step.replica);
    this.script.push(step);
    const actual = await subject.send(step.text, step.extended);
    const refusal = actual.kind === 'error' && actual.code === REFUSED ? actual.message : undefined;
    const expected = await (refusal ? withoutEffect(plain, step) : plain.send(step.text, step.extended));
    this.#outcomes.push(actual.kind === 'error' ? actual.code : (actual.results.at(-1)?.tag ?? ''));
    this.#tally.count(step, expected, refusal);
    await this.#subject.expectInService();
    if (!refusal && !agree(step, expected, actual)) throw difference(step.text, expected, actual);
    if (plain.status !== subject.status) {
      throw new Error(`the transaction's status is ${subject.status}, and on one server ${plain.status}`);
    }
    return actual.kind === 'done';
  }

  /** Compares definitions and rows on one replica, with default settings. `verify` covers the others. */
  async compareContents(replica: string): Promise<void> {
    const pair = await this.#connect(replica);
    try {
      const { relations } = await readCatalog(pair.plain.db);
      const stored = relations.filter(({ kind, populated }) => 'rm'.includes(kind) && populated);
      const contents = stored.map(({ name, columns }) => {
        const shown = columns.map((column) => `${column.name}${isComparable(column) ? '' : ' IS NULL'}`);
        return `SELECT ${shown.join(', ')} FROM ONLY ${name}`;
      });
      for (const text of [...DEFINITIONS, ...contents, LARGE_OBJECTS]) {
        const [expected, actual] = await Promise.all([pair.plain.send(text), pair.subject.send(text)]);
        if (!isDeepStrictEqual(expected, actual)) throw difference(`${text} on ${replica}`, expected, actual);
      }
    } finally {
      await disconnect(pair);
    }
    await this.#subject.expectVerified();
    await this.#subject.expectInService();
  }

  recentHistory(count: number): string {
    const lines = this.script.map(
      (step, index) => `${shortened(formatStep(step), 400)} -- ${this.#outcomes[index] ?? 'no reply'}`,
    );
    return lines.slice(-count).join('\n');
  }

  async #connect(replica: string): Promise<Pair> {
    const [plain, subject] = await Promise.all([this.#plain.connect(), this.#subject.connect(replica)]);
    return { plain: new Session(plain), subject: new Session(subject) };
  }

  #pair(replica: string): Pair {
    const pair = this.#pairs.get(replica);
    if (!pair) throw new Error(`there is no replica ${replica}`);
    return pair;
  }
}

async function disconnect({ plain, subject }: Pair): Promise<void> {
  await Promise.all([plain.db.end(), subject.db.end()]);
}

/** Learns what one server says to a refused statement, and leaves its session as an error would have. */
async function withoutEffect(plain: Session, { text, extended }: Step): Promise<Reply> {
  const commitChecks = () => plain.send('SET CONSTRAINTS ALL IMMEDIATE');
  if (plain.status !== 'I' && text !== 'COMMIT') {
    const reply = await plain.send(text, extended);
    await plain.send('SELECT 1 / 0');
    return reply;
  }
  if (plain.status === 'I') await plain.send('BEGIN');
  const tried = text === 'COMMIT' ? undefined : await plain.send(text, extended);
  const reply = tried?.kind === 'error' ? tried : await commitChecks();
  await plain.send('ROLLBACK');
  // It cannot be tried inside a block, so it counts against the cluster.
  return reply.kind === 'error' && reply.code === '25001' ? { kind: 'done', results: [] } : reply;
}

function agree(step: Step, expected: Reply, actual: Reply): boolean {
  if (expected.kind === 'done' || actual.kind === 'done') return isDeepStrictEqual(expected, actual);
  if (expected.code === actual.code) return true;
  // When stored rows fail for different reasons, the reason given is that of whichever is read first.
  const readsRows = !/^INSERT [^;]* VALUES [^;]*$/.test(step.text);
  return readsRows && ROW_ERROR.test(expected.code) && ROW_ERROR.test(actual.code);
}

function difference(text: string, expected: Reply, actual: Reply): Error {
  const lines = [`one server: ${describe(expected, actual)}`, `subject:    ${describe(actual, expected)}`];
  return new Error(`the results differ for ${shortened(text, 2000)}\n${lines.join('\n')}`);
}

/** Leaves out the rows that both replies have. */
function describe(reply: Reply, other: Reply): string {
  if (reply.kind === 'error') return `${reply.code} ${reply.message}`;
  const shared = new Set(other.kind === 'done' ? other.results.flatMap(({ rows }) => rows) : []);
  const results = reply.results.map(({ tag, columns, rows }) => {
    const own = rows.filter((row) => !shared.has(row));
    return `${tag} (${columns.join(', ')}), ${rows.length} rows${own.length > 0 ? `, only here: ${own}` : ''}`;
  });
  return shortened(results.join('; '), 1500);
}

function shortened(text: string, length: number): string {
  return text.length > length ? `${text.slice(0, length)}…` : text;
}
