import { type Content, h } from './dom.js';

export type Tone = 'good' | 'warn' | 'bad' | 'busy' | 'muted';

export interface Column<Row> {
  readonly title: string;
  /** `end` aligns it right, and `optional` hides it on a phone. */
  readonly class?: string;
  cell(row: Row): Content | Content[];
}

export const badge = (tone: Tone, text: string) => h('span', { class: `badge ${tone}` }, text);
export const alert = (tone: Tone, text: string) => h('p', { class: `alert ${tone}` }, text);
export const code = (text: string) => h('code', {}, text);
export const note = (...content: Content[]) => h('p', { class: 'muted' }, ...content);
export const empty = (text: string) => h('p', { class: 'empty' }, text);
export const stack = (...content: Content[]) => h('div', { class: 'stack' }, ...content);

export function bar(fraction: number, label: string): HTMLElement {
  return h('progress', { value: String(fraction || 0), 'aria-label': label });
}

/** main.ts runs the action of that name when the button is pressed. */
export function button(text: string, action: string, subject: string): HTMLElement {
  const attributes = { 'data-action': action, 'data-subject': subject, 'aria-label': `${text} ${subject}` };
  return h('button', { type: 'button', ...attributes }, text);
}

export function facts(entries: Readonly<Record<string, string>>): HTMLElement {
  const rows = Object.entries(entries).map(([term, value]) =>
    h('div', {}, h('dt', { class: 'muted' }, term), h('dd', {}, value)),
  );
  return h('dl', { class: 'facts' }, ...rows);
}

export function table<Row>(
  rows: readonly Row[],
  whenEmpty: string,
  columns: readonly Column<Row>[],
): HTMLElement {
  if (rows.length === 0) return empty(whenEmpty);
  const titles = columns.map((column) => h('th', { scope: 'col', class: column.class ?? '' }, column.title));
  const cells = (row: Row) =>
    columns.map((column) => h('td', { class: column.class ?? '' }, ...[column.cell(row)].flat()));
  return h(
    'table',
    {},
    h('thead', {}, h('tr', {}, ...titles)),
    h('tbody', {}, ...rows.map((row) => h('tr', {}, ...cells(row)))),
  );
}
