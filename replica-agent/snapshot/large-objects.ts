import type pg from 'pg';

/** One text, named `image`, for each row `m` of pg_largeobject_metadata: who owns the object, and who may use it. */
export const LARGE_OBJECT_IMAGES = `SELECT ROW(m.oid, lomowner::regrole, ARRAY(
    SELECT format('%s %s %s', grantee::regrole, privilege_type, is_grantable) COLLATE "C"
    FROM aclexplode(nullif(coalesce(lomacl, acldefault('L', lomowner)), '{}')) GROUP BY 1 ORDER BY 1))::text AS image
  FROM pg_largeobject_metadata m`;

/** A copy has zeros where its source has holes, and no empty last page. So zeros at a page's end count only for the size. */
const CONTENT_IMAGES = `
  SELECT concat_ws(' ', loid, pageno, encode(sha256(bytes), 'hex')) AS image
    FROM pg_largeobject, rtrim(data, decode('00', 'hex')) AS bytes WHERE bytes <> ''
  UNION ALL SELECT concat_ws(' ', m.oid, coalesce((
      SELECT pageno::int8 * (current_setting('block_size')::int / 4) + length(data) FROM pg_largeobject
      WHERE loid = m.oid ORDER BY pageno DESC LIMIT 1), 0))
    FROM pg_largeobject_metadata m`;

/** Nothing for a database without any. `digest` is the SQL that sums up a column named `image`. */
export async function digestLargeObjects(client: pg.ClientBase, digest: string): Promise<[string, string][]> {
  const { rows } = await client.query<[string, string]>({
    text: `SELECT 'rows of pg_catalog.pg_largeobject', ${digest} FROM (${CONTENT_IMAGES}) images HAVING count(*) > 0
      UNION ALL SELECT 'grants on large objects', ${digest} FROM (${LARGE_OBJECT_IMAGES}) images HAVING count(*) > 0`,
    rowMode: 'array',
  });
  return rows;
}
