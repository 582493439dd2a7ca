import { ORM } from './orm.js';
import { BROWSING, ORDERING, SHOPPING } from './shop.js';
import { SMALLBANK } from './smallbank.js';
import { POINT_SELECT, READ_WRITE, SELECT_ONLY, SIMPLE_UPDATE, TPCB, WRITE_ONLY } from './stock.js';
import type { Workload } from './workload.js';

/** What `--workloads` chooses from, in the order of the report. */
export const WORKLOADS: readonly Workload[] = [
  SELECT_ONLY,
  SIMPLE_UPDATE,
  TPCB,
  POINT_SELECT,
  READ_WRITE,
  WRITE_ONLY,
  ORM,
  SMALLBANK,
  BROWSING,
  SHOPPING,
  ORDERING,
];
