import { type Column, isComparable, type Relation } from '../catalog.js';
import { type Chooser, comparableColumns, type Weighted } from './chooser.js';
import { useLargeObjects } from './large-objects.js';
import { isOrdered, isText, literal, quoted, valueFor } from './values.js';

// Plans and the order of rows differ between servers. So no predicate can raise an error, and no assignment
// can succeed in one order of rows and fail in another.

export function predicate(choose: Chooser, relation: Relation): string {
  const ordered = relation.columns.filter((column) => isComparable(column) && isOrdered(column));
  if (choose.chance(25)) {
    const { name, type } = choose.among(ordered);
    const compared = `${name} ${choose.of('=', '<', '>=', '<>')} ${literal(choose, type)}::${type}`;
    return choose.of(compared, compared, `${name} IS NOT NULL`, `${name}::text < 'a'`);
  }
  const id = choose.usedId();
  return choose.of(
    `id % 3 = ${choose.below(3)}`,
    `id % 5 = ${choose.below(5)}`,
    `id BETWEEN ${id} AND ${id + 40}`,
    `id IN (${id}, ${id + 1}, ${id + 2})`,
    `id = (SELECT max(id) FROM ${relation.name})`,
    `id > ${id}`,
  );
}

function target(choose: Chooser, fits: (table: Relation) => boolean = () => true): Relation {
  const anything = choose.chance(8);
  return choose.relation(anything ? 'rpv' : 'rp', (table) => (anything || !table.bound) && fits(table));
}

const readable = (choose: Chooser) => choose.relation('rpvm', ({ populated }) => populated);
const isWritable = (column: Column) => isComparable(column) && !column.generated && column.name !== 'id';

function returning(choose: Chooser, table: Relation): string {
  const columns = choose.some(comparableColumns(table), 4);
  const images = choose.catalog.major >= 18 && choose.chance(25);
  const list = images ? columns.flatMap((name) => [`old.${name}`, `new.${name}`]) : columns;
  return choose.maybe(35, ` RETURNING ${list.join(', ')}`);
}

function newRow(choose: Chooser, table: Relation) {
  const columns = table.columns.filter((it) => isWritable(it) && (it.notNull || choose.chance(92)));
  return {
    names: ['id', ...columns.map(({ name }) => name)].join(', '),
    values: (id: number | string) => [id, ...columns.map((column) => valueFor(choose, column))].join(', '),
  };
}

function assignments(choose: Chooser, table: Relation): string {
  const value = (column: Column) => {
    if (!isWritable(column) || choose.chance(5)) return 'DEFAULT';
    return valueFor(choose, column);
  };
  const columns = choose.some(
    table.columns.filter(({ name }) => name !== 'id'),
    2,
  );
  return columns.map((column) => `${column.name} = ${value(column)}`).join(', ');
}

export function insert(choose: Chooser, table = target(choose)): string {
  const { names, values } = newRow(choose, table);
  const rows = choose.times(4, () => `(${values(choose.chance(4) ? choose.usedId() : choose.freshId())})`);
  return `INSERT INTO ${table.name} (${names}) VALUES ${rows.join(', ')}`;
}

function insertSeries(choose: Chooser, table = target(choose)): string {
  const { names, values } = newRow(choose, table);
  const first = choose.freshId(8);
  return `INSERT INTO ${table.name} (${names}) SELECT ${values('g')} FROM generate_series(${first}, ${first + 7}) g`;
}

function upsert(choose: Chooser, table = target(choose, ({ keyed }) => keyed)): string {
  const { names, values } = newRow(choose, table);
  const id = choose.of(`(SELECT coalesce(max(id), 0) FROM ${table.name})`, `${choose.freshId()}`);
  const { name } = choose.column(table, isWritable);
  const action = choose.of(
    'DO NOTHING',
    `(id) DO UPDATE SET ${name} = excluded.${name}`,
    `(id) DO UPDATE SET ${assignments(choose, table)} WHERE excluded.id % 4 > 0`,
  );
  return `INSERT INTO ${table.name} (${names}) VALUES (${values(id)}) ON CONFLICT ${action}`;
}

function update(choose: Chooser, table = target(choose)): string {
  const texts = table.columns.filter((column) => isWritable(column) && isText(column));
  let set = assignments(choose, table);
  if (choose.chance(15)) set = choose.of('id = -id', 'id = id');
  else if (texts.length > 0 && choose.chance(20)) set = `${choose.among(texts).name} = id || ' changed'`;
  return `UPDATE ${choose.maybe(8, 'ONLY ')}${table.name} SET ${set} WHERE ${predicate(choose, table)}`;
}

function remove(choose: Chooser, table = target(choose)): string {
  const where = `${predicate(choose, table)}${choose.maybe(70, ' AND id % 2 = 0')}`;
  return `DELETE FROM ${choose.maybe(8, 'ONLY ')}${table.name} WHERE ${where}`;
}

function joined(choose: Chooser): string {
  const table = target(choose);
  const other = `(SELECT DISTINCT id % 7 AS rest FROM ${readable(choose).name}) other`;
  return choose.of(
    `UPDATE ${table.name} SET ${assignments(choose, table)} FROM ${other} WHERE id % 14 = other.rest`,
    `DELETE FROM ${table.name} USING ${other} WHERE id % 28 = other.rest`,
  );
}

