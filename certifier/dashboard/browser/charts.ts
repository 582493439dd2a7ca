import type { Point } from '../overview.js';
import { byId } from './dom.js';
import { bytes, compact, count, duration, timeOfDay } from './format.js';

interface Line {
  readonly field: Exclude<keyof Point, 'atMs'>;
  readonly label: string;
  /** The name of a colour in base.css. */
  readonly colour: string;
  readonly unit: Unit;
}

const UNITS = {
  rate: { format: compact, least: 4 },
  count: { format: (value: number) => (value < 10_000 ? count(value) : compact(value)), least: 4 },
  bytes: { format: bytes, least: 4096 },
  ms: { format: duration, least: 1 },
};
type Unit = keyof typeof UNITS;

const line = (field: Line['field'], label: string, colour: string, unit: Unit): Line => ({
  field,
  label,
  colour,
  unit,
});

const CHARTS: Readonly<Record<string, readonly Line[]>> = {
  'throughput-chart': [
    line('commits', 'Commits', 'blue', 'rate'),
    line('reads', 'Read-only', 'green', 'rate'),
  ],
  'latency-chart': [line('p50Ms', 'Median', 'blue', 'ms'), line('p99Ms', '99th percentile', 'violet', 'ms')],
  'lag-chart': [line('lagMs', 'Furthest behind', 'amber', 'ms')],
  'certdb-chart': [line('bytes', 'Bytes', 'blue', 'bytes'), line('tuples', 'Tuples', 'violet', 'count')],
  'contention-chart': [
    line('losses', 'Lost', 'amber', 'rate'),
    line('replays', 'Replayed', 'blue', 'rate'),
    line('clientAborts', 'Aborts that clients saw', 'red', 'rate'),
  ],
};

const HEIGHT = 150;
const MIN_RANGE_MS = 60_000;
const FONT = '11px system-ui, sans-serif';
const BYTE_STEPS = Array.from({ length: 40 }, (_, power) => 2 ** power);

/** Read at each redraw, so that the charts follow a change between light and dark. */
const colour =
  (name: string, alpha = '') =>
  () =>
    getComputedStyle(document.documentElement).getPropertyValue(`--${name}`) + alpha;

function valueAxis(unit: Unit, place: number): uPlot.Axis {
  return {
    scale: unit,
    side: place === 0 ? 3 : 1,
    size: unit === 'bytes' || unit === 'ms' ? 54 : 40,
    font: FONT,
    stroke: colour('muted'),
    ticks: { show: false },
    grid: { show: place === 0, stroke: colour('line'), width: 1 },
    values: (_plot, ticks) => ticks.map(UNITS[unit].format),
    ...(unit === 'bytes' && { incrs: BYTE_STEPS }),
  };
}

function toSeries({ label, colour: name, unit }: Line, place: number): uPlot.Series {
  return {
    label,
    scale: unit,
    stroke: colour(name),
    fill: place === 0 ? colour(name, '1f') : undefined,
    width: 1.5,
    // Latency has gaps, and a lone value between two would otherwise not show.
    points: { show: unit === 'ms', size: 2.5, width: 0, fill: colour(name) },
    // Without a cursor the legend shows the newest value.
    value: (plot, value, series, at) => {
      const shown = at === null ? plot.data[series]?.at(-1) : value;
      return typeof shown === 'number' ? UNITS[unit].format(shown) : '–';
    },
  };
}

function createPlot(id: string, lines: readonly Line[]): uPlot {
  const units = [...new Set(lines.map(({ unit }) => unit))];
  // Bytes and tuples rise together, so the second scale gets more headroom, or one line would hide the other.
  const scales = units.map((unit, place): [string, uPlot.Scale] => [
    unit,
    { range: (_plot, _min, max) => [0, Math.max((max ?? 0) * (1.1 + place / 2), UNITS[unit].least)] },
  ]);
  const timeAxis: uPlot.Axis = {
    size: 24,
    space: 72,
    font: FONT,
    stroke: colour('muted'),
    grid: { show: false },
    ticks: { stroke: colour('line'), size: 4, width: 1 },
    values: (_plot, ticks) => ticks.map(timeOfDay),
  };
  const container = byId(id);
  const plot = new uPlot(
    {
      width: container.clientWidth,
      height: HEIGHT,
      ms: 1,
      padding: [8, units.length > 1 ? 0 : 26, 0, 0],
      scales: Object.fromEntries(scales),
      axes: [timeAxis, ...units.map(valueAxis)],
      series: [{}, ...lines.map(toSeries)],
      cursor: { y: false, drag: { x: false } },
      legend: { markers: { width: 0, fill: (_plot, series) => `var(--${lines[series - 1]?.colour})` } },
    },
    [[], ...lines.map(() => [])],
    container,
  );
  new ResizeObserver(() => plot.setSize({ width: container.clientWidth, height: HEIGHT })).observe(container);
  return plot;
}

const plots = new Map<string, uPlot>();

export function drawCharts(points: readonly Point[], rangeMs: number, toMs: number): void {
  // A young history fills the chart, and is not a sliver at its edge.
  const ageMs = toMs - (points[0]?.atMs ?? toMs);
  const fromMs = toMs - Math.min(rangeMs, Math.max(ageMs, MIN_RANGE_MS));
  const shown = points.filter(({ atMs }) => atMs >= fromMs);
  const times = shown.map(({ atMs }) => atMs);
  for (const [id, lines] of Object.entries(CHARTS)) {
    const plot = plots.get(id) ?? createPlot(id, lines);
    plots.set(id, plot);
    plot.batch(() => {
      plot.setData([times, ...lines.map(({ field }) => shown.map((point) => point[field]))]);
      plot.setScale('x', { min: fromMs, max: toMs });
    });
  }
}
