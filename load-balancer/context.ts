import type { Logger } from 'pino';
import type { CertifierLink } from '../shared/links/certifier-link.js';
import type { IsolationPolicy } from '../shared/settings.js';
import type { Limits } from './limits.js';
import type { Router } from './routing/router.js';
import type { Tally } from './tally.js';

/** What all connections of one balancer share. */
export interface Context {
  readonly router: Router;
  readonly certifier: Pick<CertifierLink, 'outcome' | 'committedAs'>;
  readonly isolation?: IsolationPolicy;
  readonly tally: Tally;
  readonly limits: Limits;
  readonly logger: Logger;
}
