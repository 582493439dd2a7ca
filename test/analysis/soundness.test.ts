import pg from 'pg';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { Core } from '../../certifier/core/core.js';
import type { Reads } from '../../replica-agent/analysis/plan.js';
import { IMAGE_SETTINGS, type Image } from '../../shared/image.js';
import { Random, SEED } from '../history/random.js';
import { Bench, type Parameter, type Rows } from './harness.js';
import { QueryWriter, type RandomQuery, STORES, sampleTables } from './random-queries.js';
import { type RandomTrigger, randomTrigger, TRIGGER_SCHEMA } from './random-triggers.js';
import { SAMPLE_SCHEMA, SAMPLE_TYPES, type SampleType } from './sample-types.js';

/** TEST_QUERIES makes for a longer search. */
const QUERIES_PER_TYPE = Number(process.env.TEST_QUERIES ?? 60);
const LOOKUPS_PER_QUERY = 1 / 5;
const TRIGGERS_PER_TYPE = Math.ceil(QUERIES_PER_TYPE / 10);
const HANG_MS_PER_QUERY = 2000;
const CHANGES_PER_QUERY = 6;
const CERTDB_BYTES = 64 * 2 ** 20;

const SESSIONS = [
  "SET TimeZone = 'UTC'; SET DateStyle = 'ISO, MDY'; SET extra_float_digits = 1; SET bytea_output = hex",
  "SET TimeZone = 'Asia/Tokyo'; SET DateStyle = 'ISO, DMY'; SET extra_float_digits = 0; SET array_nulls = off",
  "SET TimeZone = 'UTC+30'; SET DateStyle = 'SQL, DMY'; SET bytea_output = escape; SET transform_null_equals = on",
];

/** Applies one change, and prints its rows as images whatever the session's settings. */
const CHANGE = `CREATE FUNCTION change(t regclass, key int, sql text, OUT before text, OUT after text)
  LANGUAGE plpgsql ${Object.entries(IMAGE_SETTINGS)
    .filter(([name]) => name !== 'search_path')
    .map(([name, value]) => `SET ${name} = '${value}'`)
    .join(' ')} AS $$
  BEGIN
    EXECUTE format('SELECT t::text FROM %s t WHERE id = $1', t) INTO before USING key;
    EXECUTE sql;
    EXECUTE format('SELECT t::text FROM %s t WHERE id = $1', t) INTO after USING key;
  EXCEPTION WHEN data_exception OR integrity_constraint_violation THEN
    after := before;
  END $$`;

interface Change {
  readonly table: string;
  readonly before: Image | null;
  readonly after: Image | null;
}

/** A statement that has run once, and can run again. */
interface Subject {
  readonly facts: object;
  readonly tables: readonly string[];
  readonly reads: Reads;
  readonly result: string;
  again(): Promise<string>;
}

let bench: Bench;
/** For some types, few random triggers are valid. */
let triggersChecked = 0;
beforeAll(async () => {
  bench = await Bench.start(SAMPLE_SCHEMA, CHANGE, TRIGGER_SCHEMA, 'SET jit = off');
});
afterAll(async () => {
  await bench.stop();
  expect(triggersChecked).toBeGreaterThan(0);
});

/** Random rows of one type in PostgreSQL, and the same history in two certifiers, one with copies. */
class Trial {
  readonly counts = { altering: 0, harmless: 0, committed: 0 };
  readonly #random: Random;
  readonly #type: SampleType;
  readonly #basic = new Core('sgsi', 0, CERTDB_BYTES);
  readonly #extended = new Core('sgsi', 0, CERTDB_BYTES);

  constructor(random: Random, type: SampleType) {
    this.#random = random;
    this.#type = type;
    for (const { name, columns } of STORES.map((store) => bench.relation(store))) {
      const slot = this.#extended.db.copies.open(name);
      slot.load(0, columns, []);
      slot.finishLoading();
    }
  }

  close(): void {
    this.#basic.close();
    this.#extended.close();
  }

