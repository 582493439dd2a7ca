import type pg from 'pg';

/** By the names that `renumber.sql` uses, in which an array is its element with `[]`. */
export type TypeIds = Readonly<Record<string, number>>;

const TYPE_IDS = `SELECT format('%I.%I%s', nspname, typname, suffix) AS name, id
  FROM pg_type t JOIN pg_namespace n ON n.oid = typnamespace,
    LATERAL (VALUES (t.oid, ''), (typarray, '[]')) AS both_types (id, suffix)
  WHERE t.oid >= 16384 AND id <> 0 AND nspname !~ '^pg_(temp_|onecopy)'
    AND NOT EXISTS (SELECT FROM pg_type element WHERE element.oid = t.typelem AND element.typarray = t.oid)`;

/** The object ids of users' and extensions' lasting types. */
export async function readTypeIds(client: pg.ClientBase): Promise<TypeIds> {
  const { rows } = await client.query<{ name: string; id: number }>(TYPE_IDS);
  return Object.fromEntries(rows.map(({ name, id }) => [name, Number(id)]));
}
