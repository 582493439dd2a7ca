import type { Chooser } from './chooser.js';

const SETTINGS = Object.entries({
  DateStyle: ["'ISO, DMY'", "'SQL, DMY'", "'Postgres, MDY'", "'German'", "'SQL, MDY'"],
  IntervalStyle: ['sql_standard', 'iso_8601', 'postgres_verbose'],
  TimeZone: ["'Europe/Amsterdam'", "'Asia/Kolkata'", "'America/St_Johns'", "'Asia/Shanghai'", '-7'],
  extra_float_digits: ['-15', '-3', '0', '3'],
  bytea_output: ['escape', 'hex'],
  search_path: ['app', '"Other Side", app', "''", 'pg_temp, app, pg_catalog'],
  standard_conforming_strings: ['off', 'on'],
  session_replication_role: ['replica', 'local', 'origin'],
  array_nulls: ['off', 'on'],
  check_function_bodies: ['off'],
  default_text_search_config: ["'pg_catalog.french'"],
  default_toast_compression: ['pglz'],
  client_min_messages: ['error', 'log'],
  transform_null_equals: ['on'],
  plan_cache_mode: ['force_generic_plan', 'force_custom_plan'],
  enable_seqscan: ['off'],
  enable_partition_pruning: ['off'],
  synchronous_commit: ['off'],
  'app.tenant': ["'7'", "'it''s'", "''"],
});

export function changeSetting(choose: Chooser, local: boolean): string {
  const set = local ? 'SET LOCAL' : 'SET';
  // An ordinary role may alter little, so it does not stay for long.
  if (!choose.catalog.superuser && choose.chance(70)) return 'RESET ROLE';
  if (choose.chance(local ? 25 : 8)) return `${set} ROLE ${choose.role()}`;
  if (choose.chance(4)) return 'RESET ALL';
  const [name, values] = choose.among(choose.chance(50) ? SETTINGS.slice(0, 8) : SETTINGS);
  if (choose.chance(12)) return `RESET ${name}`;
  const value = choose.among(values);
  const byFunction = value.startsWith("'") && choose.chance(25);
  return byFunction ? `SELECT set_config('${name}', ${value}, ${local})` : `${set} ${name} = ${value}`;
}
