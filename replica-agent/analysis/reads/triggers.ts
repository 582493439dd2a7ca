import { type Image, parseImage } from '../../../shared/image.js';
import type { TableName } from '../../../shared/writeset.js';
import type { CatalogColumn, Command, Relation } from '../../catalog/model.js';
import { Effect } from '../effects/effect.js';
import type { Returned, TriggerBody } from '../effects/trigger-source.js';
import type { Firing } from '../effects/writes.js';
import type { ChangedRow, Parameters, QueryPlan, Reads, TriggerReads } from '../plan.js';
import { as } from '../text/tree.js';
import { dialectOf } from '../values/bindings.js';
import { type Environment, Findings, tablesOf } from './findings.js';
import { rootScope, type Variables } from './scope.js';
import { readOutermost } from './select.js';
import { ReadTemplate } from './template.js';

/** Statements of triggers that one statement of a client's may set off, at any depth. */
const MAX_STATEMENTS = 200;

/** What a BEFORE trigger must return for its row to be written, and so captured. */
const KEEPS_ROW: Readonly<Record<Command, Returned>> = { insert: 'new', update: 'new', delete: 'old' };

const NO_VALUES: Parameters = { types: [], formats: [], values: [] };

/** One statement of a trigger, with the fields of NEW and then those of OLD for its parameters. */
interface Step {
  readonly table: Relation;
  readonly command: Command;
  readonly template: ReadTemplate;
}

/**
 * For a statement that is opaque only by the triggers which it fires. Null unless each of these fires only
 * for rows that are captured, and all that it does is written out in its function.
 */
export function followTriggers(
  statement: Findings,
): (Pick<QueryPlan, 'deferred'> & { readonly triggers: TriggerReads }) | null {
  const { environment } = statement;
  const { catalog, code, context } = environment;
  // A variable may be of any type, and `set_config` could change the search path half way.
  if ((code.ofAnyType() | code.implicit(true)) & Effect.opaque || statement.effects & Effect.tracked)
    return null;
  // A function keeps its plans, and with them the zone in which it first read its literals.
  const dialect = { ...dialectOf(catalog.types, context), timeZone: '', utf8: true };
  const walks = [statement];
  const steps: Step[] = [];
  const followed: Firing[] = [];
  const seen = new Set<string>();
  for (const found of walks) {
    if ((found.effects | found.consequences.effects) & Effect.opaque || found.usesAddresses) return null;
    for (const firing of found.consequences.firings) {
      const { table, trigger, command } = firing;
      if (!(code.ofFunction(trigger.function) & Effect.opaque)) continue;
      const routine = catalog.routines.get(trigger.function);
      const body = code.triggerBody(trigger.function);
      if (!routine || !body || !trigger.row || trigger.deferrable || trigger.transitions) return null;
      // Its copy on each partition is what fires.
      if (table.kind === 'partitioned') continue;
      followed.push(firing);
      // Another role has another "$user", and a trigger runs under the path of the one that set it off.
      const anyPath =
        found !== statement || firing.cascaded || routine.definer || routine.settings.length > 0;
      const key = `${table.oid} ${table.triggers.indexOf(trigger)} ${command} ${anyPath}`;
      if (seen.has(key)) continue;
      seen.add(key);
      const names = environment.names.unordered(anyPath);
      const scope = { ...rootScope(names, null), variables: variablesOf(firing, body, environment) };
      for (const query of body.queries.filter((each) => !as(each, 'NotifyStmt'))) {
        const inner = new Findings({ ...environment, names });
        readOutermost(inner, query, scope);
        if (walks.push(inner) > MAX_STATEMENTS) return null;
        if (inner.scans.length > 0)
          steps.push({ table, command, template: new ReadTemplate(inner, null, null, dialect) });
      }
    }
  }
  const upserted = new Set(
    walks.flatMap((found) => [...found.arbiterScans.values()].flatMap((scan) => scan.stores)),
  );
  if (followed.some((firing) => firing.trigger.before && !isWritten(firing, upserted, environment)))
    return null;
  const defers = (level: QueryPlan['deferred']) =>
    walks.some(({ consequences }) => consequences.deferred === level);
  return {
    deferred: defers('opaque') ? 'opaque' : defers('constraints') ? 'constraints' : 'none',
    triggers: {
      catalog,
      covered: new Set<TableName>(walks.flatMap(tablesOf)),
      sources: [...new Set(steps.map(({ table }) => table.oid))],
      reads: (rows, locking) => steps.flatMap((step) => fill(step, rows, locking)),
    },
  };
}

function beforeRow({ table, command }: Firing, { code }: Environment): (TriggerBody | null)[] {
  return table.triggers
    .filter((trigger) => trigger.before && trigger.row && trigger.commands.includes(command))
    .map((trigger) => code.triggerBody(trigger.function));
}

/** Whether each row for which a BEFORE trigger fires goes on to be written to that table, by that command. */
function isWritten(firing: Firing, upserted: ReadonlySet<Relation>, environment: Environment): boolean {
  const { table, command, moves } = firing;
  if (moves || (command === 'insert' && upserted.has(table))) return false;
  const keeps = (returned: Returned) => returned === 'either' || returned === KEEPS_ROW[command];
  return beforeRow(firing, environment).every((body) => body?.returns.every(keeps));
}

function variablesOf(firing: Firing, body: TriggerBody, environment: Environment): Variables {
  const { table, trigger } = firing;
  const writers = trigger.before ? beforeRow(firing, environment) : [body];
  const isAsCaptured = ({ name, generated }: CatalogColumn) =>
    !(generated === 'virtual' || (generated && trigger.before)) &&
    writers.every((writer) => writer?.assigns?.includes(name) === false);
  // A field brings its collation to a comparison, where it outranks the default one.
  const comparesPlainly = ({ kind, collated, ordered }: CatalogColumn) =>
    kind !== 'opaque' && (!collated || ordered);
  return {
    names: body.variables,
    constant([record, field, more]) {
      const position = table.columns.findIndex(({ name }) => name === field);
      const column = table.columns[position];
      if (!column || more !== undefined || !isAsCaptured(column) || !comparesPlainly(column)) return null;
      if (record !== 'new' && record !== 'old') return null;
      return { kind: 'parameter', index: position + (record === 'old' ? table.columns.length : 0) };
    },
  };
}

function fill(
  { table, command, template }: Step,
  rows: readonly ChangedRow[] | null,
  locking: boolean,
): Reads[] {
  const own = rows?.filter((row) => row.oid === table.oid && commandOf(row) === command);
  return (own?.map((row) => parametersOf(table, row)) ?? [NO_VALUES]).map((parameters) =>
    template.fill({
      statement: { literals: [] },
      parameters,
      result: null,
      ...(locking && { locking: { hadRows: false } }),
    }),
  );
}

function commandOf({ before, after }: ChangedRow): Command {
  return before === null ? 'insert' : after === null ? 'delete' : 'update';
}

/** The fields of a record that the command does not have are null. */
function parametersOf({ columns }: Relation, { before, after }: ChangedRow): Parameters {
  const valuesOf = (image: Image | null) => {
    const fields = image === null ? [] : parseImage(image);
    return columns.map((_, at) => {
      const field = fields[at] ?? null;
      return field === null ? null : Buffer.from(field);
    });
  };
  const types = columns.map(({ baseType }) => baseType);
  return { types: [...types, ...types], formats: [], values: [...valuesOf(after), ...valuesOf(before)] };
}
