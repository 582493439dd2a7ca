import { type Cell, medianOf, valuesOf } from '../results.js';

const NOT_MEASURED = '–';

/** Three significant digits are more than any of these measurements has. */
export function figure(value: number, unit = ''): string {
  if (!Number.isFinite(value)) return NOT_MEASURED;
  return value.toLocaleString('en-US', { maximumSignificantDigits: 3 }) + unit;
}

export function times(ratio: number): string {
  return Number.isFinite(ratio) ? `${ratio.toFixed(2)}×` : NOT_MEASURED;
}

/** The median, with the lowest and highest round. */
export function spread(cell: Cell | undefined, name: string): string {
  if (cell?.failure) return 'failed';
  const values = valuesOf(cell, name);
  const [lowest, highest] = [Math.min(...values), Math.max(...values)];
  const range = lowest < highest ? ` (${figure(lowest)}–${figure(highest)})` : '';
  return figure(medianOf(cell, name)) + range;
}

/** Empty when there are no rows. */
export function section(
  title: string,
  introduction: string,
  head: readonly string[],
  rows: readonly (readonly string[])[],
): string {
  if (rows.length === 0) return '';
  const line = (cells: readonly string[]) =>
    `| ${cells.map((cell) => cell.replaceAll('|', '\\|')).join(' | ')} |`;
  const table = [head, head.map(() => '---'), ...rows].map(line).join('\n');
  return [`## ${title}`, introduction, table].filter(Boolean).join('\n\n');
}
