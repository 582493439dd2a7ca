import type { CertificationRequest } from '../../shared/certification.js';
import type { Comparison, Predicate, Read } from '../../shared/readset.js';
import type { Column, RowChanges, Writeset } from '../../shared/writeset.js';

/** Every table of these tests has three integer columns, unless it says otherwise. */
export const [ID, A, B] = [0, 1, 2];
export const COLUMNS: readonly Column[] = ['id', 'a', 'b'].map((name) => ({ name, kind: 'int' }));

export type Row = readonly (number | null)[];

let attempts = 0;

export function agentId(atMs = Date.now()): string {
  attempts += 1;
  return `${atMs.toString(36)}-test-${attempts}`;
}

export function image(row: Row): string {
  return `(${row.join(',')})`;
}

export function compare(column: number, op: Comparison, value: number | string): Predicate {
  return { kind: 'compare', column, op, value: String(value) };
}

export function read(table: string, where: Predicate, columns: Read['columns'] = 'all'): Read {
  return { table, where, columns };
}

export function rows(table: string, changes: Partial<RowChanges>): RowChanges {
  return { kind: 'rows', table, columns: COLUMNS, deleted: [], updated: [], inserted: [], ...changes };
}

export function writes(parts: Partial<Writeset>): Writeset {
  return { steps: [], marks: [], altered: [], ...parts };
}

/** Null stands for a row that does not exist. */
export type Change = readonly [table: string, before: Row | null, after: Row | null];

export function changing(...changes: readonly Change[]): Writeset {
  return writes({
    steps: changes.map(([table, before, after]) => {
      if (before && after) return rows(table, { updated: [[image(before), image(after)]] });
      return rows(table, before ? { deleted: [image(before)] } : { inserted: [image(after ?? [])] });
    }),
    marks: changes.map(([table, before, after]) => ({ table, keys: [`id=${(before ?? after)?.[ID]}`] })),
  });
}

export function inserting(id: number, table = 't'): Writeset {
  return changing([table, null, [id, 0, 0]]);
}

export function altering(...altered: string[]): Writeset {
  return writes({ steps: [{ kind: 'ddl', sql: 'ALTER', origin: null }], altered });
}

/** A request that checks the keys that it marks, as an agent's does. */
export function request(
  snapshot: number,
  writeset: Writeset,
  { reads = [], ...rest }: Partial<CertificationRequest> & { reads?: readonly Read[] } = {},
): CertificationRequest {
  const readset = { reads, joins: [] };
  return {
    id: agentId(),
    snapshot,
    readset,
    guards: [],
    checks: writeset.marks,
    depends: [],
    writeset,
    ...rest,
  };
}
