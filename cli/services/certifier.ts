import { type Certifier, startCertifier } from '../../certifier/certifier.js';
import { certifierApi } from '../../certifier/http/api.js';
import { startJobs } from '../../certifier/jobs/jobs.js';
import type { Jobs } from '../../certifier/jobs/model.js';
import { startLeadership } from '../../certifier/leadership.js';
import { openSqliteLog } from '../../certifier/log/sqlite-log.js';
import type { CertificationMode } from '../../shared/certification.js';
import { acceptCertifierLinks } from '../../shared/channel/certifier/server.js';
import { createHttpServer } from '../../shared/http/server.js';
import type { CertifierValues } from '../config/settings.js';
import { publishAddress } from '../process/address-file.js';
import { DataFolder } from '../process/data-folder.js';
import type { Lifetime } from '../process/lifetime.js';
import { announce, listenHttp, tlsOf } from '../process/listen.js';

/** `onecopy certifier`: alone on a SQLite log, or as one of several that share a PostgreSQL log. */
export async function start(values: CertifierValues, lifetime: Lifetime): Promise<void> {
  const { logger } = lifetime;
  const { token, certification: mode } = values;
  const tls = tlsOf(values);
  const queue = values.redis ? ({ kind: 'redis', url: values.redis } as const) : null;

  let leader: { readonly certifier: Certifier; readonly jobs: Jobs } | null = null;
  async function lead(certifier: Certifier | null): Promise<void> {
    const before = leader;
    leader = certifier && { certifier, jobs: startJobs({ admin: certifier.admin, queue, logger }) };
    await before?.jobs.stop();
  }

  const app = await createHttpServer({
    logger,
    token,
    tls,
    whyNotReady: () => (leader ? null : 'it is not the leader'),
  });
  await app.register(certifierApi, {
    admin: () => leader?.certifier.admin ?? null,
    jobs: () => leader?.jobs ?? null,
  });
  // Before the lease: a certifier that nobody can reach must not take the lead.
  const url = await listenHttp(app, values, lifetime);
  const links = acceptCertifierLinks(app.server, () => leader?.certifier.link ?? null, { token, logger });
  lifetime.defer(() => links.close());

  if (values.log) {
    const leadership = await startLeadership({ logUrl: values.log, mode, logger, onChange: lead });
    lifetime.adopt(leadership);
  } else {
    const folder = DataFolder.open(values.data, 'certifier');
    lifetime.defer(() => folder.close());
    await lead(await startOnFolder(folder, mode, lifetime));
    publishAddress(folder, { url, token, certificate: tls?.cert }, lifetime);
  }
  lifetime.defer(() => leader?.jobs.stop());
  announce({ dashboard: url });
}

export async function startOnFolder(
  folder: DataFolder,
  mode: CertificationMode,
  lifetime: Lifetime,
): Promise<Certifier> {
  const store = await openSqliteLog(folder.logFile);
  const certifier = await startCertifier({ store, mode, logger: lifetime.logger });
  lifetime.adopt(certifier);
  return certifier;
}
