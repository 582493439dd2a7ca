import type { Node, RangeVar } from 'libpg-query';
import { parse } from './text/parser.js';
import { Source } from './text/source.js';
import { isToken } from './text/tokens.js';
import { as, each } from './text/tree.js';

/** What a command's origin has worked out, and no other replica is to work out again. */
export interface DdlResults {
  /** The bounds of the partitions that the transaction has made, oldest first. */
  readonly bounds?:
    | readonly { readonly schema: string; readonly name: string; readonly bound: string }[]
    | null;
  /** Its table is partitioned, and before PostgreSQL 18 could not have a foreign key that is NOT VALID. */
  readonly partitioned?: boolean;
}

interface Edit {
  readonly start: number;
  readonly end: number;
  readonly text: string;
}

/**
 * The command as other replicas run it: with a partition's bounds written out, and with its constraints
 * NOT VALID. They are marked valid afterwards.
 */
export function withResults(sql: string, results: DdlResults): string {
  const parsed = /\b(check|references|values|validate)\b/i.test(sql) ? parse(sql) : 'too-complex';
  const node = typeof parsed === 'string' ? undefined : parsed[0];
  if (!node) return sql;
  if (as(node, 'AlterDomainStmt')?.subtype === 'V') return 'SELECT';
  const source = new Source(sql, [], 0);
  const edits = [...boundEdits(node, source, results), ...validationEdits(node, source, results)];
  return edits
    .sort((a, b) => b.start - a.start)
    .reduce((text, edit) => text.slice(0, edit.start) + edit.text + text.slice(edit.end), sql);
}

function boundEdits(node: Node, source: Source, { bounds }: DdlResults): Edit[] {
  const created = as(node, 'CreateStmt') ?? as(node, 'CreateForeignTableStmt')?.base;
  const attached = each(as(node, 'AlterTableStmt')?.cmds, 'AlterTableCmd').flatMap(
    ({ def }) => as(def, 'PartitionCmd') ?? [],
  )[0];
  const spec = created?.partbound ?? attached?.bound;
  const partition: RangeVar | undefined = created?.relation ?? attached?.name;
  const known = bounds?.findLast(
    ({ schema, name }) => name === partition?.relname && schema === (partition.schemaname ?? schema),
  );
  if (!spec || !known || (spec.strategy !== 'l' && spec.strategy !== 'r')) return [];
  // The parser points at the IN or the FROM that follows FOR VALUES.
  const { tokens } = source;
  const place = source.placeOf(spec.location);
  let last = closing(source, place + 1);
  if (spec.strategy === 'r') last = closing(source, last + 2);
  const [start, end] = [tokens[place - 2]?.start, tokens[last]?.end];
  return start === undefined || end === undefined ? [] : [{ start, end, text: known.bound }];
}

function validationEdits(node: Node, source: Source, { partitioned }: DdlResults): Edit[] {
  const commands = each(as(node, 'AlterTableStmt')?.cmds, 'AlterTableCmd');
  const added = commands.flatMap(({ subtype, def }) => (subtype === 'AT_AddConstraint' ? (def ?? []) : []));
  const definition = as(node, 'AlterDomainStmt')?.def;
  return each(definition ? [definition] : added, 'Constraint').flatMap((constraint) => {
    const { contype, skip_validation, location } = constraint;
    const scans = contype === 'CONSTR_CHECK' || (contype === 'CONSTR_FOREIGN' && !partitioned);
    const end = source.tokens[endOfClause(source, source.placeOf(location))]?.end;
    return scans && !skip_validation && end !== undefined ? [{ start: end, end, text: ' NOT VALID' }] : [];
  });
}

/** The place of the parenthesis that closes the one at `place`. */
function closing({ tokens }: Source, place: number): number {
  let depth = 0;
  for (let at = place; at < tokens.length; at += 1) {
    if (isToken(tokens[at], '(')) depth += 1;
    else if (isToken(tokens[at], ')') && --depth === 0) return at;
  }
  return tokens.length;
}

/** The place of the last token before the next of ALTER TABLE's clauses. */
function endOfClause(source: Source, place: number): number {
  const { tokens } = source;
  let at = place;
  while (at < tokens.length && !isToken(tokens[at], ',') && !isToken(tokens[at], ';'))
    at = (isToken(tokens[at], '(') ? closing(source, at) : at) + 1;
  return at - 1;
}
