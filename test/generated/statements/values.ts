import type { Column } from '../catalog.js';
import type { Chooser } from './chooser.js';

const TEXTS = ['', 'a', 'A', ' a ', "it's", 'a\\b', '"q"', '(1,2)', '{x}', 'NULL', '\\N', 'l1\nl2\t', 'é☃😀'];

/** Built-in types that have a btree order. No time is near the present, so comparing with now() is repeatable. */
const ORDERED: Readonly<Record<string, readonly string[]>> = {
  int2: ['0', '7', '-32768', '32767'],
  int4: ['0', '1', '2', '42', '-2147483648', '2147483647'],
  int8: ['0', '5', '9007199254740993', '-9223372036854775808'],
  numeric: ['0', '1.0', '1.00', '-0.000000000000000000001', '1e40', 'NaN', 'Infinity'],
  float4: ['0', '-0', '0.1', '1.1754944e-38', '16777217', 'NaN', '-Infinity'],
  float8: ['0', '-0', '0.30000000000000004', '5e-324', '1.7976931348623157e308', 'NaN', 'Infinity'],
  money: ['0', '12.34', '-92233720368547758.08'],
  bool: ['t', 'f'],
  // The last is long enough to be toasted, and short enough to be indexed.
  text: [...TEXTS, ...TEXTS, 'long '.repeat(420)],
  varchar: TEXTS,
  bpchar: ['a', 'a  ', ''],
  name: ['a', 'Mixed Case', ''],
  char: ['a', '', '\\377'],
  bytea: ['', '\\x00', '\\x5c27ff', 'abc'],
  date: ['2001-02-03', '01/02/2003', '2024-02-29', '0044-03-15 BC', '12345-01-01', 'infinity'],
  time: ['00:00', '24:00', '12:34:56.789012'],
  timetz: ['12:00+05:45', '12:00-15:59', '06:15+00'],
  timestamp: ['2001-02-03 04:05:06.789', '01/02/2003 00:00', '0001-01-01 BC', '-infinity'],
  timestamptz: [
    '2021-10-31 02:30',
    '2021-03-28 02:30',
    '1880-01-01 00:00+00',
    '01/02/2003 04:05',
    'infinity',
  ],
  interval: ['0', '1 mon', '30 days', '-1 2:03:04', '-1 year +2 days -00:00:00.000001', 'P1Y2M3DT4H'],
  uuid: ['00000000-0000-0000-0000-000000000000', 'A0EEBC99-9C0B-4EF8-BB6D-6BB9BD380A11'],
  inet: ['10.0.0.1', '10.0.0.1/8', '::ffff:1.2.3.4'],
  cidr: ['10/8', '2001:db8::/32'],
  macaddr: ['08:00:2b:01:02:03'],
  varbit: ['', '0', '10101'],
  jsonb: ['null', '1.0', '1.00', '"a\\"b"', '{"a": [1, {"b": null}], "": 1e30}', '[]'],
  tsvector: ['', 'a:1A fat:2', "'it''s' 'a b'"],
  tsquery: ['a & !b', 'a <2> b:*', '(a | b) & c'],
  pg_lsn: ['0/0', 'FFFFFFFF/FFFFFFFF'],
  regclass: ['pg_class', 'information_schema.tables'],
  regtype: ['int', 'timestamptz[]'],
  int4range: ['empty', '[1,5]', '(,)', '[3,9)'],
  numrange: ['[1.0,1.00]', '(,2.5]', 'empty'],
  tstzrange: ['[2001-02-03,infinity]', '[01/02/2003 04:05,)'],
  datemultirange: ['{}', '{[2001-02-03,2001-03-04),[2010-01-01,)}'],
};

const UNORDERED: Readonly<Record<string, readonly string[]>> = {
  json: ['null', '{"a":1,  "a":2}', ' [1e400] ', '"\\u00e9"'],
  jsonpath: ['$.a[*] ? (@ > 1)', 'strict $."a b"'],
  point: ['(0.1,-0)', '(1e300,NaN)'],
  box: ['(0,0),(0.30000000000000004,1)'],
  circle: ['<(1,2),0.1>'],
  polygon: ['((0,0),(1,1),(2,0.1))'],
};

