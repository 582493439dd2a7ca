import { OID } from '../../catalog/types.js';

/** A value known to lie between two others, both included. */
export interface Between {
  readonly low: string;
  readonly high: string;
}

/** Only this form means the same under every DateStyle. */
const ISO =
  /^([1-9]\d{3})-(\d\d)-(\d\d)(?:[ T]([01]\d|2[0-3]):([0-5]\d)(?::([0-5]\d)(?:\.(\d{1,6})0*)?)?(?: ?(Z|[+-]\d\d(?::?\d\d|:\d\d:\d\d)?))?)?$/;
const UTC = /^(?:Etc\/)?(?:UTC|UCT|GMT|Universal|Zulu)$/i;
/** A name from the time zone database, as against a POSIX rule, whose offset can be days. */
const NAMED_ZONE = /^[A-Za-z_/-]+$/;
/** No named zone has ever been further from UTC. */
const MAX_OFFSET_MS = 16 * 3_600_000;

export function isUtc(timeZone: string): boolean {
  return UTC.test(timeZone);
}

/**
 * A date or a time of type `from` as a column of type `to` would print it. Our rules for a zone
 * might differ from PostgreSQL's, so a local time is only placed within a day or so.
 */
export function timeValue(
  text: string,
  from: number,
  to: number,
  timeZone: string,
): string | Between | undefined {
  if (from !== to && (from === OID.timestamptz || to === OID.date)) return undefined;
  if (text === 'infinity' || text === '-infinity') return text;
  const match = ISO.exec(text);
  if (!match) return undefined;
  const [, year, month, day, hour = '00', minute = '00', second = '00', digits = '', offset] = match;
  const date = `${year}-${month}-${day}`;
  if (to === OID.date) return date;
  const time = from === OID.date ? '00:00:00' : `${hour}:${minute}:${second}`;
  const fraction = from === OID.date ? '' : `.${digits}`.replace(/\.?0*$/, '');
  if (to === OID.timestamp) return `${date} ${time}${fraction}`;

  const localMs = Date.parse(`${date}T${time}Z`);
  if (from === OID.timestamptz && offset !== undefined) return instant(localMs - offsetMs(offset), fraction);
  if (isUtc(timeZone)) return instant(localMs, fraction);
  if (!NAMED_ZONE.test(timeZone)) return undefined;
  const [low, high] = [
    instant(localMs - MAX_OFFSET_MS, fraction),
    instant(localMs + MAX_OFFSET_MS, fraction),
  ];
  return low && high ? { low, high } : undefined;
}

/** The first and last moments that may fall on a date, as a column of type `to` would print them. */
export function dayValue(
  text: string,
  to: number,
  sessionZone: string,
  timeZone = sessionZone,
): Between | undefined {
  // From PostgreSQL 18 on, the session's own abbreviations come first: under `UTC+3`, that is what `UTC` means.
  if (to === OID.timestamptz && !NAMED_ZONE.test(sessionZone)) return undefined;
  const date = timeValue(text, OID.date, OID.date, timeZone);
  if (typeof date !== 'string') return undefined;
  const [first, last] = ['00:00:00', '23:59:59.999999'].map((time) =>
    timeValue(`${date} ${time}`, OID.timestamp, to, timeZone),
  );
  if (!first || !last) return undefined;
  return {
    low: typeof first === 'string' ? first : first.low,
    high: typeof last === 'string' ? last : last.high,
  };
}

function offsetMs(offset: string): number {
  const [hours = 0, minutes = 0, seconds = 0] = offset.match(/\d\d/g)?.map(Number) ?? [];
  return (offset.startsWith('-') ? -1000 : 1000) * (hours * 3600 + minutes * 60 + seconds);
}

/** Whole seconds of the years 1 to 9999, which a Date holds exactly. */
export function printSeconds(ms: number): string | undefined {
  const date = new Date(ms);
  const year = date.getUTCFullYear();
  return year >= 1 && year <= 9999 ? date.toISOString().slice(0, 19).replace('T', ' ') : undefined;
}

function instant(ms: number, fraction: string): string | undefined {
  const seconds = printSeconds(ms);
  return seconds && `${seconds}${fraction}+00`;
}