  async fill(): Promise<void> {
    for (let row = 0; row < 60; row += 1) this.#record(await this.#change(STORES, true));
  }

  async checkQuery(query: RandomQuery): Promise<void> {
    const values = await unlessRefused(() => parametersOf(query));
    const first = values && (await unlessRefused(() => bench.execute(query.sql, values)));
    // That no row takes the key of an inserted one is certified by keys, and not by the readset.
    if (!first || (query.sql.includes('DO NOTHING') && first.count > 0)) return;
    const { tables, opaque } = bench.query(query.sql);
    expect(opaque, query.sql).toBe(false);
    const again = async () => digest(query, await bench.attempt(query.sql, values));
    await this.#check({ facts: query, tables, reads: first.reads, result: digest(query, first), again });
  }

  /** The result is what the trigger saw, and the reads are made of the row that fired it. */
  async checkTrigger(trigger: RandomTrigger): Promise<void> {
    const { table, statement } = trigger;
    const fire = async () => {
      const sql = 'SELECT before, after, seen() FROM change($1, 1, $2)';
      const [before = null, after = null, seen] =
        (await bench.attempt(sql, [table, statement])).rows[0] ?? [];
      return { row: { oid: bench.relation(table).oid, before, after }, seen };
    };
    const first = await unlessRefused(fire);
    const { triggers } = bench.query(statement);
    if (!first?.seen || !triggers) return;
    const reads = triggers
      .reads([first.row], false)
      .flatMap(({ reads, joins }) => [...reads, ...joins.flatMap((join) => join.reads)]);
    await this.#check({
      facts: trigger,
      tables: STORES.filter((store) => triggers.covered.has(`public.${store}`)),
      reads: { reads, joins: [], guards: [] },
      result: first.seen,
      again: async () => (await fire()).seen ?? first.seen ?? '',
    });
    triggersChecked += 1;
  }

  /** Changes that commit are kept, so that they must be harmless together as well as one by one. */
  async #check(subject: Subject): Promise<void> {
    const { tables, reads, result } = subject;
    for (let round = 0; round < CHANGES_PER_QUERY; round += 1) {
      await bench.session.run('SAVEPOINT change');
      const change = await this.#change(tables.map((table) => table.replace('public.', '')));
      const again = await unlessRefused(subject.again);
      const commits = this.#commits(reads, change);
      const alters = again !== null && again !== result;
      if (alters && commits.includes(true)) {
        const facts = { ...subject, settings: bench.context.settings, change, commits, again };
        expect.fail(`a change altered the result, yet committed: ${JSON.stringify(facts)}`);
      }
      if (change.before !== change.after) {
        this.counts[alters ? 'altering' : 'harmless'] += 1;
        if (commits[0]) this.counts.committed += 1;
      }
      const kept = commits.includes(true) && again !== null;
      await bench.session.run(kept ? 'RELEASE change' : 'ROLLBACK TO change; RELEASE change');
      if (!kept) this.#record({ table: change.table, before: change.after, after: change.before });
    }
  }

  async #change(stores: readonly string[], inserts = false): Promise<Change> {
    const random = this.#random;
    const table = random.pick(stores);
    const id = table === 'p1' ? random.below(4) : table === 'p2' ? 4 + random.below(4) : random.below(8);
    const value = (column: string) => {
      if (random.below(7) === 0) return 'NULL';
      return column === 'k' ? random.below(4) : pg.escapeLiteral(random.pick(this.#type.values));
    };
    const column = random.pick(['k', 'v', 'v', 'w']);
    const insert = `INSERT INTO ${table} (id, k, v, w) SELECT ${id}, ${value('k')}, ${value('v')}, ${value('w')}
      WHERE NOT EXISTS (SELECT FROM ${table} WHERE id = ${id})`;
    const update = `UPDATE ${table} SET ${column} = ${value(column)} WHERE id = ${id}`;
    const remove = `DELETE FROM ${table} WHERE id = ${id}`;
    const sql = inserts
      ? insert
      : random.pick([`${update}; ${insert}`, `${update}; ${insert}`, update, remove]);
    const { rows } = await bench.session.query('SELECT * FROM change($1, $2, $3)', [table, id, sql]);
    return { table, ...rows[0] };
  }

  #record({ table, before, after }: Change): void {
    if (before === after) return;
    const { name, columns } = bench.relation(table);
    const step = {
      kind: 'rows',
      table: name,
      columns,
      deleted: before !== null && after === null ? [before] : [],
      updated: before !== null && after !== null ? [[before, after] as const] : [],
      inserted: before === null && after !== null ? [after] : [],
    } as const;
    for (const core of [this.#basic, this.#extended]) core.record({ steps: [step], marks: [], altered: [] });
  }

  #commits(readset: Reads, change: Change): boolean[] {
    const snapshot = this.#basic.db.version;
    this.#record(change);
    const writeset = { steps: [], marks: [], altered: [] };
    const request = { id: 'reader', snapshot, readset, guards: [], checks: [], depends: [], writeset };
    return [this.#basic, this.#extended].map((core) => core.certify(request, true).kind === 'commit');
  }
}

/** Many random statements mix types that PostgreSQL will not compare. */
async function unlessRefused<T>(work: () => Promise<T>): Promise<T | null> {
  try {
    return await work();
  } catch (error) {
    if (error instanceof pg.DatabaseError) return null;
    throw error;
  }
}

async function parametersOf({ parameters }: RandomQuery): Promise<Parameter[]> {
  const values: Parameter[] = [];
  for (const { text, binary } of parameters) {
    if (binary === undefined) values.push(text);
    else {
      const { rows } = await bench.attempt(`SELECT encode(record_send(ROW($1::${binary})), 'hex')`, [text]);
      // A record starts with its count of fields, then the first one's type and length.
      values.push(Buffer.from(rows[0]?.[0] ?? '', 'hex').subarray(12));
    }
  }
  return values;
}

function digest({ picksAmongEqual }: RandomQuery, { rows, count }: { rows: Rows; count: number }): string {
  const loosely = (text: string | null) =>
    text
      ?.toLowerCase()
      .trimEnd()
      .replace(/\.0+$/, '')
      .replace(/^-0$/, '0')
      .replace('é', 'e')
      .replace('24:00:00', '1 day')
      .replace('1 0:00:00', '1 day');
  return JSON.stringify([
    count,
    rows.map((row) => JSON.stringify(picksAmongEqual ? row.map(loosely) : row)).sort(),
  ]);
}

test.each(SAMPLE_TYPES)(
  `no change that alters a result commits, and many others do: $sql (seed ${SEED})`,
  async (type) => {
    const random = new Random(type.sql);
    const triggers = Array.from({ length: TRIGGERS_PER_TYPE }, (_, at) =>
      randomTrigger(random, type, `s${at}`),
    );
    const definitions = triggers.map(({ definition }) => definition);
    await bench.define('RESET ALL; DROP TABLE IF EXISTS a, b, p CASCADE', sampleTables(type), ...definitions);
    const trial = new Trial(random, type);
    const writer = () => new QueryWriter(random, type);
    await bench.session.run('BEGIN');
    try {
      await trial.fill();
      for (const settings of SESSIONS) {
        await bench.configure('RESET ALL; SET jit = off', settings);
        const queries = QUERIES_PER_TYPE / SESSIONS.length;
        for (let query = 0; query < queries; query += 1) await trial.checkQuery(writer().write());
        for (let query = 0; query < queries * LOOKUPS_PER_QUERY; query += 1)
          await trial.checkQuery(writer().lookup());
      }
      for (const trigger of triggers) await trial.checkTrigger(trigger);
    } finally {
      await bench.session.run('ROLLBACK');
      trial.close();
    }
    const { altering, harmless, committed } = trial.counts;
    expect(altering).toBeGreaterThan(5);
    expect(committed / harmless).toBeGreaterThan(0.2);
  },
  QUERIES_PER_TYPE * HANG_MS_PER_QUERY,
);