const SAMPLES = { ...ORDERED, ...UNORDERED };
const COMMON = ['int', 'text', 'text', 'numeric(50,2)', 'varchar(40)', 'timestamptz(2)', 'char(5)', 'date'];
/** For text that a check casts to a date. Which of them pass depends on DateStyle. */
const DAYS = ['1990-12-25', '01/02/1990', '1990-01-02', '25/12/1990', '12/25/1990'];

const builtIn = (type: string) => /^pg_catalog\."?(\w+)"?$/.exec(type)?.[1] ?? '';

export const isOrdered = ({ type }: Column) => builtIn(type).replace(/^_/, '') in ORDERED;
export const isText = ({ type }: Column) => ['text', 'varchar'].includes(builtIn(type));
export const isPlain = (column: Column) => !column.generated && !column.inherited;

export function builtInType(choose: Chooser): string {
  return `pg_catalog."${choose.among(Object.keys(SAMPLES))}"${choose.maybe(15, '[]')}`;
}

export function anyType(choose: Chooser): string {
  const { types } = choose.catalog;
  if (types.length > 0 && choose.chance(35)) return choose.among(types).name + choose.maybe(20, '[]');
  return builtInType(choose);
}

/** A type for a column, which may have a modifier, and the type to make its values by. */
export function columnType(choose: Chooser): { declared: string; type: string } {
  if (choose.chance(30)) {
    const declared = choose.among(COMMON);
    const name = declared.replace(/\(.*/, '');
    return { declared, type: `pg_catalog.${{ int: 'int4', char: 'bpchar' }[name] ?? name}` };
  }
  const type = anyType(choose);
  return { declared: type, type };
}

/** Means the same whatever standard_conforming_strings says, and stays on one line. */
export function quoted(text: string): string {
  const escaped = text.replaceAll('\\', '\\\\').replaceAll('\n', '\\n').replaceAll("'", "''");
  return `${escaped.includes('\\') ? 'E' : ''}'${escaped}'`;
}

export function literal(choose: Chooser, type: string): string {
  return quoted(textOf(choose, type));
}

export function valueFor(choose: Chooser, column: Column): string {
  if (column.references) return `(SELECT max(id) FROM ${column.references} WHERE id <= ${choose.usedId()})`;
  if (choose.chance(column.notNull ? 1 : 8)) return `NULL::${column.type}`;
  if (isText(column) && choose.chance(15)) {
    // Each of these shows a setting of the session.
    const shown = [
      "date '2001-02-03'",
      "interval '-1 2:03'",
      '0.1::float8 + 0.2',
      'current_user',
      "'a\\\\b'",
    ];
    return `(${choose.among(shown)})::text`;
  }
  return `${literal(choose, column.type)}::${column.type}`;
}

function textOf(choose: Chooser, type: string): string {
  const { types } = choose.catalog;
  const element = type.endsWith('[]')
    ? type.slice(0, -2)
    : (types.find(({ arrayName }) => arrayName === type)?.name ?? /^_(.*)/.exec(builtIn(type))?.[1]);
  if (element) return arrayText(choose, element.includes('.') ? element : `pg_catalog.${element}`);
  const own = types.find(({ name }) => name === type);
  switch (own?.kind) {
    case 'd':
      return own.checks.some(({ text }) => text.includes('::date'))
        ? choose.among(DAYS)
        : textOf(choose, own.base ?? '');
    case 'e':
      return choose.among(own.labels);
    case 'r':
      return choose.of('empty', '[0.1,0.30000000000000004]', '(,5e-324)');
    case 'c':
      return `(${own.fields.map((field) => choose.maybe(90, nested(textOf(choose, field.type))))})`;
    default:
      return choose.among(SAMPLES[builtIn(type)] ?? []);
  }
}

function arrayText(choose: Chooser, element: string): string {
  const item = () => (choose.chance(8) ? 'NULL' : nested(textOf(choose, element)));
  const comma = builtIn(element) === 'box' ? ';' : ',';
  const [a, b] = [item(), item()];
  return choose.of('{}', `{${a}}`, `{${a}${comma}${b}}`, `[-1:-1]={${a}}`, `{{${a}}${comma}{${b}}}`);
}

/** Long texts stay out of arrays and rows, where several would pass the size of an index entry. */
function nested(text: string): string {
  return `"${(text.startsWith('long') ? 'long' : text).replace(/["\\]/g, '\\$&')}"`;
}
