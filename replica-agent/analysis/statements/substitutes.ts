import { isAscii } from 'node:buffer';
import type { ColumnRef, CommonTableExpr, Node, RangeVar } from 'libpg-query';
import pg from 'pg';
import { OWN_SCHEMA } from '../../catalog/model.js';
import type { QueryPlan } from '../plan.js';
import type { Environment } from '../reads/findings.js';
import type { Source } from '../text/source.js';
import type { Survey } from '../text/survey.js';
import { isToken, tokensOf } from '../text/tokens.js';
import { as, each, nameOf, walk } from '../text/tree.js';
import { hidingOwnObjects, listsOwnObjects } from './own-objects.js';

/** New texts by the places of the tokens that they replace. */
type Edits = Map<number, string>;

/** PostgreSQL's own would show each replica's stride in place of the declared increment. */
const SEQUENCE_CATALOGS = new Map([
  // A function, since pg_dump forbids its session to read any view but PostgreSQL's own.
  ['pg_catalog.pg_sequence', `${OWN_SCHEMA}.pg_sequence()`],
  ['pg_catalog.pg_sequences', `${OWN_SCHEMA}.pg_sequences`],
  ['information_schema.sequences', `${OWN_SCHEMA}.sequences`],
  ['information_schema.columns', `${OWN_SCHEMA}.columns`],
]);
/** A function's rows have no system columns, and no key for GROUP BY to rely on. */
const NEEDS_TABLE = /\b(tableoid|ctid|[xc]m(in|ax)|group\s+by|for\s+(update|share))\b/i;
/** Their results would hold for this replica alone. */
const LOCAL_FUNCTIONS = ['pg_get_sequence_data', 'pg_sequence_last_value', 'pg_export_snapshot'];

function substituting(edits: Edits): QueryPlan['substitute'] {
  if (edits.size === 0) return null;
  return ({ sql }) => {
    let text = '';
    let copied = 0;
    for (const [place, token] of [...tokensOf(sql)].entries()) {
      const edit = edits.get(place);
      if (edit === undefined) continue;
      // Padding keeps the positions in errors true, where the new text is the shorter.
      text += sql.slice(copied, token.start) + edit.padEnd(token.end - token.start);
      copied = token.end;
    }
    return text + sql.slice(copied);
  };
}

/** Makes reads of sequences and of catalogs show what one server would: neither this replica's share, nor our objects. */
export function querySubstitute(node: Node, found: Survey, source: Source, environment: Environment) {
  const edits: Edits = new Map();
  for (const { funcname, args, location } of found.calls) {
    const { schema, name } = nameOf(funcname);
    const ours =
      LOCAL_FUNCTIONS.includes(name) || (name === 'current_setting' && namesLevel(args?.[0], source));
    if (!ours || (schema ?? 'pg_catalog') !== 'pg_catalog') continue;
    replaceName(edits, source.placeOf(location), funcname?.length ?? 1, `${OWN_SCHEMA}.${name}`);
  }
  const replaced = found.relations.some((range) => standIn(range, environment, source) !== null);
  for (const range of replaced && !('LockStmt' in node) ? rangesRead(node) : []) {
    const text = standIn(range, environment, source);
    if (text === null) continue;
    const place = source.placeOf(range.location);
    const parts = [range.catalogname, range.schemaname, range.relname].filter((part) => part !== undefined);
    const alias = range.alias ? '' : ` AS ${pg.escapeIdentifier(range.relname ?? '')}`;
    replaceName(edits, place, parts.length, text + alias);
    // Neither word can come before a function or an alias.
    const only = isToken(source.tokens[place - 1], 'only') ? 1 : 0;
    if (only) edits.set(place - 1, '');
    if (isToken(source.tokens[place - 1 - only], 'table')) edits.set(place - 1 - only, 'SELECT * FROM');
    if (!range.alias) unqualifyColumns(edits, node, source, range);
  }
  const lists = (range: RangeVar): boolean => listsOwnObjects(range, environment.names);
  if (found.relations.some(lists) && !('LockStmt' in node))
    for (const edit of hidingOwnObjects(node, rangesRead(node).filter(lists), source)) edits.set(...edit);
  return substituting(edits);
}

/** A backend's own level is the one that the agent runs it at, and not the one that the client gets. */
function namesLevel(argument: Node | undefined, source: Source): boolean {
  const constant = as(as(argument, 'TypeCast')?.arg ?? argument, 'A_Const');
  return constant !== undefined && source.pin(constant)?.toLowerCase() === 'transaction_isolation';
}

