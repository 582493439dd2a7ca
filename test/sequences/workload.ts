import pg from 'pg';
import { Random } from '../history/random.js';
import type { Connection } from '../support/connection.js';
import { until } from '../support/until.js';
import type { Deployment } from './deployment.js';
import type { Draw } from './oracle.js';
import { FUNCTIONS, KINDS, Source } from './source.js';

const CLIENTS = 8;
const TRANSACTIONS_PER_CONNECTION = 25;
const COMMITS_PER_MOVE = 5;
/** Clients favour the newest sequences, so that each is contended from its first value on. */
const BUSY_SOURCES = 5;

const codeOf = (error: unknown) => (error instanceof pg.DatabaseError ? error.code : undefined);
/** Raised on purpose, by `1 / 0` or RAISE. */
const isPlanned = (error: unknown) => ['22012', 'P0001'].includes(codeOf(error) ?? '');
/** A connection that is pinned to a removed replica is ended with a code of its own. */
const isOutage = (error: unknown) =>
  !(error instanceof pg.DatabaseError) || error.severity === 'FATAL' || /^(08|57P0)/.test(error.code ?? '');

/** Clients that draw on every replica, and an operator who creates sequences and moves them meanwhile. */
export class Workload {
  readonly draws: Draw[] = [];
  /** Errors that are neither planned, nor 40001, nor explained by a fault. */
  readonly surprises = new Set<string>();
  /** The ways of drawing that have committed. */
  readonly ways = new Set<string>();
  readonly sources: Source[] = [];
  #commits = 0;
  #faults = 0;
  #calm: number | undefined = 0;
  #stopping = false;
  #running: Promise<unknown> = Promise.resolve();
  readonly #deployment: Deployment;

  constructor(deployment: Deployment) {
    this.#deployment = deployment;
  }

