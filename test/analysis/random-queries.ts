import pg from 'pg';
import type { Random } from '../history/random.js';
import type { SampleType } from './sample-types.js';

/** Relations of the columns `id`, `k`, `v` and `w`, where `v` and `w` have the type under test. */
export function sampleTables(type: SampleType): string {
  const columns = `k int, v ${type.sql}, w ${type.sql}`;
  return `CREATE TABLE a (id int PRIMARY KEY, ${columns});
    CREATE TABLE b (gone int, id int PRIMARY KEY, ${columns}, UNIQUE (v)); ALTER TABLE b DROP gone;
    CREATE TABLE p (id int, ${columns}) PARTITION BY RANGE (id);
    CREATE TABLE p1 PARTITION OF p FOR VALUES FROM (0) TO (4);
    CREATE TABLE p2 (w ${type.sql}, v ${type.sql}, k int, id int);
    ALTER TABLE p ATTACH PARTITION p2 DEFAULT;
    CREATE VIEW swapped AS SELECT id, k, w AS v, v AS w FROM a WHERE k IN (0, 1, 2);
    CREATE VIEW padded AS SELECT a.id, b.k, a.v, b.w FROM a LEFT JOIN b USING (id)`;
}

export const STORES = ['a', 'b', 'p1', 'p2'];

/** `binary` is the type to send it as in binary format. */
export interface Value {
  readonly text: string | null;
  readonly binary?: string;
}

export interface RandomQuery {
  readonly sql: string;
  readonly parameters: readonly Value[];
  /** Which of several equal values it shows depends on where the rows lie. */
  readonly picksAmongEqual: boolean;
}

const OPERATORS = ['=', '=', '=', '<>', '<', '<=', '>', '>='];
const JOINS = ['JOIN', 'JOIN', 'LEFT JOIN', 'LEFT JOIN', 'RIGHT JOIN', 'FULL JOIN'];

/** Writes one statement whose result depends on the rows alone. It need not be valid. */
export class QueryWriter {
  readonly #random: Random;
  readonly #type: SampleType;
  readonly #parameters: Value[] = [];
  /** In a trigger's function, fields of NEW and OLD take the place of parameters. */
  readonly #inTrigger: boolean;
  #aliases = 0;
  #picksAmongEqual = false;

  constructor(random: Random, type: SampleType, inTrigger = false) {
    this.#inTrigger = inTrigger;
    this.#random = random;
    this.#type = type;
  }

  write(): RandomQuery {
    const sql = this.#oneOf(
      () => this.#select(),
      () => this.#select(),
      () => this.#select(),
      () => this.#limited(),
      () => this.#extreme(),
      () => this.#modification(),
      () =>
        `SELECT id FROM ${this.#source(1)} x WHERE ${this.#condition(['x'], 1)} ${this.#pick(['UNION', 'EXCEPT', 'INTERSECT ALL'])} SELECT k FROM ${this.#source(1)} y WHERE ${this.#condition(['y'], 1)}`,
      () =>
        `WITH a AS ${this.#pick(['', 'MATERIALIZED'])} (SELECT * FROM b x WHERE ${this.#condition(['x'], 0)}) ${this.#select()}`,
    );
    return { sql, parameters: this.#parameters, picksAmongEqual: this.#picksAmongEqual };
  }