function merge(choose: Chooser): string {
  const table = choose.relation('rp', ({ bound }) => !bound);
  const { names, values } = newRow(choose, table);
  const source = `SELECT max(id) FROM ${table.name} HAVING count(*) > 0 UNION SELECT ${choose.freshId()}`;
  const recent = choose.catalog.major >= 17;
  return [
    `MERGE INTO ${table.name} goal USING (${source}) source (wanted) ON goal.id = wanted`,
    choose.maybe(40, 'WHEN MATCHED AND wanted % 2 = 0 THEN DELETE'),
    `WHEN MATCHED THEN UPDATE SET ${assignments(choose, table)}`,
    `WHEN NOT MATCHED THEN INSERT (${names}) VALUES (${values('wanted')})`,
    choose.maybe(recent ? 25 : 0, 'WHEN NOT MATCHED BY SOURCE AND goal.id % 9 = 0 THEN DELETE'),
    choose.maybe(recent ? 40 : 0, 'RETURNING merge_action(), goal.id'),
  ].join(' ');
}

function withWrite(choose: Chooser): string {
  const table = target(choose);
  const write = choose.among([insert, update, remove])(choose, table);
  return `WITH changed AS (${write} RETURNING id) ${choose.of(
    'SELECT id FROM changed',
    'SELECT 1',
    "INSERT INTO app.journal (what, id) SELECT 'with', id FROM changed",
  )}`;
}

export function select(choose: Chooser, relation = readable(choose)): string {
  const columns = ['id', ...choose.some(comparableColumns(relation), 5).filter((name) => name !== 'id')];
  return `SELECT ${columns.join(', ')} FROM ${relation.name} WHERE ${predicate(choose, relation)}`;
}

function report(choose: Chooser): string {
  const [a, b] = [readable(choose), readable(choose)];
  const column = choose.among(comparableColumns(a));
  return choose.of(
    `SELECT count(*), sum(id), string_agg(${column}::text, '|' ORDER BY ${column}::text) FROM ${a.name}`,
    `SELECT a.${column}, b.id FROM ${a.name} a LEFT JOIN ${b.name} b ON b.id = a.id + 1`,
    `SELECT id FROM ${a.name} EXCEPT SELECT id FROM ${b.name} ORDER BY 1 LIMIT 5`,
    `SELECT to_jsonb(${column}) FROM ${a.name} WHERE id NOT IN (SELECT id FROM ${b.name})`,
    `${select(choose, choose.relation('rp'))} FOR ${choose.of('UPDATE', 'SHARE', 'KEY SHARE')}`,
  );
}

/** One write that returns no rows, so that it can stand inside a function. */
export function write(choose: Chooser): string {
  return choose.among([insert, insert, insertSeries, upsert, update, update, remove, joined])(choose);
}

function hiddenWrite(choose: Chooser): string | string[] {
  const [sql, name] = [write(choose), choose.name()];
  const security = choose.maybe(30, ' SECURITY DEFINER') + choose.maybe(30, " SET DateStyle = 'German'");
  const create = `CREATE FUNCTION app.${name}() RETURNS void${security}`;
  return choose.among([
    `SELECT app.run(${quoted(sql)})`,
    `SELECT app.attempt(${quoted(sql)})`,
    `DO $do$ BEGIN ${sql}; END $do$`,
    `DO $do$ BEGIN ${sql}; BEGIN ${write(choose)}; RAISE 'undone'; EXCEPTION WHEN OTHERS THEN END; END $do$`,
    [`${create} LANGUAGE sql AS $body$ ${sql} $body$`, `SELECT app.${name}()`],
    [`${create} LANGUAGE plpgsql AS $body$ BEGIN ${sql}; END $body$`, `SELECT app.${name}()`],
    [`CREATE PROCEDURE app.${name}() LANGUAGE sql AS $body$ ${sql} $body$`, `CALL app.${name}()`],
    [`PREPARE ${name} AS ${sql}`, `EXECUTE ${name}`],
  ]);
}

function batches(choose: Chooser): string | string[] {
  const end = () => choose.of('COMMIT', 'COMMIT', 'ROLLBACK') + choose.maybe(25, ' AND CHAIN');
  const batch = () => `${write(choose)}; ${choose.maybe(15, 'SET CONSTRAINTS ALL IMMEDIATE; ')}${end()};`;
  const [code, name] = [choose.times(3, batch).join(' '), `app.${choose.name()}`];
  const create = `CREATE PROCEDURE ${name}() LANGUAGE plpgsql AS $body$ BEGIN ${code} END $body$`;
  return choose.among([
    `DO $do$ BEGIN ${code} ${write(choose)}; END $do$`,
    `DO $do$ DECLARE turn record; BEGIN FOR turn IN VALUES (1), (2) LOOP ${code} END LOOP; END $do$`,
    [create, `CALL ${name}()`],
    [create, `DO $do$ BEGIN ${write(choose)}; CALL ${name}(); ${write(choose)}; END $do$`],
  ]);
}

function draw(choose: Chooser): string {
  const sequence = quoted(choose.among(choose.catalog.sequences).name);
  return choose.of(`SELECT nextval(${sequence}) > 0`, `SELECT setval(${sequence}, ${1 + choose.below(900)})`);
}

const returned = (make: (choose: Chooser, table: Relation) => string) => (choose: Chooser) => {
  const table = target(choose, ({ keyed }) => keyed || make !== upsert);
  return make(choose, table) + returning(choose, table);
};

export const DATA: Weighted = [
  [10, returned(insert)],
  [2, returned(insertSeries)],
  [3, returned(upsert)],
  [7, returned(update)],
  [3, returned(remove)],
  [1, joined],
  [3, merge],
  [2, withWrite],
  [5, hiddenWrite],
  [2, batches],
  [2, useLargeObjects],
  [3, select],
  [3, report],
  [1, draw],
];
