import {
  type CertifierClient,
  type CertifierClientOptions,
  connectCertifier,
} from '../../shared/channel/certifier/client.js';
import type { FollowingValues } from '../config/settings.js';
import type { Lifetime } from '../process/lifetime.js';

/** It keeps trying until a certifier answers, but one that refuses our token or protocol ends the process. */
export function linkToCertifier(
  values: Omit<FollowingValues, 'certifier'> & { readonly certifier: CertifierClientOptions['urls'] },
  lifetime: Lifetime,
  local?: CertifierClientOptions['local'],
): CertifierClient {
  const { certifier: urls, token, tlsCa: ca } = values;
  const link = connectCertifier({ urls, local, token, ca, logger: lifetime.logger });
  link.reached.catch((error) => lifetime.fail(error));
  lifetime.defer(() => link.close());
  return link;
}
