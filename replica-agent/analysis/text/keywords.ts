import { tokensOf } from './tokens.js';

/** Words that the parser, which is PostgreSQL 18's, reads as syntax, and the version that made them so. */
const KEYWORD_SINCE = new Map([
  ...['system_user', 'json_array', 'json_arrayagg', 'json_object', 'json_objectagg'].map(
    (word) => [word, 160000] as const,
  ),
  ...[
    'json_exists',
    'json_query',
    'json_scalar',
    'json_serialize',
    'json_table',
    'json_value',
    'merge_action',
  ].map((word) => [word, 170000] as const),
]);

const MAY_HAVE_KEYWORD = /json_|system_user|merge_action/i;

/** The same tokens, with quotes around those that an older server takes for names. */
export function forServer(sql: string, serverVersion: number): string {
  if (!MAY_HAVE_KEYWORD.test(sql)) return sql;
  let text = '';
  let copied = 0;
  for (const { kind, text: word, start, end } of tokensOf(sql)) {
    if (kind !== 'word' || serverVersion >= (KEYWORD_SINCE.get(word) ?? 0)) continue;
    text += `${sql.slice(copied, start)}"${word}"`;
    copied = end;
  }
  return text + sql.slice(copied);
}
