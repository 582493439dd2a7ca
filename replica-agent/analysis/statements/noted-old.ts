import type { UpdateStmt } from 'libpg-query';
import { Scanner } from '../text/tokens.js';
import { as, contains } from '../text/tree.js';
import { inserted } from './own-objects.js';

const SETTING = "'onecopy.old'";

/** Reads the note and wipes it, so that it serves one row only, and no other role finds it later. */
export const NOTED_OLD = `pg_catalog.concat(pg_catalog.current_setting(${SETTING}), pg_catalog.set_config(${SETTING}, '', true))`;

/**
 * Before PostgreSQL 18, RETURNING cannot name the old row, and after a wait for a lock no subquery can see it. But the
 * WHERE clause is tested again on that very row, just before it is replaced. So a last condition notes its image in a setting.
 *
 * Returns what adds that condition to a statement's text, or null where a join may come between the test and the change.
 */
export function notingOld(update: UpdateStmt, image: string): ((sql: string) => string) | null {
  const { fromClause, whereClause, returningClause } = update;
  if (fromClause || contains([whereClause], 'SubLink', 'CurrentOfExpr')) return null;
  // The second half never runs. Its cost has the planner test the client's own conditions first.
  const note = `(pg_catalog.set_config(${SETTING}, ${image}, true) IS NOT NULL OR pg_catalog.pg_collation_is_visible(0))`;
  const wraps = as(whereClause, 'BoolExpr')?.boolop === 'OR_EXPR';
  // The line break ends any comment at the end of the client's text.
  const addition = `${wraps ? ')' : ''} ${whereClause ? 'AND' : 'WHERE'} ${note}`;
  if (!wraps && !returningClause) return (sql) => `${sql}\n${addition}`;
  return (sql) => {
    const { whereEnd, returningStart } = clausesOf(sql);
    const opened = wraps
      ? sql.slice(0, whereEnd) + inserted('(') + sql.slice(whereEnd, returningStart)
      : sql.slice(0, returningStart);
    return returningClause
      ? opened + inserted(addition) + sql.slice(returningStart)
      : `${opened}\n${addition}`;
  };
}

/** Both words are reserved, so outside brackets they can be a name only after a dot. */
function clausesOf(sql: string): { whereEnd: number; returningStart: number } {
  const scanner = new Scanner(sql);
  let [depth, whereEnd, afterDot] = [0, 0, false];
  for (let kind = scanner.next(); kind !== 'end'; kind = scanner.next()) {
    if (kind === 'comment') continue;
    const { start, end } = scanner;
    const symbol = kind === 'symbol' ? sql[start] : '';
    if (symbol === '(') depth += 1;
    else if (symbol === ')') depth -= 1;
    else if (kind === 'word' && depth === 0 && !afterDot) {
      const word = sql.slice(start, end).toLowerCase();
      if (word === 'where') whereEnd = end;
      else if (word === 'returning') return { whereEnd, returningStart: start };
    }
    afterDot = symbol === '.';
  }
  return { whereEnd, returningStart: sql.length };
}
