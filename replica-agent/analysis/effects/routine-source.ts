import type { Node } from 'libpg-query';
import pg from 'pg';
import type { Routine } from '../../catalog/model.js';
import { OID } from '../../catalog/types.js';
import { parse, parsePlpgsql } from '../text/parser.js';
import { isToken, tokensOf } from '../text/tokens.js';
import { walk } from '../text/tree.js';

/** All that a function's body can evaluate. */
export interface RoutineBody {
  readonly queries: readonly Node[];
  /** For a trigger: the fields of the new row that it may change, or null for any. */
  readonly assigns: readonly string[] | null;
}

/** Statements that do nothing but evaluate the expressions in them. */
const SIMPLE_STATEMENT =
  /^PLpgSQL_stmt_(block|assign|if|case|loop|while|fori|foreach_a|exit|return|return_next|raise|assert|perform|execsql|getdiag)$/;

/** PL/pgSQL's parse modes for a whole statement and for a bare expression; higher ones are assignments. */
const STATEMENT_MODE = 0;
const EXPRESSION_MODE = 2;

interface Tree {
  plpgsql_funcs?: { PLpgSQL_function?: { datums?: Datum[] } }[];
}

interface Datum {
  PLpgSQL_var?: object;
  PLpgSQL_recfield?: { fieldname?: string };
}

interface Fields {
  query?: string;
  parseMode?: number;
  varno?: number;
  retvarno?: number;
  expr?: { PLpgSQL_expr?: Fields };
}

/** Null when the body is in another language, or does something that we do not follow. */
export function routineBody(routine: Routine): RoutineBody | null {
  if (routine.language === 'plpgsql') return plpgsqlBody(routine);
  const queries = routine.language === 'sql' ? parseAll([routine.source]) : null;
  return queries && { queries, assigns: null };
}

function parseAll(texts: readonly string[]): Node[] | null {
  // With a backslash, the body's meaning would hang on the caller's standard_conforming_strings.
  if (texts.some((text) => text.includes("\\'"))) return null;
  const parsed = texts.map((text) => parse(text, true));
  return parsed.every((statements) => typeof statements !== 'string') ? parsed.flat() : null;
}

function plpgsqlBody(routine: Routine): RoutineBody | null {
  const tree = parsePlpgsql(headerOf(routine), routine.source) as Tree | null;
  const datums = tree?.plpgsql_funcs?.[0]?.PLpgSQL_function?.datums;
  if (!datums) return null;
  const texts: string[] = [];
  const assigns: (string | null)[] = [];
  let followed = true;
  walk(tree, (key, value) => {
    const fields: Fields = value;
    if (key === 'PLpgSQL_expr') texts.push(asQuery(fields));
    if (!key.startsWith('PLpgSQL_stmt_')) return true;
    followed &&= SIMPLE_STATEMENT.test(key);
    assigns.push(...assignedBy(key.slice('PLpgSQL_stmt_'.length), fields, datums));
    return true;
  });
  const queries = followed ? parseAll(texts) : null;
  return queries && { queries, assigns: assigns.every((name) => name !== null) ? assigns : null };
}

/** The parser needs the arguments' names to tell them from other words; their types do not matter. */
function headerOf(routine: Routine): string {
  if (routine.returnType === OID.trigger) return 'CREATE FUNCTION f() RETURNS trigger';
  const names =
    routine.argumentNames.length > 0 ? routine.argumentNames : routine.argumentTypes.map(() => '');
  const list = [...new Set(names.map((name, at) => pg.escapeIdentifier(name || `argument ${at}`)))];
  const returnsValue = /\breturn\s+(?!next\b)[^;\s]/i.test(routine.source);
  const result = routine.returnsSet ? 'SETOF text' : returnsValue ? 'text' : 'void';
  return `CREATE FUNCTION f(${list.map((name) => `${name} text`).join(', ')}) RETURNS ${result}`;
}

function asQuery({ query = '', parseMode = STATEMENT_MODE }: Fields): string {
  if (parseMode === STATEMENT_MODE) return query;
  if (parseMode === EXPRESSION_MODE) return `SELECT ${query}`;
  // The target's subscripts are expressions too, so it stays, as a column of its own.
  const sign = [...tokensOf(query)].find((token) => isToken(token, '='));
  return sign ? `SELECT ${query.slice(0, sign.start).replace(/:$/, '')}, ${query.slice(sign.end)}` : query;
}

/** The record fields that one statement may change; null stands for any. */
function assignedBy(statement: string, fields: Fields, datums: readonly Datum[]): (string | null)[] {
  switch (statement) {
    case 'assign': {
      const target = datums[fields.varno ?? 0];
      return target?.PLpgSQL_var ? [] : [target?.PLpgSQL_recfield?.fieldname ?? null];
    }
    case 'return': {
      // NEW and OLD are a trigger's first two variables.
      const query = fields.expr?.PLpgSQL_expr?.query;
      return (query === undefined ? (fields.retvarno ?? 0) <= 1 : /^null$/i.test(query)) ? [] : [null];
    }
    case 'execsql':
    case 'foreach_a':
    case 'getdiag':
      return [null];
    default:
      return [];
  }
}
