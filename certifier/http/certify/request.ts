import { z } from 'zod';
import type { CertificationRequest } from '../../../shared/certification.js';
import { invalidRequest } from '../../../shared/http/errors.js';
import { scalarSchema } from '../../../shared/http/json.js';
import type { Read } from '../../../shared/readset.js';
import { OUTSIDE_PREFIX } from '../../../shared/writeset.js';
import type { CertifierAdmin } from '../../admin.js';
import { Budget } from './budget.js';
import { OutsideWrites, type Row } from './outside-writes.js';
import { toRead } from './predicate.js';
import { findTable, type Table } from './tables.js';
import { booleanForm, Unacceptable } from './values.js';
import { type Condition, GRAMMAR_HINT, parseWhere } from './where-syntax.js';

// Requests are parsed and judged on the thread that certifies everybody else's, so each part is bounded.
const MAX_READS = 1000;
const MAX_WRITES = 10_000;
const MAX_TABLES = 64;
/** Over the distinct `where` texts of one request. */
const MAX_WHERE_CHARACTERS = 16_384;

const valueSchema = z.preprocess(
  (value) => (typeof value === 'boolean' ? booleanForm(value) : value),
  scalarSchema,
);
const rowSchema = z.record(z.string(), valueSchema);
const tableSchema = z.string().min(1).max(300);

export const transactionIdSchema = z
  .string()
  .regex(/^[!-~]{1,200}$/, 'expected 1 to 200 ASCII characters without spaces');

const readSchema = z.strictObject({
  table: tableSchema,
  where: z.string().optional().describe('Without it, the whole table was read.'),
  params: z.array(valueSchema).default([]),
  columns: z.array(z.string()).optional().describe('The columns that were used; without it, all.'),
});

const writeSchema = z
  .strictObject({ table: tableSchema, old: rowSchema.nullish(), new: rowSchema.nullish() })
  .refine((write) => write.old || write.new, 'expected "new" for an insert, "old" for a delete, or both');

export const certifySchema = z
  .strictObject({
    id: transactionIdSchema
      .optional()
      .describe('Sent again, it gets the same verdict. Generated when absent.'),
    snapshot: z.int().min(0).describe('The version at which the transaction read.'),
    readset: z.array(readSchema).max(MAX_READS).default([]),
    writeset: z.array(writeSchema).max(MAX_WRITES).default([]),
    dryRun: z.boolean().default(false).describe('Judge it, and keep nothing.'),
  })
  .meta({
    examples: [
      {
        id: 'booking-1',
        snapshot: 4,
        readset: [{ table: 'seats', where: 'id = $1', params: [7] }],
        writeset: [{ table: 'seats', old: { id: 7, holder: null }, new: { id: 7, holder: 'ann' } }],
      },
    ],
  });

type CertifyBody = z.output<typeof certifySchema>;

/** Keeps the ids that callers choose apart from those of agents. */
export function outsideId(id: string): string {
  return OUTSIDE_PREFIX + id;
}

/** Checks everything that the core takes on trust, and builds its request. */
export async function toCertificationRequest(
  admin: CertifierAdmin,
  body: CertifyBody,
  id: string,
): Promise<CertificationRequest> {
  checkBounds(body, admin.status().version);
  const tables = await findTables(admin, body);
  const tableOf = (name: string) => tables.get(name) as Table;
  const budget = new Budget();

  const reads = body.readset.map(({ table, where = 'true', params, columns }, index) => {
    const condition = within(`readset[${index}].where`, () => parseWhere(where), GRAMMAR_HINT);
    budget.spendOnRead(condition, params, columns);
    return within(`readset[${index}]`, () => toRead(tableOf(table), condition, params, columns));
  });

  const guards: Read[] = [];
  const writes = new Map<Table, OutsideWrites>();
  const addRow = (table: Table, side: 'old' | 'new', row: Row) => {
    if (table.key === null) return void guards.push(rowAsRead(table, row));
    const gathered = writes.get(table) ?? new OutsideWrites(table);
    writes.set(table, gathered);
    budget.spendCharacters(gathered.add(side, row));
  };
  for (const [index, write] of body.writeset.entries()) {
    for (const side of ['old', 'new'] as const) {
      const row = write[side];
      if (row) within(`writeset[${index}].${side}`, () => addRow(tableOf(write.table), side, row));
    }
  }

  const keys = [...writes.values()].map((table) => table.keys());
  return {
    id: outsideId(id),
    snapshot: body.snapshot,
    readset: { reads, joins: [] },
    guards,
    checks: keys,
    depends: [],
    writeset: { steps: [...writes.values()].map((table) => table.changes()), marks: keys, altered: [] },
  };
}

function checkBounds({ snapshot, readset }: CertifyBody, newest: number): void {
  if (snapshot > newest) {
    throw invalidRequest(`body.snapshot: version ${snapshot} does not exist; the newest is ${newest}`);
  }
  const texts = [...new Set(readset.map((read) => read.where ?? ''))];
  if (texts.reduce((sum, text) => sum + text.length, 0) > MAX_WHERE_CHARACTERS) {
    throw invalidRequest(
      `body.readset: its where texts have more than ${MAX_WHERE_CHARACTERS} characters`,
      'Pass values in params: a text that repeats counts once.',
    );
  }
}

async function findTables(admin: CertifierAdmin, body: CertifyBody): Promise<Map<string, Table>> {
  const names = new Set([...body.readset, ...body.writeset].map((entry) => entry.table));
  if (names.size > MAX_TABLES) throw invalidRequest(`the request names more than ${MAX_TABLES} tables`);
  const tables = new Map<string, Table>();
  for (const name of names) {
    const table = await findTable(admin, name);
    if (!table) {
      throw invalidRequest(
        `there is no table ${JSON.stringify(name)}`,
        'Declare a table of your own store with PUT /v1/tables/NAME first.',
      );
    }
    if (table.key === null && !body.dryRun) {
      throw invalidRequest(
        `${table.table} is a replicated table, against which a request can only be a dry run`,
        'Add "dryRun": true, or write to it with SQL or POST /v1/transactions.',
      );
    }
    tables.set(name, table);
  }
  return tables;
}

/** Only agents know a replicated table's keys, so a dry run's write loses to a change of any row like it. */
function rowAsRead(table: Table, row: Row): Read {
  const opaque = new Set(table.columns.filter(({ kind }) => kind === 'opaque').map(({ name }) => name));
  const terms = Object.entries(row).map(([column, text]): Condition => {
    if (text === null || opaque.has(column)) return { kind: 'null', column, negated: text !== null };
    return { kind: 'compare', column, op: '=', value: { kind: 'literal', text } };
  });
  return toRead(table, terms.length > 0 ? { kind: 'and', terms } : { kind: 'true' }, []);
}

function within<T>(path: string, work: () => T, hint?: string): T {
  try {
    return work();
  } catch (error) {
    throw error instanceof Unacceptable ? invalidRequest(`body.${path}: ${error.message}`, hint) : error;
  }
}
