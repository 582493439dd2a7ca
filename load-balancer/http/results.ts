import { parseJson } from '../../shared/http/json.js';
import { Backend, decodeCommandComplete, decodeDataRow } from '../../shared/wire/backend.js';
import { FieldReader, type Frame } from '../../shared/wire/frames.js';

export interface StatementResult {
  /** Such as `SELECT` or `CREATE TABLE`; empty for a statement that is only a comment. */
  readonly command: string;
  /** The rows returned or changed; null for a command that counts none. */
  readonly rowCount: number | null;
  readonly columns: readonly string[];
  readonly rows: readonly (readonly unknown[])[];
}

interface Column {
  readonly name: string;
  convert(value: Buffer): unknown;
}

const asText = (value: Buffer) => value.toString();

/** JSON has no NaN or Infinity. */
function asNumber(value: Buffer): number | string {
  const number = Number(asText(value));
  return Number.isFinite(number) ? number : asText(value);
}

/** The `json` type takes documents that a strict parser refuses, such as one with a key twice. */
function asDocument(value: Buffer): unknown {
  try {
    return parseJson(value);
  } catch {
    return asText(value);
  }
}

/** By type id. `bigint` and `numeric` stay text, like all others: most JSON parsers would round them. */
const CONVERTERS = new Map<number, Column['convert']>([
  [16, (value) => asText(value) === 't'],
  [21, asNumber], // smallint
  [23, asNumber], // integer
  [700, asNumber], // real
  [701, asNumber], // double precision
  [114, asDocument], // json
  [3802, asDocument], // jsonb
]);

const BYTES_BEFORE_TYPE = 6;
const BYTES_AFTER_TYPE = 8;

function decodeColumns(rowDescription: Frame): Column[] {
  const reader = new FieldReader(rowDescription);
  return reader.list(() => {
    const name = reader.string();
    reader.bytes(BYTES_BEFORE_TYPE);
    const convert = CONVERTERS.get(reader.int32()) ?? asText;
    reader.bytes(BYTES_AFTER_TYPE);
    return { name, convert };
  });
}

/** One result for each statement that ran to its end. */
export function decodeResults(replies: readonly Frame[]): StatementResult[] {
  const results: StatementResult[] = [];
  let columns: readonly Column[] = [];
  let rows: unknown[][] = [];
  for (const frame of replies) {
    if (frame[0] === Backend.RowDescription) columns = decodeColumns(frame);
    else if (frame[0] === Backend.DataRow) {
      rows.push(decodeDataRow(frame).map((value, at) => value && columns[at]?.convert(value)));
    } else if (frame[0] === Backend.CommandComplete || frame[0] === Backend.EmptyQueryResponse) {
      const tag = frame[0] === Backend.CommandComplete ? decodeCommandComplete(frame) : '';
      const [, command = tag, count] = /^(\D+?)(?: \d+)? (\d+)$/.exec(tag) ?? [];
      const rowCount = count === undefined ? null : Number(count);
      results.push({ command, rowCount, columns: columns.map(({ name }) => name), rows });
      columns = [];
      rows = [];
    }
  }
  return results;
}
