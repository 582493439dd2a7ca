import { afterAll, beforeAll, expect, test } from 'vitest';
import { reachOfSteps } from '../../replica-agent/analysis/ddl-reach.js';
import { Random, SEED } from '../history/random.js';
import { type Change, Installed, type Known } from './installed.js';
import { randomDdl } from './random-ddl.js';

const CHANGES = Number(process.env.TEST_CHANGES ?? 100);

let db: Installed;
beforeAll(async () => {
  db = await Installed.start();
  await db.writer.run(
    "CREATE ROLE reader; CREATE FUNCTION fired() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NULL; END'",
  );
});
afterAll(() => db?.server.stop());

const sorted = (list: Iterable<unknown>) => Array.from(list, (each) => JSON.stringify(each)).sort();

/** All that the agent can learn from it. The lists that are sorted here have no order of their own. */
function contentsOf({ catalog, owned }: Known) {
  const { relations, sources, codeMay, defersTriggers, defersConstraints } = catalog;
  return {
    flags: { codeMay, defersTriggers, defersConstraints },
    relations: sorted(
      relations.map((each) => ({
        ...each,
        descendants: sorted(each.descendants),
        cascades: sorted(each.cascades),
      })),
    ),
    indexes: sorted([...sources.definitions].map(([oid, { indexNames }]) => [oid, sorted(indexNames)])),
    types: sorted(catalog.types.user),
    routines: sorted(catalog.routines.values()),
    sequences: sorted([...owned.values()].map((each) => ({ ...each, users: sorted(each.users) }))),
  };
}

/** A witness must report on all that a search of the whole catalog finds changed. */
async function expectFullTestimony({ steps }: Change): Promise<void> {
  const everything = `SELECT DISTINCT object FROM (SELECT * FROM pg_onecopy.other_definitions()
    UNION ALL SELECT * FROM pg_onecopy.relation_definitions(ARRAY(SELECT oid FROM pg_class WHERE oid >= 16384))) d WHERE pg_onecopy.mine(xmin)`;
  const reported = `SELECT object FROM pg_onecopy.describe_objects('{}', true, ${reachOfSteps(steps)?.kind === 'locked'})`;
  expect(sorted(await db.writer.run(reported)), JSON.stringify(steps)).toEqual(
    sorted(await db.writer.run(everything)),
  );
}

test(`a catalog that is read in part equals one that is read whole, seed ${SEED}`, async () => {
  const random = new Random('ddl');
  let known = await db.read();
  let inPart = 0;
  for (let done = 0; done < CHANGES; ) {
    const commands = Array.from({ length: random.below(5) === 0 ? 2 : 1 }, () => randomDdl(random));
    const change = await db.change(known.catalog, commands, done % 4 === 0 ? expectFullTestimony : undefined);
    if (!change) continue;
    done += 1;
    known = await db.read(known, change);
    if (!known.changed) continue;
    inPart += 1;
    expect(contentsOf(known), commands.join('; ')).toEqual(contentsOf(await db.read()));
  }
  expect(inPart).toBeGreaterThan(CHANGES / 2);
});

test('a view that a lock kept from being printed is printed after the next change', async () => {
  await db.writer.run('CREATE TABLE held (n int); CREATE VIEW of_held AS TABLE held', 'BEGIN', 'LOCK held');
  const blind = await db.read();
  expect(blind.catalog.byName('public.of_held')?.view?.text).toBeNull();
  await db.writer.run('ROLLBACK');
  const change = await db.change(blind.catalog, ['CREATE TABLE unrelated ()']);
  const { catalog, changed } = await db.read(blind, change ?? undefined);
  expect([changed !== null, catalog.byName('public.of_held')?.view?.text]).toEqual([
    true,
    expect.stringContaining('held'),
  ]);
});

test('a view follows a field of a composite type that ALTER TABLE renames', async () => {
  await db.writer.run(
    'CREATE TYPE pair AS (x int); CREATE TABLE pairs (p pair); CREATE VIEW xs AS SELECT (p).x FROM pairs',
  );
  const before = await db.read();
  const change = await db.change(before.catalog, [
    'ALTER TABLE pair RENAME x TO y',
    'CREATE TABLE beside ()',
  ]);
  const { catalog } = await db.read(before, change ?? undefined);
  expect(catalog.byName('public.xs')?.view?.text).toContain('.y');
});

test('a reload and a testimony read as many rows with many tables as with few', async () => {
  const rowsRead = `SELECT sum(pg_stat_get_xact_tuples_returned(oid))::int FROM pg_class
    WHERE relnamespace IN ('pg_catalog'::regnamespace, 'pg_onecopy'::regnamespace) AND relkind IN ('r', 'i')`;
  const during = async (connection: Installed['reader'], work: () => Promise<unknown>) => {
    const [first, second] = [
      await connection.value<number>(rowsRead),
      await connection.value<number>(rowsRead),
    ];
    await work();
    return (await connection.value<number>(rowsRead)) - second - (second - first);
  };
  const cost = async (table: string) => {
    const known = await db.read();
    const create = `CREATE TABLE ${table} (id serial PRIMARY KEY, n int CHECK (n > 0))`;
    let testimony = 0;
    const change = await db.change(known.catalog, [create], async () => {
      testimony = await during(db.writer, () =>
        db.writer.run("SELECT pg_onecopy.describe_objects('{}', true, true)"),
      );
    });
    await db.reader.run('BEGIN ISOLATION LEVEL REPEATABLE READ');
    const reload = await during(db.reader, () => db.readInside(known, change ?? undefined));
    await db.reader.run('ROLLBACK');
    return { testimony, reload };
  };
  await cost('warming');
  const few = await cost('with_few');
  for (let n = 0; n < 60; n += 1)
    await db.writer.run(`CREATE TABLE many${n} (id serial PRIMARY KEY CHECK (id > 0))`);
  await cost('warming_again');
  const many = await cost('with_many');
  expect(many.testimony).toBeLessThan(few.testimony + 30);
  expect(many.reload).toBeLessThan(few.reload + 30);
});
