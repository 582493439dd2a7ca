import { SqlError } from '../../shared/errors.js';

const BLANK = /[\s;]+|--[^\n\r]*/y;
const WORD = /[\w$\u0080-\uffff]+/y;
const COMMENT_MARK = /\/\*|\*\//g;
/** `ROLLBACK TRANSACTION TO` is the longest start that has to be told from another. */
const WORDS_NEEDED = 3;

/** In PostgreSQL's grammar these words start every statement that begins or ends a transaction. */
const ENDS_TRANSACTION =
  /^(begin|start|commit|end|abort|prepare transaction|rollback(?!( work| transaction)? to )) /;

const CHANGES_ROWS = /^(insert|update|delete|merge) /;
const CHANGES_SCHEMA = /^(create|alter|drop|truncate|grant|revoke|comment) /;
/** Not WITH, whose tag would hide that it changed rows. */
const QUERIES = /^(select|values|table) /;

/** The position after the block comment that starts at `at`. Such comments nest. */
function afterComment(sql: string, at: number): number {
  COMMENT_MARK.lastIndex = at;
  let depth = 0;
  for (let mark = COMMENT_MARK.exec(sql); mark; mark = COMMENT_MARK.exec(sql)) {
    depth += mark[0] === '/*' ? 1 : -1;
    if (depth === 0) return COMMENT_MARK.lastIndex;
  }
  return sql.length;
}

function afterBlanks(sql: string, start: number): number {
  let at = start;
  for (;;) {
    BLANK.lastIndex = at;
    if (BLANK.test(sql)) at = BLANK.lastIndex;
    else if (sql.startsWith('/*', at)) at = afterComment(sql, at);
    else return at;
  }
}

/** In lower case, with a space after each. */
function firstWords(sql: string): string {
  let words = '';
  for (let count = 0, at = 0; count < WORDS_NEEDED; count += 1, at = WORD.lastIndex) {
    WORD.lastIndex = afterBlanks(sql, at);
    const word = WORD.exec(sql)?.[0];
    if (word === undefined) break;
    words += `${word.toLowerCase()} `;
  }
  return words;
}

/** Whether these are going to write at the default level, as far as their first words tell. A miss costs a second login. */
export function visiblyWrite(texts: readonly string[]): boolean {
  const starts = texts.map(firstWords);
  const choosesLevel = starts.some((words) => words.startsWith('set transaction isolation '));
  return !choosesLevel && starts.some((words) => CHANGES_ROWS.test(words) || CHANGES_SCHEMA.test(words));
}

/** Whether these change rows, and are all of kinds that can share a transaction. The agent judges what is in them. */
export function mayBeChained(texts: readonly string[]): boolean {
  const others = texts.map(firstWords).filter((words) => !QUERIES.test(words));
  return others.length > 0 && others.every((words) => CHANGES_ROWS.test(words));
}

/**
 * Why a statement cannot be part of an HTTP transaction, or null when it can. Its first words settle
 * that: PostgreSQL takes only one statement in a Parse, and lets no procedure commit inside a block.
 */
export function refusalOf(sql: string): SqlError | null {
  const words = firstWords(sql);
  if (ENDS_TRANSACTION.test(words)) {
    return new SqlError('0A000', 'a request cannot begin or end a transaction', {
      hint: 'Leave this statement out: all statements of a request run as one transaction.',
    });
  }
  if (!words.startsWith('copy ')) return null;
  return new SqlError('0A000', 'COPY is not supported over HTTP', {
    hint: 'Use INSERT or SELECT, or a SQL connection.',
  });
}
