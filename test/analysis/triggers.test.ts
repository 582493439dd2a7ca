import { afterAll, beforeAll, expect, test } from 'vitest';
import { Bench } from './harness.js';

const COUNT = 'UPDATE topic SET replies = replies + 1 WHERE id = NEW.topic;';
const BY_KEY = ['topic [replies] id = 7'];
const WIDENED = ['topic [id replies] true'];

interface Case {
  /** Between BEGIN and RETURN NEW, unless it has a BEGIN of its own. */
  readonly body?: string;
  readonly when?: string;
  readonly each?: string;
  readonly options?: string;
  /** More DDL. Here and in the statement, `$t` is the trigger's table. */
  readonly also?: string;
  readonly statement?: string;
  /** For the row `(1, 7, 'Ann')`. Null where the statement stays opaque. */
  readonly reads: readonly string[] | null;
}

const other = (name: string) =>
  `CREATE TRIGGER z BEFORE INSERT ON $t FOR EACH ROW EXECUTE FUNCTION ${name}()`;

const CASES: Record<string, Case> = {
  'a counter': { reads: BY_KEY },
  'a counter for every command': {
    body: `IF TG_OP = 'INSERT' THEN ${COUNT} ELSE UPDATE topic SET replies = replies - 1 WHERE id = OLD.topic; END IF;`,
    reads: ['topic [replies] false', ...BY_KEY],
  },
  'either record': {
    body: 'PERFORM FROM topic WHERE id = coalesce(OLD.topic, NEW.topic);',
    reads: ['topic [] id = 7'],
  },
  'an upsert': {
    body: 'INSERT INTO topic VALUES (NEW.topic, 1) ON CONFLICT (id) DO UPDATE SET replies = topic.replies + 1;',
    reads: ['topic [id replies] id = 7'],
  },
  'an expression': {
    body: "IF EXISTS (SELECT FROM topic WHERE lower(title) = lower(NEW.author)) THEN RAISE 'no'; END IF;",
    reads: ['topic [title] fold(title) in (Ann)'],
  },
  'a notification': { body: `${COUNT} PERFORM pg_notify('c', ''); NOTIFY c;`, reads: BY_KEY },
  'SECURITY DEFINER': { options: 'SECURITY DEFINER SET search_path = public', reads: BY_KEY },
  'BEFORE, with a neighbour that sets another field': { when: 'BEFORE', also: other('signs'), reads: BY_KEY },

  'a field that it assigns': { body: `NEW.topic := 8; ${COUNT}`, reads: WIDENED },
  'a field that it selects into': { body: `SELECT 8 INTO NEW.topic; ${COUNT}`, reads: WIDENED },
  'a field that takes a diagnostic': {
    body: `GET DIAGNOSTICS NEW.topic = ROW_COUNT; ${COUNT}`,
    reads: WIDENED,
  },
  'a record that it assigns': { body: `NEW := ROW(1, 8, ''); ${COUNT}`, reads: WIDENED },
  'a record that it selects into': { body: `SELECT 1, 8, '' INTO NEW; ${COUNT}`, reads: WIDENED },
  'BEFORE, with a neighbour that sets the field': { when: 'BEFORE', also: other('moves'), reads: WIDENED },
  'a variable with the name of a column': {
    body: '#variable_conflict use_variable\nDECLARE id int := 7; BEGIN UPDATE topic SET replies = 0 WHERE id = NEW.topic; RETURN NEW; END',
    reads: WIDENED,
  },
  'a label with the name of a table': {
    body: '#variable_conflict use_variable\n<<t>> DECLARE id int := 7; BEGIN PERFORM FROM topic t WHERE t.id = 7; RETURN NEW; END',
    reads: ['topic [id replies title] true'],
  },
  'a table that goes by NEW': {
    body: '#variable_conflict use_column\nBEGIN PERFORM FROM topic new WHERE replies = new.id; RETURN NEW; END',
    reads: ['topic [id replies title] true'],
  },
  'a field with a collation of its own': {
    body: 'PERFORM FROM topic WHERE title = NEW.author;',
    also: 'ALTER TABLE $t ALTER author TYPE text COLLATE loose',
    reads: ['topic [title] true'],
  },

  'BEFORE, when it may drop the row': {
    when: 'BEFORE',
    body: `${COUNT} IF FOUND THEN RETURN NULL; END IF;`,
    reads: null,
  },
  'BEFORE, when a neighbour may': { when: 'BEFORE', also: other('drops'), reads: null },
  'BEFORE, when ON CONFLICT may': {
    when: 'BEFORE',
    statement: 'INSERT INTO $t VALUES (1) ON CONFLICT DO NOTHING',
    reads: null,
  },
  'BEFORE DELETE, returning NEW': { when: 'BEFORE', statement: 'DELETE FROM $t', reads: null },
  'a handler': { body: `BEGIN ${COUNT} RETURN NEW; EXCEPTION WHEN others THEN RETURN NEW; END`, reads: null },
  'an alias': { body: `DECLARE r ALIAS FOR NEW; BEGIN r.topic := 8; ${COUNT} RETURN NEW; END`, reads: null },
  'another NEW': { body: `DECLARE new record; BEGIN ${COUNT} RETURN NULL; END`, reads: null },
  'dynamic SQL': { body: `${COUNT} EXECUTE 'SELECT 1';`, reads: null },
  'a function that reads': { body: `${COUNT} PERFORM peek();`, reads: null },
  'a statement that calls one': { statement: 'INSERT INTO $t VALUES (peek())', reads: null },
  'a change of the search path': {
    body: `PERFORM set_config('search_path', 'elsewhere', true); ${COUNT}`,
    reads: null,
  },
  'a name that two schemas have': {
    body: 'DELETE FROM twice WHERE id = NEW.id;',
    options: 'SECURITY DEFINER',
    reads: null,
  },
  'another setting': { options: 'SET transform_null_equals = on', reads: null },
  'FOR EACH STATEMENT': { each: 'FOR EACH STATEMENT', reads: null },
};