  async start(): Promise<void> {
    const random = new Random('operator');
    await this.#attempt(random, FUNCTIONS);
    for (const kind of KINDS) await this.#create(random, kind);
    const clients = Array.from({ length: CLIENTS }, (_, number) => this.#client(number));
    const surprised = (error: unknown) => this.surprises.add(String(error));
    this.#running = Promise.all([...clients, this.#operator(random)].map((loop) => loop.catch(surprised)));
  }

  async stop(): Promise<void> {
    this.#stopping = true;
    await this.#running;
  }

  async untilCommitted(count: number): Promise<void> {
    for (const goal = this.#commits + count; this.#commits < goal && !this.#stopping; ) {
      const before = this.#commits;
      await until(() => this.#commits > before || this.#stopping);
    }
  }

  async during(fault: () => Promise<void>): Promise<void> {
    this.#calm = undefined;
    await fault();
    this.#calm = ++this.#faults;
  }

  async #client(number: number): Promise<void> {
    const random = new Random(`client ${number}`);
    for (let turn = number; !this.#stopping; turn++) {
      const { db, replica } = await this.#connect(turn);
      const calm = this.#calm;
      try {
        for (let left = TRANSACTIONS_PER_CONNECTION; left > 0 && !this.#stopping; left--) {
          const open = this.sources.filter(({ isOpen }) => isOpen);
          const source = random.pick(random.below(4) > 0 ? open.slice(-BUSY_SOURCES) : open);
          await source.use(() => this.#transaction(random, db, replica, source));
        }
      } catch (error) {
        this.#judge(error, calm);
      }
      await db.end();
    }
  }

  async #transaction(random: Random, db: Connection, replica: string, source: Source): Promise<void> {
    const [calm, drawn] = [this.#calm, [] as { way: string; value: bigint }[]];
    const draw = async () => {
      const [way, sql] = random.pick(Object.entries(source.draws));
      for (const { value } of await db.run<{ value: string | null }>(sql)) {
        // The function that swallows errors has no value to return if the draw itself failed.
        if (value !== null) drawn.push({ way, value: BigInt(value) });
      }
    };
    const fail = () => db.run(`INSERT INTO ${source.table} SELECT nextval('${source.sequence}') / 0`);
    const ending = random.pick(['alone', 'alone', 'alone', 'COMMIT', 'COMMIT', 'ROLLBACK', 'failure']);
    let committed = false;
    try {
      if (ending !== 'alone') await db.run('BEGIN');
      await draw();
      if (ending !== 'alone') {
        if (random.below(2) === 0) await draw();
        await (ending === 'failure' ? fail() : db.run(ending));
      }
      committed = ending !== 'ROLLBACK';
    } catch (error) {
      if (!isPlanned(error) && codeOf(error) !== '40001') throw error;
      await db.run('ROLLBACK');
    } finally {
      const facts = { sequence: source.sequence, era: source.era, committed };
      for (const { way, value } of drawn) {
        source.saw(value);
        this.draws.push({ ...facts, value, calm: this.#stillCalm(calm), origin: `${way} on ${replica}` });
        if (committed) this.ways.add(way);
      }
      if (committed) this.#commits += 1;
    }
  }

  async #operator(random: Random): Promise<void> {
    while (!this.#stopping) {
      await this.untilCommitted(COMMITS_PER_MOVE);
      const source = random.pick(this.sources.slice(-BUSY_SOURCES));
      await random.pick([
        () => this.#create(random, random.pick(KINDS)),
        () => this.#jump(random, source),
        () => this.#jump(random, source),
        () => this.#resynchronize(random, source),
        () => this.#rewind(random, source),
      ])();
    }
  }

  /** One whose creation has an unknown outcome is left unused. */
  async #create(random: Random, kind: Source['kind']): Promise<void> {
    const source = new Source(kind, random.below(2 ** 32));
    if (await this.#attempt(random, source.definition)) this.sources.push(source);
  }

  /** Never tried again: the second try could be a move backwards. */
  async #jump(random: Random, source: Source): Promise<void> {
    await this.#attempt(random, random.pick(setvals(source, source.nextJump(), random.below(2) === 0)));
  }

  /** What scripts do after a load. Whether it takes effect or not, no value that was shown may come again. */
  async #resynchronize(random: Random, source: Source): Promise<void> {
    if (source.kind.cached) return;
    await source.alone(async () => {
      if (source.furthest === undefined) return;
      await this.#attempt(random, random.pick(setvals(source, source.furthest, random.below(2) === 0)));
    });
  }

  async #rewind(random: Random, source: Source): Promise<void> {
    const restart = `ALTER SEQUENCE ${source.sequence} RESTART`;
    // After a setval, other sessions go on with the values that they have cached.
    const others = source.kind.cached ? [] : setvals(source, 50n * source.kind.direction, false);
    const sql = random.pick([restart, `DO $$ BEGIN ${restart}; END $$`, ...others]);
    await source.alone(async () => {
      await until(() => this.#attempt(random, sql));
      source.beginEra();
    });
  }

  /** Whether it is known to have succeeded. */
  async #attempt(random: Random, sql: string): Promise<boolean> {
    const { db } = await this.#connect(random.below(12));
    const calm = this.#calm;
    try {
      await db.run(sql);
      return true;
    } catch (error) {
      this.#judge(error, calm);
      return false;
    } finally {
      await db.end();
    }
  }

  #connect(turn: number): Promise<{ db: Connection; replica: string }> {
    let next = turn;
    return until(async () => {
      const { replicas } = this.#deployment;
      const replica = replicas[next++ % replicas.length] ?? '';
      return { db: await this.#deployment.connect(replica), replica };
    });
  }

  #judge(error: unknown, calmAtConnect: number | undefined): void {
    if (isPlanned(error) || codeOf(error) === '40001') return;
    if (isOutage(error) && this.#stillCalm(calmAtConnect) === undefined) return;
    this.surprises.add(`${codeOf(error)} ${error}`);
  }

  #stillCalm(calm: number | undefined): number | undefined {
    return calm === this.#calm ? calm : undefined;
  }
}

function setvals({ sequence }: Source, value: bigint, failing: boolean): string[] {
  const call = `setval('${sequence}', ${value})`;
  const hidden = [`PERFORM ${call};`, `EXECUTE $sql$ SELECT ${call} $sql$;`];
  const blocks = hidden.map(
    (step) => `DO $$ BEGIN ${step} ${failing ? "RAISE 'a later step fails';" : ''} END $$`,
  );
  return failing
    ? [`SELECT ${call} / 0`, `BEGIN; SELECT ${call}; ROLLBACK`, ...blocks]
    : [`SELECT ${call}`, ...blocks];
}
