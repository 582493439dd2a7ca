const whole = new Intl.NumberFormat('en', { maximumFractionDigits: 0 });
const short = new Intl.NumberFormat('en', { notation: 'compact', maximumSignificantDigits: 3 });
const clock = new Intl.DateTimeFormat(undefined, { timeStyle: 'medium', hourCycle: 'h23' });

export const count = (value: number) => whole.format(value);
export const compact = (value: number) => short.format(value);
export const percent = (fraction: number) => `${compact(fraction * 100)}%`;
export const timeOfDay = (atMs: number) => clock.format(atMs);
export const plural = (value: number, noun: string) => `${count(value)} ${noun}${value === 1 ? '' : 's'}`;

type Units = readonly (readonly [size: number, name: string])[];

const BYTE_UNITS: Units = [
  [2 ** 30, 'GiB'],
  [2 ** 20, 'MiB'],
  [2 ** 10, 'KiB'],
];
const TIME_UNITS: Units = [
  [3_600_000, 'h'],
  [60_000, 'min'],
  [1000, 's'],
];

function scaled(value: number, units: Units, smallest: string): string {
  const [size, name] = units.find(([least]) => value >= least) ?? [1, smallest];
  return `${Number((value / size).toPrecision(3))} ${name}`;
}

export const bytes = (value: number) => scaled(value, BYTE_UNITS, 'B');
export const duration = (ms: number) => scaled(ms, TIME_UNITS, 'ms');

export function ago(atMs: number, nowMs: number): string {
  const unit = TIME_UNITS.find(([size]) => nowMs - atMs >= size);
  return unit ? `${Math.floor((nowMs - atMs) / unit[0])} ${unit[1]} ago` : 'just now';
}
