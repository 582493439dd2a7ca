import { Random } from '../history/random.js';
import type { Comparison } from './comparison.js';
import { Chooser, NothingToChoose, type Weighted } from './statements/chooser.js';
import { DATA, insert, select, write } from './statements/data.js';
import { FIXTURE, SESSION_START, teardown } from './statements/fixture.js';
import { MIGRATIONS, maintenance } from './statements/migrations.js';
import { ADDITIONS, createPartitioned, createTable, createType } from './statements/schema.js';
import { changeSetting } from './statements/settings.js';
import { quoted } from './statements/values.js';
import { REPLICAS } from './subject.js';

const STATEMENTS_PER_CHECK = 100;
const LEAVES_CATALOG = /^(INSERT|UPDATE|DELETE|MERGE|WITH|EXECUTE|PREPARE|CALL|SAVEPOINT|BEGIN)\b/;
/** Documented refusals, which would only use up the share that may be refused. */
const NOT_IN_FUNCTIONS = /^(REASSIGN|CLUSTER|SELECT)\b/;

const CHANGES: Weighted = [
  [26, (choose) => choose.make(MIGRATIONS)],
  [8, (choose) => choose.make(ADDITIONS)],
  [2, createTable],
  [1, createPartitioned],
  [1, createType],
];

function hiddenChange(choose: Chooser): string | string[] {
  const statements = choose.make(CHANGES);
  if (statements.some((text) => NOT_IN_FUNCTIONS.test(text))) return statements;
  if (choose.chance(50)) statements.unshift(write(choose));
  return choose.of(
    `DO $outer$ BEGIN ${statements.join('; ')}; END $outer$`,
    `DO $outer$ BEGIN ${statements.map((text) => `EXECUTE ${quoted(text)};`).join(' ')} END $outer$`,
    statements.join('; '),
  );
}

function throughTemporary(choose: Chooser): string {
  const name = choose.name();
  return [
    `CREATE TEMP TABLE ${name} AS ${select(choose)}`,
    `INSERT INTO app.journal (what, id) SELECT 'temporary', max(id) FROM ${name}`,
    `DROP TABLE ${name}`,
  ].join('; ');
}

const WORK: Weighted = [
  [62, (choose) => choose.make(DATA)],
  [22, (choose) => choose.make(CHANGES)],
  [5, hiddenChange],
  [1, throughTemporary],
];

/** One fresh schema, from its creation to its removal. Its choices depend on the seed and its number alone. */
export class Round {
  readonly #comparison: Comparison;
  readonly #choose: Chooser;
  #replica: string = REPLICAS[0];

  static async start(comparison: Comparison, number: number): Promise<Round> {
    const choose = new Chooser(new Random(`round ${number}`), await comparison.catalog(REPLICAS[0]));
    return new Round(comparison, choose);
  }

  private constructor(comparison: Comparison, choose: Chooser) {
    this.#comparison = comparison;
    this.#choose = choose;
  }

  async run(statements: number): Promise<void> {
    const { script } = this.#comparison;
    await this.#createSchema();
    while (script.length < statements) {
      const nextCheck = Math.min(statements, script.length + STATEMENTS_PER_CHECK);
      while (script.length < nextCheck) await this.#act();
      await this.#comparison.compareContents(this.#choose.among(REPLICAS));
    }
    await this.#send('RESET ROLE');
    await this.#send('RESET session_replication_role');
    for (const text of teardown(this.#choose.catalog)) await this.#send(text);
    await this.#comparison.compareContents(this.#choose.among(REPLICAS));
  }

  async #createSchema(): Promise<void> {
    for (const replica of REPLICAS)
      await this.#comparison.run({ replica, text: SESSION_START, extended: false });
    for (const text of FIXTURE) await this.#send(text);
    const stages: Weighted = [
      [5, createType],
      [4, createTable],
      [1, createPartitioned],
      [8, (choose) => insert(choose)],
      [8, (choose) => choose.make(ADDITIONS)],
    ];
    for (const [count, maker] of stages) {
      for (let made = 0; made < count; made++) await this.#make([[1, maker]]);
    }
  }

  async #act(): Promise<void> {
    const choose = this.#choose;
    if (choose.chance(30)) {
      this.#replica = choose.among(REPLICAS);
      choose.catalog = await this.#comparison.catalog(this.#replica);
    }
    if (choose.chance(10)) await this.#transaction();
    else if (choose.chance(choose.catalog.superuser ? 10 : 25))
      await this.#send(changeSetting(choose, false));
    else await this.#make(choose.chance(2) ? [[1, maintenance]] : WORK);
  }

  async #transaction(): Promise<void> {
    const choose = this.#choose;
    const level = choose.of('SERIALIZABLE', 'REPEATABLE READ', 'READ COMMITTED');
    await this.#send(`BEGIN${choose.maybe(40, ` ISOLATION LEVEL ${level}`)}`);
    let savepoints = 0;
    for (let left = 2 + choose.below(6); left > 0; left--) {
      if (choose.chance(30)) await this.#send(`SAVEPOINT s${++savepoints}`);
      if (choose.chance(12)) await this.#send(changeSetting(choose, choose.chance(75)));
      if (choose.chance(8)) await this.#send(`SET CONSTRAINTS ALL ${choose.of('DEFERRED', 'IMMEDIATE')}`);
      await this.#make(WORK);
      if (savepoints > 0 && (this.#failed || choose.chance(15))) {
        savepoints = 1 + choose.below(savepoints);
        await this.#send(`ROLLBACK TO s${savepoints}`);
      } else if (savepoints > 0 && choose.chance(15)) await this.#send(`RELEASE s${savepoints--}`);
      if (this.#failed) break;
    }
    await this.#send(choose.chance(88) ? 'COMMIT' : 'ROLLBACK');
  }

  get #failed(): boolean {
    return this.#comparison.status(this.#replica) === 'E';
  }

  async #make(makers: Weighted): Promise<void> {
    let statements: string[] = [];
    try {
      statements = this.#choose.make(makers);
    } catch (error) {
      if (!(error instanceof NothingToChoose)) throw error;
    }
    for (const text of statements) if (!(await this.#send(text))) break;
  }

  async #send(text: string): Promise<boolean> {
    const extended = !text.includes('; ') && this.#choose.chance(30);
    const succeeded = await this.#comparison.run({ replica: this.#replica, text, extended });
    const sameCatalog = LEAVES_CATALOG.test(text) && !text.includes('; ');
    if (!sameCatalog && !this.#failed) this.#choose.catalog = await this.#comparison.catalog(this.#replica);
    return succeeded;
  }
}
