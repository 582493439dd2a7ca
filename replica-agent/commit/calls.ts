import { agentCall, call } from '../backend/caller.js';

export const DRAIN = agentCall('SELECT * FROM pg_onecopy.drain()');
export const SEAL = agentCall('SELECT pg_onecopy.seal($1)', 'onecopy seal');
export const HOLD_SEQUENCES = agentCall('SELECT pg_onecopy.hold_sequences($1)');
/** These run the client's code, and so go without the mark. */
export const HASH_KEYS = call('SELECT pg_onecopy.hash_keys($1)');
export const CHECK_DEFERRED = call('SET CONSTRAINTS ALL IMMEDIATE');
export const FIRE_DEFERRED = call('SELECT pg_onecopy.fire_deferred($1)');
export const TRY_CURSORS = call('SELECT pg_onecopy.try_cursors()');
/** While a witness works, the backend is idle and its client is not. */
export const NO_IDLE_TIMEOUT = call('SET LOCAL idle_in_transaction_session_timeout = 0');
