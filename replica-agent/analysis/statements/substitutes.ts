import type { Node } from 'libpg-query';
import { OWN_SCHEMA } from '../../catalog/model.js';
import type { QueryPlan } from '../plan.js';
import type { Environment } from '../reads/findings.js';
import type { Source } from '../text/source.js';
import type { Survey } from '../text/survey.js';
import { isToken, tokensOf } from '../text/tokens.js';
import { as, each, walk } from '../text/tree.js';

/** New texts by the places of the tokens that they replace. */
type Edits = Map<number, string>;

/** PostgreSQL's own would show each replica's stride in place of the declared increment. */
const SEQUENCE_CATALOGS = new Set([
  'pg_catalog.pg_sequence',
  'pg_catalog.pg_sequences',
  'information_schema.sequences',
]);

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

export function querySubstitute(node: Node, found: Survey, source: Source, { names }: Environment) {
  const reads = found.relations.filter((range) =>
    SEQUENCE_CATALOGS.has(`${names.systemSchemaOf(range)}.${range.relname}`),
  );
  if (reads.length === 0 || 'LockStmt' in node || as(node, 'CopyStmt')?.relation) return null;
  const ctes = new Set<string | undefined>();
  walk(node, (key, value) => {
    if (key === 'CommonTableExpr') ctes.add((value as { ctename?: string }).ctename);
    return true;
  });
  const edits: Edits = new Map();
  for (const { location, catalogname, schemaname, relname } of reads) {
    const place = source.placeOf(location);
    if (schemaname) edits.set(catalogname ? place + 2 : place, OWN_SCHEMA);
    else if (!ctes.has(relname)) edits.set(place, `${OWN_SCHEMA}.${relname}`);
  }
  return substituting(edits);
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
