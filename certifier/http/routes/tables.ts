import { z } from 'zod';
import type { HttpServer } from '../../../shared/http/server.js';
import type { OutsideTable } from '../../admin.js';
import type { Leader } from '../leader.js';

/** Each column is one in CertDB too, and SQLite allows 2,000. */
const MAX_COLUMNS = 500;

const KIND_OF_TYPE = {
  integer: 'int',
  numeric: 'numeric',
  float: 'float',
  text: 'text',
  timestamp: 'time',
  opaque: 'opaque',
} as const;
type ColumnType = keyof typeof KIND_OF_TYPE;
const TYPES = Object.keys(KIND_OF_TYPE) as ColumnType[];

/** A table's name has no dot, so it cannot be taken for that of a replicated table. */
const nameSchema = z
  .string()
  .regex(/^[a-z_]\w{0,62}$/i, 'expected up to 63 letters, digits and "_", not starting with a digit');

const definition = z.strictObject({
  columns: z
    .array(z.strictObject({ name: nameSchema, type: z.enum(TYPES) }))
    .min(1)
    .max(MAX_COLUMNS),
  key: z.array(nameSchema).min(1).describe('The columns that identify a row.'),
});

const allDiffer = (names: readonly string[]) => new Set(names).size === names.length;

const declaration = definition
  .refine(({ columns }) => allDiffer(columns.map(({ name }) => name)), 'two columns have the same name')
  .refine(
    ({ columns, key }) => allDiffer(key) && key.every((part) => columns.some(({ name }) => name === part)),
    'the key must name columns of the table, each once',
  )
  .meta({
    examples: [
      {
        columns: [
          { name: 'id', type: 'integer' },
          { name: 'holder', type: 'text' },
        ],
        key: ['id'],
      },
    ],
  });

const tableResponse = definition.extend({ name: z.string() });

function toResponse({ name, columns, key }: OutsideTable) {
  const typeOf = (kind: string) => TYPES.find((type) => KIND_OF_TYPE[type] === kind) ?? 'opaque';
  return { name, columns: columns.map((column) => ({ name: column.name, type: typeOf(column.kind) })), key };
}

export function tableRoutes(app: HttpServer, leader: Leader): void {
  app.get(
    '/v1/tables',
    {
      schema: {
        summary: 'The tables of outside stores',
        response: { 200: z.object({ tables: z.array(tableResponse) }) },
      },
    },
    async () => ({ tables: leader.admin.outsideTables().map(toResponse) }),
  );

  app.put(
    '/v1/tables/:name',
    {
      schema: {
        summary: 'Declare a table of an outside store',
        params: z.object({ name: nameSchema }),
        body: declaration,
        response: { 200: tableResponse },
      },
    },
    async ({ params, body }) => {
      const columns = body.columns.map(({ name, type }) => ({ name, kind: KIND_OF_TYPE[type] }));
      const table = { name: params.name, columns, key: body.key };
      await leader.admin.declareTable(table);
      return toResponse(table);
    },
  );
}
