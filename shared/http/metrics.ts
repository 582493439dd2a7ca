import { Counter, Gauge, type Registry } from 'prom-client';

export interface Sample {
  readonly labels?: Readonly<Record<string, string>>;
  readonly value: number;
}

/** A metric that is read when Prometheus asks, so that it costs nothing in between. */
export interface Reading {
  /** A name that ends in `_total` makes it a counter, and any other a gauge. */
  readonly name: string;
  readonly help: string;
  readonly labelNames?: readonly string[];
  /** The label values must come from a bounded set. */
  read(): number | readonly Sample[];
}

export function addReading(registry: Registry, { name, help, labelNames = [], read }: Reading): void {
  const Metric = name.endsWith('_total') ? Counter : Gauge;
  const metric: Counter | Gauge = new Metric({
    name,
    help,
    labelNames,
    registers: [registry],
    collect() {
      metric.reset();
      // A reset leaves a zero behind where there are no labels.
      metric.remove({});
      const samples = read();
      if (typeof samples === 'number') metric.inc(samples);
      else for (const { labels = {}, value } of samples) metric.inc(labels, value);
    },
  });
}

/** prom-client's default set samples the event loop a hundred times a second, even when idle. */
export const PROCESS_READINGS: readonly Reading[] = [
  {
    name: 'process_cpu_seconds_total',
    help: 'User and system CPU time.',
    read() {
      const { user, system } = process.cpuUsage();
      return (user + system) / 1e6;
    },
  },
  { name: 'process_resident_memory_bytes', help: 'Resident memory.', read: () => process.memoryUsage.rss() },
  {
    name: 'nodejs_heap_size_used_bytes',
    help: 'JavaScript heap in use.',
    read: () => process.memoryUsage().heapUsed,
  },
];
