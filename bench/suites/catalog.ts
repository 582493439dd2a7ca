import { bulk } from './bulk.js';
import { certifier } from './certifier.js';
import { compare } from './compare.js';
import { growth } from './growth.js';
import { gsi, rssi } from './isolation.js';
import { large } from './large.js';
import { memory } from './memory.js';
import { apply, scaleOut } from './replication.js';
import { schema } from './schema.js';
import { takeover } from './takeover.js';

export const SUITES = {
  compare,
  gsi,
  rssi,
  apply,
  certifier,
  growth,
  scale: scaleOut,
  schema,
  bulk,
  large,
  takeover,
  memory,
};

export type SuiteName = keyof typeof SUITES;
export const SUITE_NAMES = Object.keys(SUITES) as SuiteName[];
export const ESSENTIAL_SUITES: readonly SuiteName[] = [
  'compare',
  'certifier',
  'scale',
  'schema',
  'bulk',
  'large',
];
