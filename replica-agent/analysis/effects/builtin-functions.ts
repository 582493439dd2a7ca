import type { BuiltinFunction } from '../../catalog/builtins.js';
import { Effect, type Effects } from './effect.js';

export const WRITES_LARGE_OBJECT =
  /^(lo_(creat|create|import|from_bytea|put|truncate|truncate64|unlink)|lowrite)$/;
const READS_LARGE_OBJECT = /^(lo_(open|get|export|lseek|lseek64)|loread|has_largeobject_privilege)$/;
export const MANAGES_REPLICATION =
  /^pg_((create|copy|drop)_\w*replication_slot|replication_slot_advance|replication_origin_(create|drop|advance|(session|xact)_(setup|reset)))$/;
export const WRITES_CATALOG = /^pg_import_system_collations$/;

/** The first pattern that matches a name gives its effects. */
const BY_NAME: readonly (readonly [RegExp, Effects])[] = [
  // Only PostgreSQL can say which objects these have used.
  [WRITES_LARGE_OBJECT, Effect.opaque],
  [READS_LARGE_OBJECT, Effect.opaque],
  // A statement that shows these is refused. Where code hides them, the agent must ask what happened.
  [MANAGES_REPLICATION, Effect.opaque],
  [WRITES_CATALOG, Effect.opaque],
  [/^(query|cursor|table|schema|database)_to_xml|^ts_(stat|rewrite)$|^currtid|^RI_FKey/, Effect.opaque],
  [/^(setval|set_config|pg_notify)$|^pg_(try_)?advisory_/, Effect.tracked | Effect.session],
  [/^nextval$/, Effect.draws | Effect.session],
  [/^(txid_current|pg_current_xact_id|pg_cursor|pg_listening_channels)/, Effect.session],
  [/^(random|array_s(huffle|ample)$|clock_timestamp$|timeofday$|gen_random_uuid$|uuidv\d$)/, Effect.none],
  [/^(pg_sleep|pg_is_in_recovery$|pg_backend_pid$|pg_typeof$|pg_column_size$|pg_size_)/, Effect.none],
  [/^(pg_trigger_depth|current_query|bernoulli|system|suppress_redundant_updates_trigger)$/, Effect.none],
  [/^tsvector_update_trigger/, Effect.none],
  [/^pg_\w+_size$|^pg_partition_|^pg_stat_get_|^pg_lock_status$|^pg_blocking_pids$/, Effect.none],
];

/** Besides the immutable ones, these give on any replica a result that holds for all. */
const PORTABLE =
  /^(now|age|(transaction|statement|clock)_timestamp|random|gen_random_uuid|uuidv\d|pg_sleep|set_config|to_(char|date|timestamp|number|tsvector|tsquery|jsonb?)|date(_part|_trunc)?|extract|timezone|time(stamp)?(tz)?|overlaps|generate_series|concat(_ws)?|format|length|convert_(from|to)|numeric|quote_\w+|array_to_\w+|row_to_json|jsonb?_\w+|\w+_tsquery|ts_(headline|match_\w+)|current_(setting|database|schemas?|user)|any\w*cat|text\w*cat|(date|timestamp(tz)?|interval)_(eq|ne|lt|le|gt|ge|pl|mi)\w*)$/;

export function builtinEffects({ name, volatility, isAggregate }: BuiltinFunction): Effects {
  if (isAggregate) return Effect.aggregate;
  const local = volatility === 'i' || PORTABLE.test(name) ? Effect.none : Effect.local;
  const listed = BY_NAME.find(([pattern]) => pattern.test(name));
  if (volatility !== 'v') return (listed?.[1] ?? Effect.none) | local;
  return (listed?.[1] ?? Effect.session) | Effect.volatile | local;
}
