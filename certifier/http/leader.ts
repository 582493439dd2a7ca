import { HttpError } from '../../shared/http/errors.js';
import type { CertifierAdmin } from '../admin.js';
import type { Jobs } from '../jobs/model.js';

/** Each gives null while this certifier stands by. */
export interface CertifierApiOptions {
  admin(): CertifierAdmin | null;
  jobs(): Jobs | null;
  /** For a node: the address of another that leads, and the certificates to trust. */
  readonly forward?: { leader(): string | undefined; readonly ca: string | undefined };
}

/** What routes use of the certifier. On a standby each getter throws the 503 to answer with. */
export class Leader {
  readonly #options: CertifierApiOptions;

  constructor(options: CertifierApiOptions) {
    this.#options = options;
  }

  get admin(): CertifierAdmin {
    return this.#options.admin() ?? standby();
  }

  get jobs(): Jobs {
    return this.#options.jobs() ?? standby();
  }
}

function standby(): never {
  throw new HttpError(503, 'standby', 'this certifier is not the leader', {
    hint: 'Ask the certifier whose /readyz answers 200, or try again after a takeover.',
  });
}
