import type { Node, RangeVar, ReturningClause } from 'libpg-query';
import pg from 'pg';
import { FIRST_USER_OID, OWN_SCHEMA, type Relation } from '../../catalog/model.js';
import type { Type } from '../../catalog/types.js';
import type { Write } from '../effects/writes.js';
import { REWRITTEN_MARK, type Rewrite } from '../plan.js';
import type { Environment, Findings } from '../reads/findings.js';
import { as, each, walk } from '../text/tree.js';
import { isUtc } from '../values/time.js';
import { NOTED_OLD, notingOld } from './noted-old.js';

/** From this version on, RETURNING can name the old row. */
const OLD_IN_RETURNING = 180000;

/** Null when the statement's row changes must come from the capture trigger. */
export function rewriteOf(node: Node, found: Findings): Rewrite | null {
  const statement = as(node, 'InsertStmt') ?? as(node, 'UpdateStmt') ?? as(node, 'DeleteStmt');
  const [write, another] = found.writes;
  if (!statement?.relation || !write || another || !mayRewrite(write, found)) return null;
  const { relation, command } = write;
  const { environment } = found;
  const name = statement.relation.alias?.aliasname ?? relation.localName;
  const others = rangeNames([as(node, 'UpdateStmt')?.fromClause, as(node, 'DeleteStmt')?.usingClause]);
  if (others.has(name)) return null;

  const alike = printsAsImage(relation, environment);
  const image = (range: string) =>
    `${alike ? 'pg_catalog.record_out' : `${OWN_SCHEMA}.image`}(${pg.escapeIdentifier(range)}.*)`;
  const images = [image(name)];
  const update = as(node, 'UpdateStmt');
  const lacksOld = update && environment.catalog.serverVersion < OLD_IN_RETURNING;
  const noting = lacksOld
    ? notingOld(update, alike ? `pg_catalog.textin(${image(name)})` : image(name))
    : null;
  const looksUpOld = Boolean(lacksOld && !noting);
  if (noting) images.unshift(NOTED_OLD);
  else if (update) {
    const old = looksUpOld
      ? oldByIdentity(write, name, found, image)
      : oldByName(statement.returningClause, others.add(name), image);
    if (old === null) return null;
    images.unshift(old);
  }
  const returning = statement.returningClause !== undefined;
  // The line break ends any comment at the end of the client's text.
  const suffix = `\n${returning ? ',' : 'RETURNING'} ${images.join(', ')}`;
  const { sequences } = found.consequences;
  return {
    relation,
    command,
    returning,
    looksUpOld,
    sequences,
    sql: ({ sql }) => REWRITTEN_MARK + (noting ? noting(sql) : sql) + suffix,
  };
}

function mayRewrite({ relation, reached }: Write, { consequences, environment }: Findings): boolean {
  const { catalog, context } = environment;
  return (
    relation.kind === 'table' &&
    reached.length === 1 &&
    !consequences.needsTrigger &&
    relation.columns.every((column) => column.generated !== 'virtual') &&
    context.settings.client_encoding === 'UTF8' &&
    catalog.roles.maySelect(context.role, relation)
  );
}

/** Every name that a member of these FROM lists might go by. */
function rangeNames(lists: unknown): Set<string | undefined> {
  const names = new Set<string | undefined>();
  walk(lists, (key, value) => {
    const { alias, relname, aliasname } = value as RangeVar & { aliasname?: string };
    if (key === 'funcname') for (const part of each(value as Node[], 'String')) names.add(part.sval);
    names.add(aliasname ?? (alias ? undefined : relname));
    return key !== 'subquery' && key !== 'quals';
  });
  return names;
}

function oldByName(
  clause: ReturningClause | undefined,
  taken: ReadonlySet<string | undefined>,
  image: (range: string) => string,
): string | null {
  const options = each(clause?.options, 'ReturningOption');
  const renamed = options.find(({ option }) => option === 'RETURNING_OPTION_OLD')?.value;
  if (renamed !== undefined) return image(renamed);
  return taken.has('old') || options.some(({ value }) => value === 'old') ? null : image('old');
}

/** A subquery in RETURNING still sees the table as it was when the statement began. */
function oldByIdentity(
  { relation, assigned }: Write,
  name: string,
  { consequences, environment }: Findings,
  image: (range: string) => string,
): string | null {
  const { types, casts } = environment.catalog;
  const key = relation.identity?.flatMap((position) => relation.columns[position] ?? []) ?? [];
  const usable = key.every(
    (column) =>
      column.kind !== 'opaque' &&
      // PostgreSQL has no equality for a domain over an enum.
      (column.typeOid === column.baseType || types.family(column.baseType) !== 'enum') &&
      !casts.some(
        (cast) => cast.automatic && cast.source === column.baseType && cast.source >= FIRST_USER_OID,
      ) &&
      assigned?.includes(column.name) === false &&
      !consequences.mayOverride(relation, 'update', column),
  );
  if (!relation.identityImmediate || !usable) return null;
  const old = name === 'old' ? 'older' : 'old';
  const matches = key.map((column) => {
    const field = (range: string) => `${pg.escapeIdentifier(range)}.${pg.escapeIdentifier(column.name)}`;
    return `${field(old)} OPERATOR(pg_catalog.=) ${field(name)}`;
  });
  return `(SELECT ${image(old)} FROM ONLY ${relation.name} AS "${old}" WHERE ${matches.join(' AND ')})`;
}

/** Types of extensions whose output heeds no setting. */
const STEADY_EXTENSION_TYPES = new Set(['citext', 'hstore', 'ltree', 'vector']);
const PRINTS_FLOATS = /^(float[48]|point|line|lseg|box|path|polygon|circle)$/;

function printsAsImage(relation: Relation, { catalog, context }: Environment): boolean {
  const { DateStyle = '', IntervalStyle, TimeZone = '', extra_float_digits, bytea_output } = context.settings;
  const printsAlike = ({ oid, name, kind, inner }: Type): boolean => {
    // The fields of the system's own row types are not loaded.
    if (kind === 'composite') return inner.length > 0;
    if (kind !== 'base') return true;
    if (oid >= FIRST_USER_OID) return STEADY_EXTENSION_TYPES.has(name);
    if (name === 'date' || name === 'timestamp') return DateStyle.startsWith('ISO');
    if (name === 'timestamptz') return DateStyle.startsWith('ISO') && isUtc(TimeZone);
    if (name === 'interval') return IntervalStyle === 'postgres';
    if (name === 'bytea') return bytea_output === 'hex';
    if (PRINTS_FLOATS.test(name)) return Number(extra_float_digits) >= 1;
    return name !== 'money' && !name.startsWith('reg');
  };
  return relation.columns.every((column) => catalog.types.parts(column.typeOid).every(printsAlike));
}
