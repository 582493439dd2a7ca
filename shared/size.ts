/** A limit, with the words in which it was given. */
export interface Size {
  readonly bytes: number;
  readonly text: string;
}

const UNITS = [
  ['GB', 2 ** 30],
  ['MB', 2 ** 20],
  ['kB', 2 ** 10],
] as const;

/** In the largest unit that keeps it exact, as PostgreSQL shows its settings. */
export function sizeText(bytes: number): string {
  const [unit, factor] = UNITS.find(([, each]) => bytes >= each && bytes % each === 0) ?? [' bytes', 1];
  return `${bytes / factor}${unit}`;
}

export function sizeOf(bytes: number): Size {
  return { bytes, text: sizeText(bytes) };
}
