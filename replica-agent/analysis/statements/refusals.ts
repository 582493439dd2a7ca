import type { Node } from 'libpg-query';
import { SqlError } from '../../../shared/errors.js';
import { OWN_SCHEMA } from '../../catalog/model.js';
import { MANAGES_REPLICATION, WRITES_CATALOG } from '../effects/builtin-functions.js';
import type { Environment } from '../reads/findings.js';
import type { Survey } from '../text/survey.js';
import { as, each, isOn, nameOf, option, strings, type Tag, tagOf } from '../text/tree.js';

/** Everything that is refused with 0A000 for its text alone: what it is, and what to do instead. */
const REFUSALS = {
  tablespace: [
    'managing tablespaces',
    "Leave the TABLESPACE out, and place each replica's data folder as a whole.",
  ],
  system: [
    'ALTER SYSTEM',
    'Use ALTER DATABASE ... SET or ALTER ROLE ... SET, or configure each server directly.',
  ],
  twoPhase: ['two-phase commit', 'Use COMMIT, and an outbox table to coordinate with other systems.'],
  subscription: ['a subscription', 'Load the data through the cluster, with COPY or pg_dump and psql.'],
  catalog: ['writing to a system catalog', 'Use the DDL or SET statement that makes this change.'],
  own: [
    `changing or calling the objects of ${OWN_SCHEMA}`,
    'They belong to the replica agent. Leave them out.',
  ],
  hiddenCreate: ['creating a table under EXPLAIN ANALYZE or PREPARE', 'Run the statement by itself.'],
  temporaryChild: ['a temporary table that inherits from a permanent one', 'Use LIKE in place of INHERITS.'],
  loginTrigger: [
    'an event trigger on login',
    'It would run before its writes can be captured. Do the work in the application.',
  ],
  replication: [
    'managing replication slots and origins',
    'They would exist on one replica only. Connect to that server directly, or follow GET /v1/writesets.',
  ],
} as const;

type Refusal = keyof typeof REFUSALS;

const BY_STATEMENT: Partial<Record<Tag, Refusal>> = {
  CreateTableSpaceStmt: 'tablespace',
  DropTableSpaceStmt: 'tablespace',
  AlterTableSpaceOptionsStmt: 'tablespace',
  AlterSystemStmt: 'system',
  CreateSubscriptionStmt: 'subscription',
  AlterSubscriptionStmt: 'subscription',
  DropSubscriptionStmt: 'subscription',
};

/** For renaming, giving away, granting on and commenting on an object. */
const BY_OBJECT: Readonly<Record<string, Refusal>> = {
  OBJECT_TABLESPACE: 'tablespace',
  OBJECT_SUBSCRIPTION: 'subscription',
};

const BY_FUNCTION: readonly (readonly [RegExp, Refusal])[] = [
  [/^onecopy_lo(_|read$|write$)/, 'own'],
  [MANAGES_REPLICATION, 'replication'],
  [WRITES_CATALOG, 'catalog'],
  [/^onecopy_(setval|pg_(terminate|cancel)_backend)$/, 'own'],
];

/** The agent's event triggers have this in their names. */
const OWN_EVENT_TRIGGER = '_onecopy_';

function errorFor(refusal: Refusal | undefined): SqlError | null {
  if (!refusal) return null;
  const [what, hint] = REFUSALS[refusal];
  return new SqlError('0A000', `${what} is not supported on a replicated database`, { hint });
}

/** `runs` is false for DDL, which may not so much as name our schema. */
export function refusalOf(
  node: Node,
  found: Survey,
  environment: Environment,
  runs: boolean,
): SqlError | null {
  return errorFor(
    byStatement(node) ?? byCreation(node, found, environment) ?? byContent(node, found, environment, runs),
  );
}

/** For a text that was not parsed: `names` are its words. */
export function refusalOfNames(names: Iterable<string>): SqlError | null {
  for (const name of names) {
    const refusal = name === OWN_SCHEMA ? 'own' : byFunction(name);
    if (refusal) return errorFor(refusal);
  }
  return null;
}