const tableOf = (name: string) => `t${Object.keys(CASES).indexOf(name)}`;
const trigger = (name: string, body: string, options = '') =>
  `CREATE FUNCTION ${name}() RETURNS trigger LANGUAGE plpgsql ${options} AS $$
    ${body.includes('BEGIN') ? body : `BEGIN ${body} RETURN NEW; END`} $$;`;

let bench: Bench;
beforeAll(async () => {
  const definitions = Object.entries(CASES).map(([name, each]) =>
    `CREATE TABLE $t (id int, topic int, author text); ${trigger('$t', each.body ?? COUNT, each.options)}
      CREATE TRIGGER a ${each.when ?? 'AFTER'} INSERT OR DELETE ON $t ${each.each ?? 'FOR EACH ROW'} EXECUTE FUNCTION $t();
      ${each.also ?? ''}`.replaceAll('$t', tableOf(name)),
  );
  bench = await Bench.start(
    `CREATE TABLE topic (id int PRIMARY KEY, replies int, title text);
    CREATE SCHEMA elsewhere; CREATE TABLE twice (id int); CREATE TABLE elsewhere.twice (id int);
    CREATE COLLATION loose (provider = icu, locale = 'und-u-ks-level1', deterministic = false);
    CREATE FUNCTION peek() RETURNS int LANGUAGE sql AS 'SELECT replies FROM topic';
    ${trigger('signs', "NEW.author := 'x';")} ${trigger('moves', 'NEW.topic := 8;')}
    ${trigger('drops', 'BEGIN RETURN NULL; END')}`,
    ...definitions,
  );
});
afterAll(() => bench.stop());

function readsOf(name: string, rows: 'one' | 'any' = 'one'): string[] | null {
  const table = tableOf(name);
  const { triggers } = bench.query(
    (CASES[name]?.statement ?? 'INSERT INTO $t VALUES (1)').replace('$t', table),
  );
  const row = { oid: bench.relation(table).oid, before: null, after: '(1,7,Ann)' };
  return triggers?.reads(rows === 'one' ? [row] : null, false).flatMap((reads) => bench.lines(reads)) ?? null;
}

test.each(Object.entries(CASES))('%s', (name, { reads }) => {
  expect(readsOf(name)).toEqual(reads);
});

test('without the rows, a trigger reads what it could for any', () => {
  expect(readsOf('a counter', 'any')).toEqual(WIDENED);
});
