import { agentCall, call } from '../backend/caller.js';

export const ARM = agentCall('SELECT pg_onecopy.arm($1)');
export const ARM_AND_COUNT = agentCall('SELECT pg_onecopy.arm($1), pg_onecopy.baseline($2)');
export const COUNT_ALL = call('SELECT pg_onecopy.counters()');
export const STOP_WORKERS = call('SELECT pg_onecopy.stop_workers()');
export const LEAD_DEFERRED = agentCall('SELECT pg_onecopy.lead_deferred()');
export const ANNOUNCE = agentCall('SELECT pg_onecopy.announce($1, pg_onecopy.origin())');
export const PROBE = agentCall('SELECT pg_onecopy.probe($1)');
/** For a probe that has no counters from before to compare any with. */
export const NO_TABLES = '{}';
export const VET_PORTAL = call('SELECT pg_onecopy.vet_portal($1)');
export const VET_CAPTURE = agentCall('SELECT pg_onecopy.vet_capture($1, $2, $3)');
/** Taking a lock that it does not hold makes a backend notice what has changed in the catalogs. */
export const REREAD_CATALOG = call("SELECT pg_catalog.pg_relation_size('pg_onecopy.stripped')");
