import { SqlError } from '../../shared/errors.js';
import { DEFAULT_SETTINGS, type IsolationPolicy, type Settings } from '../../shared/settings.js';
import type { Version } from '../../shared/writeset.js';

const MAX_LANES = 32;
const MAX_LANE_LENGTH = 200;
const BOOLEANS = new Map([
  ...['on', 'true', 'yes', '1', 't'].map((word) => [word, true] as const),
  ...['off', 'false', 'no', '0', 'f'].map((word) => [word, false] as const),
]);

/** PostgreSQL stores these as it would any custom setting, so they are transactional. We give them meaning. */
export interface OwnSettings extends Settings {
  readonly version: Version;
}

export const DEFAULT_OWN_SETTINGS: OwnSettings = { ...DEFAULT_SETTINGS, version: 0 };

function invalid(name: string, value: string, hint: string): SqlError {
  return new SqlError('22023', `invalid value for parameter "${name}": "${value}"`, { hint });
}

function oneOf<Word extends string>(name: string, value: string, words: readonly Word[]): Word {
  const word = words.find((candidate) => candidate === value.toLowerCase());
  if (!word) throw invalid(name, value, `Available values: ${words.join(', ')}.`);
  return word;
}

const PARSERS: Readonly<Record<string, (name: string, value: string) => Partial<OwnSettings>>> = {
  'onecopy.replica': (_, value) => ({
    replica: value === '' || value.toLowerCase() === 'any' ? null : value,
  }),
  'onecopy.consistency': (name, value) => ({
    consistency: oneOf(name, value || 'strong', ['strong', 'session', 'eventual']),
  }),
  'onecopy.isolation': (name, value) => ({
    isolation: value === '' ? null : oneOf(name, value, ['serializable', 'requested']),
  }),
  'onecopy.home': (name, value) => {
    if (value === '') return {};
    throw new SqlError('55P02', `parameter "${name}" cannot be changed`, {
      hint: 'Move it with "onecopy home REPLICA".',
    });
  },
  'onecopy.commit': (name, value) => ({ commit: oneOf(name, value || 'durable', ['durable', 'applied']) }),
  'onecopy.retry': (name, value) => {
    const retry = BOOLEANS.get(value.toLowerCase() || 'on');
    if (retry === undefined) throw invalid(name, value, 'Available values: on, off.');
    return { retry };
  },
  'onecopy.version': (name, value) => {
    if (!/^\s*\d{0,15}\s*$/.test(value))
      throw invalid(name, value, 'Give a number that SHOW onecopy.version printed.');
    return { version: Number(value) };
  },
  'onecopy.lane': (name, value) => {
    const lanes = [...new Set(value.split(',').map((lane) => lane.trim()))].filter((lane) => lane !== '');
    if (lanes.length > MAX_LANES || lanes.some((lane) => lane.length > MAX_LANE_LENGTH)) {
      throw invalid(
        name,
        value.slice(0, 80),
        `Give at most ${MAX_LANES} names of up to ${MAX_LANE_LENGTH} characters.`,
      );
    }
    return { lanes };
  },
};

export const OWN_SETTING_NAMES = Object.keys(PARSERS);

/** An empty value, which RESET leaves behind, means the default. Throws for a bad name or value. */
export function withSetting(settings: OwnSettings, name: string, value: string | null): OwnSettings {
  const parse = PARSERS[name];
  if (!parse) {
    throw new SqlError('42704', `unrecognized configuration parameter "${name}"`, {
      hint: `onecopy has these: ${OWN_SETTING_NAMES.join(', ')}.`,
    });
  }
  return { ...settings, ...parse(name, value ?? '') };
}

/** What SHOW prints, or undefined for a setting that PostgreSQL knows best. */
export function shown(
  name: string,
  settings: OwnSettings,
  {
    replica,
    home,
    isolation,
    seen,
  }: Readonly<{ replica: string; home: string; isolation: IsolationPolicy; seen: Version }>,
): string | undefined {
  switch (name) {
    case 'onecopy.replica':
      return replica;
    case 'onecopy.home':
      return home;
    case 'onecopy.isolation':
      return isolation;
    case 'onecopy.consistency':
      return settings.consistency;
    case 'onecopy.commit':
      return settings.commit;
    case 'onecopy.retry':
      return settings.retry ? 'on' : 'off';
    case 'onecopy.version':
      return String(Math.max(seen, settings.version));
    default:
      return undefined;
  }
}

const UNIT_MS: Readonly<Record<string, number>> = {
  ms: 1,
  s: 1000,
  min: 60_000,
  h: 3_600_000,
  d: 86_400_000,
};

/** Reads a timeout as `current_setting` prints it. Zero, which turns it off, becomes infinity. */
export function timeoutMs(setting: string | null | undefined): number {
  const [, amount, unit = ''] = /^(\d+)(\D*)$/.exec(setting ?? '') ?? [];
  return Number(amount) * (UNIT_MS[unit] ?? 1) || Number.POSITIVE_INFINITY;
}
