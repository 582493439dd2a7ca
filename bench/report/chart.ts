import { OperatorError } from '../../shared/errors.js';
import { medianOf, type Results, valuesOf } from '../results.js';
import { SYSTEM_TITLES } from '../systems/system.js';
import { type Comparison, comparisonsOf } from './comparison.js';
import { figure } from './markdown.js';

const COLUMNS = 2;
const MARGIN = 20;
const HEADER_HEIGHT = 62;
const PANEL_WIDTH = 430;
const PANEL_GAP = 18;
const LABEL_WIDTH = 190;
const BAR_WIDTH = 165;
const ROW_HEIGHT = 20;

/** It paints its own background, since a page's theme need not be the one that the browser prefers. */
const STYLE = `
svg { --paper: #fff; --ink: #1f2328; --soft: #59636e; --ours: #0969da; --separate: #80b8f5; --peer: #a8b1ba }
@media (prefers-color-scheme: dark) {
  svg { --paper: #151b23; --ink: #f0f6fc; --soft: #a5aeb8; --ours: #4493f8; --separate: #2a5c9e; --peer: #656c76 }
}
text { font: 12px system-ui, sans-serif; fill: var(--ink) }
.title { font-size: 16px; font-weight: 600 }
.heading { font-size: 13px; font-weight: 600 }
.soft { fill: var(--soft) }
.paper { fill: var(--paper) }
.bar { fill: var(--peer) }
.up { fill: var(--ours) }
.requested, .nodes, .separate { fill: var(--separate) }
line { stroke: var(--ink) }`;

/** One panel of bars for each workload. */
export function drawChart(results: Results): string {
  const comparisons = comparisonsOf(results);
  if (comparisons.length === 0) throw new OperatorError('the chart needs results of the compare suite');
  const panels: string[] = [];
  let top = HEADER_HEIGHT;
  for (let first = 0; first < comparisons.length; first += COLUMNS) {
    const row = comparisons.slice(first, first + COLUMNS);
    for (const [column, comparison] of row.entries()) {
      panels.push(
        `<g transform="translate(${MARGIN + column * PANEL_WIDTH} ${top})">${panel(comparison)}</g>`,
      );
    }
    top += ROW_HEIGHT * (1 + Math.max(...row.map(({ entries }) => entries.length))) + PANEL_GAP;
  }
  const width = 2 * MARGIN + COLUMNS * PANEL_WIDTH;
  return `<svg xmlns="http://www.w3.org/2000/svg" width="${width}" height="${top}" viewBox="0 0 ${width} ${top}" role="img">
<title>Transactions a second, by workload and system</title>
<style>${STYLE}</style>
<rect class="paper" width="${width}" height="${top}" rx="8"/>
<text class="title" x="${MARGIN}" y="28">Transactions a second</text>
<text class="soft" x="${MARGIN}" y="46">Bars are medians, and lines span the rounds. Each panel has its own scale.</text>
${panels.join('\n')}
</svg>
`;
}

function panel({ title, entries }: Comparison): string {
  const longest = Math.max(...entries.flatMap(({ cell }) => valuesOf(cell, 'tps')));
  const x = (tps: number) => Math.round(LABEL_WIDTH + (BAR_WIDTH * tps) / longest);
  const rows = entries.map(({ system, cell }, at) => {
    const y = ROW_HEIGHT * (at + 1.5);
    const text = (left: number, words: string, style = '') =>
      `<text${style && ` class="${style}"`} x="${left}" y="${y + 4}">${words}</text>`;
    const label = text(0, SYSTEM_TITLES[system], 'soft');
    if (cell.failure) return label + text(LABEL_WIDTH, 'failed', 'soft');
    const [tps, rounds] = [medianOf(cell, 'tps'), valuesOf(cell, 'tps')];
    const [lowest, highest] = [x(Math.min(...rounds)), x(Math.max(...rounds))];
    return [
      label,
      `<rect class="bar ${system}" x="${LABEL_WIDTH}" y="${y - 7}" width="${Math.max(1, x(tps) - LABEL_WIDTH)}" height="14"/>`,
      `<line x1="${lowest}" x2="${highest}" y1="${y}" y2="${y}"/>`,
      text(highest + 6, figure(tps) + (cell.faults.length > 0 ? ', wrong data' : '')),
    ].join('');
  });
  return [`<text class="heading" y="14">${title}</text>`, ...rows].join('\n');
}
