import type { CopyBase } from '../../certifier/backup/frames.js';
import { type Certifier, startCertifier } from '../../certifier/certifier.js';
import { certifierApi } from '../../certifier/http/api.js';
import { startLeadership } from '../../certifier/leadership.js';
import { openSqliteLog } from '../../certifier/log/sqlite-log.js';
import type { CertificationMode } from '../../shared/certification.js';
import { acceptCertifierLinks } from '../../shared/channel/certifier/server.js';
import { createHttpServer } from '../../shared/http/server.js';
import { tokensOf } from '../../shared/http/token.js';
import type { CertifierValues } from '../config/settings.js';
import { publishAddress } from '../process/address-file.js';
import { DataFolder } from '../process/data-folder.js';
import type { Lifetime } from '../process/lifetime.js';
import { announce, listenHttp, tlsOf } from '../process/listen.js';
import { Leader } from './leader.js';

/** `onecopy certifier`: alone on a SQLite log, or as one of several that share a log in PostgreSQL or etcd. */
export async function start(values: CertifierValues, lifetime: Lifetime): Promise<void> {
  const { logger } = lifetime;
  const { token, certification: mode } = values;
  const tls = tlsOf(values);
  const leader = new Leader(values, logger);
  const app = await createHttpServer({
    logger,
    ...tokensOf(values),
    tls,
    whyNotReady: () => (leader.certifier ? null : 'it is not the leader'),
  });
  await app.register(certifierApi, leader.api);
  // Before the lease: a certifier that nobody can reach must not take the lead.
  const url = await listenHttp(app, values, lifetime);
  const links = acceptCertifierLinks(app.server, () => leader.certifier?.link ?? null, {
    ...tokensOf(values),
    logger,
  });
  lifetime.defer(() => links.close());

  if (values.log) {
    const leadership = await startLeadership({ logUrl: values.log, mode, logger, onChange: leader.become });
    lifetime.adopt(leadership);
  } else {
    const folder = DataFolder.open(values.data, 'certifier');
    lifetime.defer(() => folder.close());
    await leader.become(await startOnFolder(folder, mode, lifetime));
    publishAddress(folder, { url, token, certificate: tls?.cert }, lifetime);
  }
  lifetime.defer(() => leader.jobs?.stop());
  announce({ dashboard: url });
}

export async function startOnFolder(
  folder: DataFolder,
  mode: CertificationMode,
  lifetime: Lifetime,
  copyBase?: CopyBase,
): Promise<Certifier> {
  const store = await openSqliteLog(folder.logFile);
  const certifier = await startCertifier({ store, mode, logger: lifetime.logger, copyBase });
  lifetime.adopt(certifier);
  return certifier;
}
