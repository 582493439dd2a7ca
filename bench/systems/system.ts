import type { ServerAddress } from '../../replica-agent/options.js';
import type { Mode, Settings } from '../drivers/driver.js';
import type { Part } from '../process/usage.js';

export const SYSTEM_TITLES = {
  up: 'onecopy up',
  requested: 'onecopy up, requested',
  nodes: 'onecopy, three nodes',
  separate: 'onecopy, separate processes',
  postgres: 'One PostgreSQL',
  pipe: 'A bare pipe',
  floor: 'The floor relay',
  pgpool: 'Pgpool-II',
  galera: 'Galera',
} as const;

export type SystemName = keyof typeof SYSTEM_TITLES;
export const SYSTEM_NAMES = Object.keys(SYSTEM_TITLES) as SystemName[];

/** Every replicated system has this many copies, unless a suite varies it. */
export const REPLICAS = 3;
export const LOOPBACK = '127.0.0.1';

export interface Endpoint extends ServerAddress {
  readonly dialect: 'pgsql' | 'mysql';
}

/** A running database, as the drivers and the checks see it. */
export interface System {
  /** Where clients connect. They are spread over all. */
  readonly entries: readonly [Endpoint, ...Endpoint[]];
  /** The way into each copy of the data. Systems that share their servers share this very array. */
  readonly nodes: readonly Endpoint[];
  /** Datasets go straight to each copy, and not through an entry. */
  readonly loadsEachNode?: boolean;
  /** The only one that it understands. */
  readonly mode?: Mode;
  /** It has much code for a JIT compiler to get through. */
  readonly warmsSlowly?: boolean;
  readonly parts: readonly Part[];
  /** The guarantee that a driver's clients get, and the settings with which they ask for it. */
  isolation(driver: 'pgbench' | 'sysbench'): { readonly level: string; readonly settings?: Settings };
  /** Resolves once every copy has every commit made before the call. */
  settle?(): Promise<void>;
  /** Transactions run again so far without their client knowing. */
  replays?(): Promise<number>;
  /** Clears away what a failed run left stuck. */
  recover?(): Promise<void>;
  /** Writes a CPU profile of `work`, if the system was started for that. */
  profile?<Value>(name: string, work: () => Promise<Value>): Promise<Value>;
}
