import type { CertifierAdmin } from '../../certifier/admin.js';
import { certifierApi } from '../../certifier/http/api.js';
import { startJobs } from '../../certifier/jobs/jobs.js';
import type { Jobs } from '../../certifier/jobs/model.js';
import { transactionsApi } from '../../load-balancer/http/api.js';
import { createHttpServer } from '../../shared/http/server.js';
import { tokensOf } from '../../shared/http/token.js';
import type { ReplicaView } from '../../shared/links/certifier-link.js';
import { scheduledBackup } from '../backup/schedule.js';
import type { UpValues } from '../config/settings.js';
import { dropClientVariables, Runtime } from '../embedded/runtime.js';
import { publishAddress } from '../process/address-file.js';
import { DataFolder } from '../process/data-folder.js';
import type { Lifetime } from '../process/lifetime.js';
import { announce, authority, listenHttp, tlsOf } from '../process/listen.js';
import { serveSql } from '../services/balancer.js';
import { startOnFolder } from '../services/certifier.js';
import { Directories } from './directories.js';
import { jobStoreAddress, startJobStore } from './job-store.js';
import { postgresUrl, settlePassword } from './password.js';
import { ReplicaSet } from './replica-set.js';
import { firstDatabaseOf } from './restored.js';
import { newSecret, readSecrets, type Secrets, saveSecrets } from './secrets.js';
import type { Site } from './site.js';

/** `onecopy up`: every component in one process, joined in memory. */
export async function start(values: UpValues, lifetime: Lifetime): Promise<void> {
  const { logger } = lifetime;
  const tls = tlsOf(values);
  dropClientVariables();
  const { folder, site, secrets } = await openSite(values, lifetime);
  const certifier = await startOnFolder(folder, values.certification, lifetime, async (name, sink) => {
    await replicas.sendFiles(name, sink);
    const { password } = readSecrets(folder.path, true) ?? secrets;
    return { kind: 'files', major: site.runtime.major, password };
  });

  let jobs: Jobs | null = null;
  const replicas: ReplicaSet = new ReplicaSet({
    site,
    certifier,
    lifetime,
    maxWriteset: values.maxWriteset,
    acceptedCollations: values.acceptCollation,
    rebuilds: values.rebuild === 'auto',
    jobs: () => jobs,
  });
  lifetime.defer(() => replicas.stop());
  const admin = withRemove(certifier.admin, (name, force) => replicas.remove(name, force));

  // The ports come before the slow work, so that a busy one is reported at once.
  const agentFor = ({ name }: ReplicaView) => replicas.agentFor(name);
  const balancer = await serveSql({ certifier: certifier.link, agentFor }, values, lifetime);
  const whyNotReady = () => (jobs ? balancer.whyNotReady() : 'it is starting');
  const app = await createHttpServer({
    logger,
    ...tokensOf({ ...values, token: secrets.token }),
    tls,
    whyNotReady,
  });
  await app.register(certifierApi, { admin: () => admin, jobs: () => jobs });
  await app.register(transactionsApi, { balancer });
  const url = await listenHttp(app, values, lifetime);

  if (!values.redis) startJobStore(site, lifetime);
  const wasNew = site.directories.isNew;
  const passwords = { postgres: secrets.password, agent: secrets.agentPassword };
  if (wasNew) await site.directories.createReplicas(values.replicas, passwords);
  await replicas.start();
  const password = wasNew
    ? secrets.password
    : await settlePassword(values, balancer, { folder, secrets, database: site.database }, logger);

  const queue = values.redis ? ({ kind: 'redis', url: values.redis } as const) : jobStoreAddress(site);
  const backup = scheduledBackup(values, admin, logger);
  const started = startJobs({ admin, queue, logger, backup, copyReplica: replicas.copy });
  jobs = started;
  lifetime.defer(() => started.stop());

  const sqlUrl = postgresUrl(password, authority(values.host, balancer.port), site.database);
  publishAddress(folder, { url, token: secrets.token, certificate: tls?.cert, sqlUrl }, lifetime);
  announce({ ...describe(values, admin), sql: sqlUrl, dashboard: url });
}

function describe(values: UpValues, admin: CertifierAdmin): Record<string, string> {
  const members = admin.status().replicas.map(({ name }) => name);
  if (members.length !== values.replicas)
    members.push('(--replicas applies to a new folder; see "onecopy replica")');
  return {
    replicas: members.join(' '),
    token: values.token ? 'as in ONECOPY_TOKEN' : `in ${values.data}/secrets.json`,
  };
}

async function openSite(
  values: UpValues,
  lifetime: Lifetime,
): Promise<{ folder: DataFolder; site: Site; secrets: Secrets }> {
  const folder = DataFolder.open(values.data, 'up');
  lifetime.defer(() => folder.close());
  const database = firstDatabaseOf(folder.path);
  const runtime = await Runtime.open(folder.path, values.pgBin);
  lifetime.defer(() => runtime.close());
  const directories = new Directories(folder, runtime);
  await directories.checkMajor();
  await directories.clearLeftovers();

  const stored = readSecrets(folder.path, !directories.isNew);
  const secrets = saveSecrets(folder, {
    // An existing cluster's password changes only once the cluster runs.
    password: (directories.isNew ? values.password : undefined) ?? stored?.password ?? newSecret(),
    token: values.token ?? stored?.token ?? newSecret(),
    agentPassword: stored?.agentPassword ?? newSecret(),
  });
  return { folder, site: { runtime, directories, database, agentPassword: secrets.agentPassword }, secrets };
}

function withRemove(admin: CertifierAdmin, remove: CertifierAdmin['remove']): CertifierAdmin {
  return new Proxy(admin, {
    get: (target, method: keyof CertifierAdmin) =>
      method === 'remove' ? remove : target[method]?.bind(target),
  });
}
