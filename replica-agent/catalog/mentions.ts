import type { Routine } from './model.js';

/** What code may do to its session, as far as its text lets on. */
export interface CodeMay {
  readonly notify: boolean;
  readonly lock: boolean;
  readonly configure: boolean;
  /** Show or use the time at which the transaction began, other than in a trigger. */
  readonly tellTime: boolean;
  /** Read a table by ctid, by a sample, in a parallel worker, or with the counters off. */
  readonly readUncounted: boolean;
  /** Write to a table without firing its triggers, as only compiled code can. */
  readonly bypassTriggers: boolean;
  /** Catch an error, and so let go of the locks on what it has read. */
  readonly catches: boolean;
}

export const ANYTHING: CodeMay = {
  notify: true,
  lock: true,
  configure: true,
  tellTime: true,
  readUncounted: true,
  bypassTriggers: true,
  catches: true,
};

/** Extensions whose C functions compute from their arguments and touch no table. */
const TABLE_FREE_LIBRARIES = new Set(
  `_int btree_gin btree_gist citext cube earthdistance fuzzystrmatch hstore isn ltree moddatetime insert_username
   pg_trgm pgcrypto seg unaccent uuid-ossp vector`.split(/\s+/),
);

export function isCompiled(routine: Routine): boolean {
  return routine.language === 'c' || routine.language === 'internal';
}

/** A C function is taken at its word when it says IMMUTABLE: only a superuser can install one. */
export function isHarmlessCompiled(routine: Routine): boolean {
  if (routine.volatility === 'i') return true;
  // Types borrow their input and output from built-in ones in this way.
  if (routine.language === 'internal') return /(in|out|recv|send)$/.test(routine.source);
  // pg_trgm's set_limit changes a setting.
  if (routine.source === 'set_limit') return false;
  return TABLE_FREE_LIBRARIES.has(routine.library?.replace('$libdir/', '') ?? '');
}

const TRIGGER_TYPE = 2279;
const DYNAMIC = /\bexecute\b|_to_xml|\bts_stat\b|\bts_rewrite\b/i;
/** UPDATE's SET follows a name, and the statement's follows the end of another or a comment. */
const SET_STATEMENT = /(?:^|;|\*\/|--.*\n|\b(?:begin|then|else|loop)\b)\s*(?:set|reset|discard)\b/i;

/** WHEN follows the word that opens a handler, perhaps after a comment. */
const HANDLER = /\bexception\s*(?:when\b|--|\/\*)/i;

export function mentionsClock(text: string): boolean {
  return /\b(now|today|tomorrow|yesterday|current_(timestamp|time|date)|localtime(stamp)?|transaction_timestamp)\b|\bage\s*\(/i.test(
    text,
  );
}

export function mentionsOf(source: string): CodeMay {
  const dynamic = DYNAMIC.test(source);
  return {
    notify: dynamic || /notify|listen/i.test(source),
    lock: dynamic || /advisory/i.test(source),
    configure: dynamic || /set_config|pg_settings/i.test(source) || SET_STATEMENT.test(source),
    tellTime: mentionsClock(source),
    readUncounted: /\b(ctid|tablesample|max_parallel_workers|track_counts)\b/i.test(source),
    bypassTriggers: false,
    catches: dynamic || HANDLER.test(source),
  };
}

const SETTING_NAME =
  /\b(?:set_config\s*\(\s*'+|set\s+(?:local\s+|session\s+)?)("?[\w$]+"?(?:\."?[\w$]+"?)+)/gi;

/** The dotted names that follow SET or open a call of `set_config`. */
export function customSettingsIn(source: string): string[] {
  return [...source.matchAll(SETTING_NAME)].map(([, name = '']) => name.replaceAll('"', '').toLowerCase());
}

const READ_SETTING = /\bcurrent_setting\s*\(\s*'+([\w$]+(?:\.[\w$]+)+)'/gi;

/** The dotted names that open a call of `current_setting`. */
export function settingsReadIn(source: string): string[] {
  return [...source.matchAll(READ_SETTING)].map(([, name = '']) => name.toLowerCase());
}

/** `called` names the built-in functions that stored expressions and queries call. */
export function codeMayOf(
  routines: readonly Routine[],
  called: readonly string[],
  treesTellTime: boolean,
): CodeMay {
  const unreadable = routines.some((routine) =>
    isCompiled(routine)
      ? !isHarmlessCompiled(routine)
      : routine.language !== 'sql' && routine.language !== 'plpgsql',
  );
  const sources = routines.flatMap((routine) =>
    isCompiled(routine) ? [] : [routine.source, ...routine.settings],
  );
  const mentions = mentionsOf([...sources, ...called].join(';'));
  const tellTime =
    treesTellTime ||
    routines.some(({ returnType, source }) => returnType !== TRIGGER_TYPE && mentionsClock(source));
  // Compiled code scans as SQL does, and is counted.
  return { ...(unreadable ? ANYTHING : mentions), readUncounted: mentions.readUncounted, tellTime };
}

/** With more built-in functions that stored expressions call. */
export function alsoCalling(may: CodeMay, called: Iterable<string>): CodeMay {
  const more = mentionsOf([...called].join(';'));
  return {
    ...may,
    notify: may.notify || more.notify,
    lock: may.lock || more.lock,
    configure: may.configure || more.configure,
    readUncounted: may.readUncounted || more.readUncounted,
    catches: may.catches || more.catches,
  };
}