  #pick<T>(items: readonly T[]): T {
    return this.#random.pick(items);
  }

  #oneOf(...writers: (() => string)[]): string {
    return this.#pick(writers)();
  }

  #alias(): string {
    this.#aliases += 1;
    return `t${this.#aliases}`;
  }

  #constant(column: string): string {
    if (this.#inTrigger) {
      const field = this.#pick(/[vw]$/.test(column) ? ['v', 'v', 'w'] : ['k']);
      return this.#pick([
        `NEW.${field}`,
        `NEW.${field}`,
        `OLD.${field}`,
        `coalesce(NEW.${field}, OLD.${field})`,
      ]);
    }
    if (!/[vw]$/.test(column))
      return this.#pick(['0', '1', '2', '3', '5', "'1'", '1.5', '-1', '1 + 1', '-(2 * 1 - 3)']);
    const { values, casts, bare } = this.#type;
    const text = this.#pick(values);
    const quoted = pg.escapeLiteral(text);
    const parameter = (value: Value) => `$${this.#parameters.push(value)}`;
    const binary = casts[0] ?? '';
    return this.#oneOf(
      () => quoted,
      () => (bare && /^[-\d]|^true|^false/.test(text) ? text : quoted),
      () => `${quoted}::${this.#pick(casts)}`,
      () => parameter({ text }),
      () => `${parameter({ text })}::${this.#pick(casts)}`,
      () => `${parameter({ text, binary })}::${binary}`,
      () =>
        this.#oneOf(
          () => quoted,
          () => 'NULL',
          () => parameter({ text: null }),
        ),
    );
  }

  #array(column: string): string {
    const { values, casts } = this.#type;
    if (!/[vw]$/.test(column)) return this.#pick(["'{1,2}'", 'ARRAY[0, 3]', "'{}'", "'{1,NULL}'"]);
    if (this.#inTrigger) return `ARRAY[${this.#constant(column)}, ${this.#constant(column)}]`;
    const members = [this.#pick(values), this.#pick(values)].map(
      (text) => `"${text.replaceAll('\\', '\\\\')}"`,
    );
    const text = `{${members.join(this.#pick([',', ', ', ',NULL,']))}}`;
    return this.#oneOf(
      () => pg.escapeLiteral(text),
      () => `$${this.#parameters.push({ text })}`,
      () => `$${this.#parameters.push({ text, binary: `${casts[0]}[]` })}::${casts[0]}[]`,
      () => `ARRAY[${this.#constant(column)}, ${this.#constant(column)}]`,
      () => `ARRAY[${this.#constant(column)}]::${this.#pick(casts)}[]`,
    );
  }

  #column(aliases: readonly string[], names = ['v', 'v', 'w', 'k', 'id']): string {
    const name = this.#pick(names);
    return this.#random.below(aliases.length > 1 ? 30 : 3) === 0 ? name : `${this.#pick(aliases)}.${name}`;
  }

  #equality(left: readonly string[], right: readonly string[]): string {
    const names = this.#pick([
      ['v', 'w'],
      ['id', 'k'],
    ]);
    return `${this.#column(left, names)} = ${this.#pick(right)}.${this.#pick(names)}`;
  }

  #test(aliases: readonly string[]): string {
    const column = this.#column(aliases);
    const value = () => this.#constant(column);
    const not = this.#pick(['', '', 'NOT']);
    return this.#oneOf(
      () => `${column} ${this.#pick(OPERATORS)} ${value()}`,
      () => `${column} ${this.#pick(OPERATORS)} ${value()}`,
      () => `${value()} ${this.#pick(OPERATORS)} ${column}`,
      () => `${column} ${not} IN (${value()}, ${value()})`,
      () => `${column} ${this.#pick(['= ANY', '= ANY', '<> ALL', '<> ANY'])} (${this.#array(column)})`,
      () => `${column} ${not} BETWEEN ${this.#pick(['', 'SYMMETRIC'])} ${value()} AND ${value()}`,
      () => `${column} IS ${not} NULL`,
      () => `${column} IS ${not} DISTINCT FROM ${value()}`,
      () =>
        `(${column}, ${this.#column(aliases, ['k'])}) ${this.#pick(OPERATORS)} (${value()}, ${this.#constant('k')})`,
      () => this.#equality(aliases, aliases),
      () => this.#oddTest(column, value),
      () => this.#expressionTest(aliases),
    );
  }

  /** A lookup by an expression and little else, so that its rows are often the ones that change. */
  lookup(): RandomQuery {
    const where = `${this.#expressionTest(['x'])} ${this.#pick(['', '', 'AND k < 3', 'OR k = 1'])}`;
    const sql = `SELECT id FROM ${this.#pick(['a', 'p', 'swapped', 'padded'])} x WHERE ${where}`;
    return { sql, parameters: this.#parameters, picksAmongEqual: false };
  }

  #expressionTest(aliases: readonly string[]): string {
    const column = this.#column(aliases, ['v', 'w']);
    const value = () => this.#constant(column);
    const fold = (text: string) => `${this.#pick(['lower', 'upper', 'trim', 'rtrim', ''])}(${text})`;
    const quoted = (texts: readonly string[]) => () => pg.escapeLiteral(this.#pick(texts));
    const days = quoted(['2029-12-30', '2029-12-31', '2030-01-01', '2030-01-02', 'infinity']);
    const fields = quoted(['a', 'A', '1', '1.0', 'true', '["a"]']);
    const zone = quoted(['UTC', 'Asia/Tokyo', 'America/Lima', 'UTC+30']);
    const any: [string, () => string][] = [
      [`coalesce(${column}, ${quoted(this.#type.values)()})`, value],
      [`${column}::text`, quoted(this.#type.values)],
    ];
    const forms: Record<string, () => [string, () => string][]> = {
      text: () => [
        [fold(column), value],
        [fold(fold(`${column}::text`)), () => fold(value())],
        [fold(`coalesce(${column}, 'A')`), () => fold(value())],
        [`md5(${column})`, () => `md5(${value()})`],
      ],
      date: () => [
        [`${column}::date`, days],
        [`date(${column})`, value],
        [`(${column} AT TIME ZONE ${zone()})::date`, days],
      ],
      jsonb: () => [
        [fold(`${column} ->> 'a'`), fields],
        [`${column} ->> ${this.#pick(["'a'", "'b'", '0'])}`, fields],
        [`${column} -> 'a' ->> 'a'`, fields],
        [fold(`coalesce(${column} ->> 'b', 'a')`), fields],
      ],
    };
    const own = Object.entries(forms).flatMap(([type, make]) =>
      this.#type.casts.includes(type) ? make() : [],
    );
    const [left, right] = this.#pick([...any, ...own, ...own]);
    return this.#oneOf(
      () => `${left} = ${right()}`,
      () => `${right()} ${this.#pick(OPERATORS)} ${left}`,
      () => `${left} ${this.#pick(['', '', 'NOT'])} IN (${right()}, ${right()})`,
      () => `${left} = ANY (ARRAY[${right()}, ${right()}])`,
    );
  }

  #oddTest(column: string, value: () => string): string {
    if (this.#type.sql === 'bool' && /[vw]$/.test(column)) {
      return `${column} ${this.#pick(['', 'IS TRUE', 'IS NOT TRUE', 'IS NOT FALSE', 'IS UNKNOWN'])}`;
    }
    return this.#oneOf(
      () => `${column}::text LIKE ${this.#pick(["'a%'", "'a_'", "'a'", "'%b'", "'é%'", "'a\\%'"])}`,
      () => `${column} ${this.#pick(OPERATORS)} ${value()} IS ${this.#pick(['NULL', 'NOT TRUE', 'FALSE'])}`,
      () => `coalesce(${column}, ${value()}) = ${value()}`,
      () => this.#pick(['true', 'false']),
    );
  }

  #condition(aliases: readonly string[], depth: number): string {
    if (depth <= 0) return this.#test(aliases);
    const inner = () => this.#condition(aliases, depth - 1 - this.#random.below(2));
    return this.#oneOf(
      inner,
      () => `${inner()} AND ${inner()}`,
      () => `${inner()} AND ${inner()}`,
      () => `(${inner()} OR ${inner()})`,
      () => `NOT (${inner()})`,
      () => this.#subquery(aliases, depth - 1),
    );
  }

  #subquery(outer: readonly string[], depth: number): string {
    const alias = this.#alias();
    const from = `FROM ${this.#source(depth)} ${alias} WHERE ${this.#condition([alias], depth)}`;
    const names = this.#pick([
      ['v', 'w'],
      ['id', 'k'],
    ]);
    const not = this.#pick(['', '', 'NOT']);
    return this.#oneOf(
      () => `${not} EXISTS (SELECT * ${from} AND ${this.#equality([alias], outer)})`,
      () => `${this.#column(outer, names)} ${not} IN (SELECT ${this.#pick(names)} ${from})`,
      () =>
        `${this.#column(outer, ['k'])} < (SELECT count(*) ${from} AND ${this.#condition([alias, ...outer], 0)})`,
      () =>
        `${this.#column(outer, ['id'])} ${this.#pick(['=', 'IN'])} (SELECT id ${from} ORDER BY k, id LIMIT 1)`,
    );
  }

  /** Anything with the four columns. */
  #source(depth: number): string {
    if (depth <= 0 || this.#random.below(3) > 0)
      return this.#pick(['a', 'a', 'b', 'b', 'p', 'swapped', 'padded']);
    const alias = this.#alias();
    const from = () => `FROM ${this.#source(depth - 1)} ${alias} WHERE ${this.#condition([alias], 0)}`;
    return this.#oneOf(
      () => `(SELECT * ${from()})`,
      () => `(SELECT k AS id, id AS k, w AS v, v AS w ${from()})`,
      () => `(SELECT * ${from()} ORDER BY id, k, v::text, w::text LIMIT 2)`,
      () => `(SELECT id, rank() OVER (ORDER BY k) AS k, v, w ${from()})`,
      () =>
        `(SELECT k AS id, count(*) AS k, NULL::${this.#type.casts[0]} AS v, NULL::${this.#type.casts[0]} AS w ${from()} GROUP BY ${this.#pick(['1', 'ROLLUP (1)'])})`,
      () =>
        `(SELECT DISTINCT ${this.#pick(['', 'ON (k)'])} k, id % 2 AS id, v::text, w::text ${from()} ORDER BY 1, 2, 3, 4)`,
      () => `(SELECT id, coalesce(k, 1) AS k, v, w ${from()})`,
      () => `(SELECT * ${from()} UNION ALL SELECT id, k, w, v FROM b)`,
    );
  }

  #from(): { aliases: string[]; sql: string } {
    const aliases = [this.#alias()];
    let sql = `${this.#source(1)} ${aliases[0]}`;
    for (let joins = this.#pick([0, 0, 1, 1, 2]); joins > 0; joins -= 1) {
      const alias = this.#alias();
      const on = () => `ON ${this.#equality([alias], aliases)}`;
      sql += this.#oneOf(
        () => ` ${this.#pick(JOINS)} ${this.#source(1)} ${alias} ${on()}`,
        () =>
          ` ${this.#pick(JOINS)} ${this.#source(1)} ${alias} ${on()} AND ${this.#condition([...aliases, alias], 0)}`,
        () => ` ${this.#pick(JOINS)} ${this.#source(0)} ${alias} USING (${this.#pick(['id', 'k'])})`,
        () =>
          ` LEFT JOIN LATERAL (SELECT z.id, ${aliases[0]}.k, z.v, z.w FROM b z WHERE ${this.#equality(['z'], aliases)}) ${alias} ON ${this.#condition([alias], 0)}`,
      );
      aliases.push(alias);
    }
    const where =
      this.#random.below(8) === 0 ? '' : `WHERE ${this.#condition(aliases, this.#random.below(3))}`;
    return { aliases, sql: `FROM ${sql} ${where}` };
  }

  #select(): string {
    const { aliases, sql } = this.#from();
    return this.#oneOf(
      () => `SELECT count(*) ${sql}`,
      () => `SELECT ${this.#column(aliases)} ${sql}`,
      () =>
        `SELECT ${this.#column(aliases)}, ${this.#pick(aliases)}${this.#pick(['.*', '', '::text'])} ${sql}`,
      () =>
        `SELECT ${this.#column(aliases, ['k'])}, count(${this.#column(aliases)}) ${sql} GROUP BY 1 HAVING count(*) < 3`,
    );
  }

  #limited(): string {
    this.#picksAmongEqual = true;
    const { aliases, sql } = this.#from();
    const direction = () =>
      `${this.#pick(['', 'DESC'])} ${this.#pick(['', '', 'NULLS FIRST', 'NULLS LAST'])}`;
    const [first, second] = [this.#column(aliases), this.#column(aliases)];
    const order = `ORDER BY ${this.#pick(['1', first, 'k'])} ${direction()}, 2 ${direction()}, 1`;
    const limit = this.#pick([
      'LIMIT 1',
      'LIMIT 2',
      'LIMIT 2 OFFSET 1',
      'LIMIT 0',
      'FETCH FIRST 2 ROWS WITH TIES',
    ]);
    return `SELECT ${this.#pick(['', '', 'DISTINCT'])} ${first} AS f, ${second} AS k ${sql} ${order} ${limit}`;
  }

  #extreme(): string {
    this.#picksAmongEqual = true;
    const { aliases, sql } = this.#from();
    const extreme = () => `${this.#pick(['min', 'max'])}(${this.#column(aliases)})`;
    return `SELECT ${extreme()}${this.#oneOf(
      () => '',
      () => '',
      () => `, ${extreme()}`,
      () => ', count(*)',
    )} ${sql}`;
  }

  #modification(): string {
    const table = this.#pick(['a', 'p']);
    const where = (aliases: string[]) => `WHERE ${this.#condition(aliases, 1)}`;
    const row = () => `(${this.#constant('id')}, 1, ${this.#constant('v')}, NULL)`;
    const unmatched = ['', 'WHEN NOT MATCHED THEN INSERT VALUES (100 + y.id, y.k)'];
    return this.#oneOf(
      () => `UPDATE ${table} x SET k = k + 1, v = w ${where(['x'])} RETURNING id, k, v`,
      () =>
        `UPDATE ${table} x SET k = 1 ${where(['x'])} RETURNING id, (SELECT count(*) FROM b WHERE b.k = x.k)`,
      () =>
        `DELETE FROM ${table} x USING b y ${where(['x', 'y'])} AND ${this.#equality(['x'], ['y'])} RETURNING x.id`,
      () =>
        `INSERT INTO b VALUES ${row()} ON CONFLICT ${this.#pick(['', '(id)', '(v)'])} DO NOTHING RETURNING id`,
      () =>
        `DELETE FROM a x WHERE id ${this.#pick(['=', 'IN'])} (SELECT ${this.#pick(['id', 'id', 'k'])} FROM ${this.#source(1)} y ${where(['y'])} ORDER BY k, id LIMIT 1) RETURNING v`,
      () =>
        `INSERT INTO b VALUES ${row()} ON CONFLICT (${this.#pick(['id', 'v'])}) DO UPDATE SET k = b.k + 1 RETURNING id, k`,
      () =>
        `MERGE INTO a x USING ${this.#source(0)} y ON x.id = y.id AND ${this.#condition(['x', 'y'], 0)} WHEN MATCHED AND x.k > 0 THEN DELETE ${this.#pick(unmatched)}`,
      () =>
        `UPDATE a x SET k = y.k FROM (VALUES (${this.#constant('v')}, 7), (${this.#constant('v')}, 7)) y (v, k) WHERE x.v = y.v RETURNING id`,
    );
  }
}