/** DECLARE whose query runs once, however often the cursor is rewound. */
export function runningOnce(sql: string): string {
  const tokens = [...tokensOf(sql)];
  const keyword = tokens.findIndex((token, at) => at > 1 && isToken(token, 'cursor'));
  const start = tokens.find((token, at) => at > keyword && isToken(token, 'for'))?.end;
  const end = tokens.findLast((token) => sql.slice(token.start, token.end) !== ';')?.end;
  return `${sql.slice(0, start)} WITH onecopy_held AS MATERIALIZED (${sql.slice(start, end)}) TABLE onecopy_held`;
}

/** A stand-in goes by an alias, so a column can no longer be named with the schema. */
function unqualifyColumns(edits: Edits, node: Node, source: Source, { relname }: RangeVar): void {
  walk(node, (key, value) => {
    const { fields = [], location } = value as ColumnRef;
    if (key !== 'ColumnRef' || fields.length !== 3 || as(fields[1], 'String')?.sval !== relname) return true;
    const place = source.placeOf(location);
    edits.set(place, '').set(place + 1, '');
    return true;
  });
}

/** DECLARE with SCROLL, in a text of which it is the only statement. */
export function scrolling(sql: string): string {
  const tokens = [...tokensOf(sql)];
  const keyword = tokens.findIndex((token, at) => at > 1 && isToken(token, 'cursor'));
  const options = tokens.slice(2, keyword);
  const no = options.find((token) => isToken(token, 'no'));
  if (no) return `${sql.slice(0, no.start)}  ${sql.slice(no.end)}`;
  const start = tokens[keyword]?.start ?? 0;
  return options.some((token) => isToken(token, 'scroll'))
    ? sql
    : `${sql.slice(0, start)} SCROLL ${sql.slice(start)}`;
}

function standIn(range: RangeVar, { names, context }: Environment, { sql }: Source): string | null {
  if (range.relname === 'pg_database' && names.systemSchemaOf(range) === 'pg_catalog')
    return NEEDS_TABLE.test(sql) ? null : `${OWN_SCHEMA}.pg_database()`;
  const system = SEQUENCE_CATALOGS.get(`${names.systemSchemaOf(range)}.${range.relname}`);
  if (system) return system;
  // After DDL of its own, the transaction may mean something else by the name.
  const relation = context.ownSchema ? undefined : names.relation(range);
  if (relation?.kind !== 'sequence') return null;
  const spellable = context.settings.client_encoding === 'UTF8' || isAscii(Buffer.from(relation.name));
  return spellable ? `${OWN_SCHEMA}.sequence_row(${pg.escapeLiteral(relation.name)})` : null;
}

/** The members of FROM lists that cannot be CTEs. */
function rangesRead(node: Node): RangeVar[] {
  const ctes = new Set<string | undefined>();
  const ranges: RangeVar[] = [];
  walk(node, (key, value) => {
    if (key === 'CommonTableExpr') ctes.add((value as CommonTableExpr).ctename);
    if (key === 'RangeVar') ranges.push(value);
    return key !== 'lockedRels';
  });
  return ranges.filter((range) => range.schemaname !== undefined || !ctes.has(range.relname));
}

function replaceName(edits: Edits, place: number, parts: number, text: string): void {
  edits.set(place, text);
  for (let at = 1; at < 2 * parts - 1; at += 1) edits.set(place + at, '');
}

/** Whether it has a CONCURRENTLY that cannot run inside a transaction. */
export function isConcurrent(node: Node): boolean {
  const detaches = each(as(node, 'AlterTableStmt')?.cmds, 'AlterTableCmd').map(({ def }) =>
    as(def, 'PartitionCmd'),
  );
  return [as(node, 'IndexStmt'), as(node, 'DropStmt'), ...detaches].some((part) => part?.concurrent);
}

export function ddlSubstitute(node: Node, source: Source, { catalog, context }: Environment) {
  const edits: Edits = new Map();
  if (isConcurrent(node)) {
    const place = source.tokens.findIndex(
      (token, at) => isToken(token, 'concurrently') && !isToken(source.tokens[at - 1], '.'),
    );
    edits.set(place, '');
  }
  const commands = each(as(node, 'AlterTableStmt')?.cmds, 'AlterTableCmd');
  const togglesAll = commands.some(
    ({ subtype }) => subtype === 'AT_EnableTrigAll' || subtype === 'AT_DisableTrigAll',
  );
  // Only a superuser may switch internal triggers, and every table has ours.
  if (togglesAll && !catalog.roles.isSuperuser(context.role)) {
    for (const [place, token] of source.tokens.entries()) {
      if (isToken(token, 'all') && isToken(source.tokens[place - 1], 'trigger')) edits.set(place, 'USER');
    }
  }
  return substituting(edits);
}