function byFunction(name: string): Refusal | undefined {
  return BY_FUNCTION.find(([pattern]) => pattern.test(name))?.[1];
}

/** The kind of object that a generic statement is about. */
export function objectTypeOf(node: Node): string | undefined {
  const body = Object.values(node)[0] as Record<string, string | undefined>;
  return body.objtype ?? body.objectType ?? body.renameType ?? body.removeType;
}

function byStatement(node: Node): Refusal | undefined {
  const objectType = objectTypeOf(node);
  if ('TransactionStmt' in node)
    return node.TransactionStmt.kind?.includes('PREPARE') ? 'twoPhase' : undefined;
  if (option(as(node, 'AlterDatabaseStmt')?.options, 'tablespace')) return 'tablespace';
  if (as(node, 'CreateEventTrigStmt')?.eventname === 'login') return 'loginTrigger';
  if (eventTriggersOf(node).some((name) => name.includes(OWN_EVENT_TRIGGER))) return 'own';
  return BY_STATEMENT[tagOf(node)] ?? BY_OBJECT[objectType ?? ''];
}

function byCreation(node: Node, found: Survey, { names }: Environment): Refusal | undefined {
  // No event trigger would give us a text to replay.
  const hides = 'PrepareStmt' in node || isOn(as(node, 'ExplainStmt')?.options, 'analyze');
  if (hides && found.creates && found.creates.relpersistence !== 't') return 'hiddenCreate';
  // Writes to the parent would return the child's rows as its own.
  const table = as(node, 'CreateStmt') ?? as(node, 'AlterTableStmt');
  if (!table?.relation || !names.isTemporary(table.relation)) return undefined;
  const added = each(as(node, 'AlterTableStmt')?.cmds, 'AlterTableCmd').flatMap(({ def }) => def ?? []);
  const parents = each(as(node, 'CreateStmt')?.inhRelations ?? added, 'RangeVar');
  return parents.some((parent) => !names.isTemporary(parent)) ? 'temporaryChild' : undefined;
}

function eventTriggersOf(node: Node): string[] {
  const named = as(node, 'AlterEventTrigStmt') ?? as(node, 'CreateEventTrigStmt');
  if (named) return [named.trigname ?? ''];
  if (objectTypeOf(node) !== 'OBJECT_EVENT_TRIGGER') return [];
  const {
    object,
    objects = [],
    newname = '',
  } = Object.values(node)[0] as { object?: Node; objects?: Node[]; newname?: string };
  return [...strings(object ? [object] : objects), newname];
}

function byContent(
  node: Node,
  found: Survey,
  { names, context }: Environment,
  runs: boolean,
): Refusal | undefined {
  const copy = as(node, 'CopyStmt');
  const emptied = each(as(node, 'TruncateStmt')?.relations, 'RangeVar');
  for (const target of [
    ...found.written,
    ...emptied,
    ...(copy?.is_from && copy.relation ? [copy.relation] : []),
  ]) {
    const schema = names.systemSchemaOf(target);
    // An update of pg_settings is a SET, but one that we could not follow.
    if (schema) return schema === OWN_SCHEMA ? 'own' : 'catalog';
  }
  for (const { schema, name } of found.calls.map((call) => nameOf(call.funcname))) {
    if ((schema ?? (context.searchPath.includes(OWN_SCHEMA) && OWN_SCHEMA)) === OWN_SCHEMA) return 'own';
    const refusal = (schema ?? 'pg_catalog') === 'pg_catalog' ? byFunction(name) : undefined;
    if (refusal) return refusal;
  }
  if (runs) return undefined;
  const { schemaname, newschema, subname } = Object.values(node)[0] as Record<string, unknown>;
  const mentioned = [
    schemaname,
    newschema,
    subname,
    ...found.names,
    ...found.relations.map((range) => range.schemaname),
  ];
  return mentioned.includes(OWN_SCHEMA) ? 'own' : undefined;
}
