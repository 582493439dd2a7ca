import type { CertifierAdmin } from '../../certifier/admin.js';
import { certifierApi } from '../../certifier/http/api.js';
import { startJobs } from '../../certifier/jobs/jobs.js';
import type { Jobs } from '../../certifier/jobs/model.js';
import { transactionsApi } from '../../load-balancer/http/api.js';
import { createHttpServer } from '../../shared/http/server.js';
import type { UpValues } from '../config/settings.js';
import { Runtime } from '../embedded/runtime.js';
import { publishAddress } from '../process/address-file.js';
import { DataFolder } from '../process/data-folder.js';
import type { Lifetime } from '../process/lifetime.js';
import { announce, authority, isWildcard, listenHttp, tlsOf } from '../process/listen.js';
import { serveSql } from '../services/balancer.js';
import { startOnFolder } from '../services/certifier.js';
import { Directories } from './directories.js';
import { jobStoreAddress, startJobStore } from './job-store.js';
import { isPassword, setPassword } from './password.js';
import { ReplicaSet } from './replica-set.js';
import { newSecret, readSecrets, type Secrets, saveSecrets } from './secrets.js';
import type { Site } from './site.js';

/** `onecopy up`: every component in one process, joined in memory. */
export async function start(values: UpValues, lifetime: Lifetime): Promise<void> {
  const { logger } = lifetime;
  const tls = tlsOf(values);
  // node-postgres would apply the user's PGSSLMODE or PGOPTIONS to our links to our own servers.
  for (const name of Object.keys(process.env)) if (/^PG[A-Z]/.test(name)) delete process.env[name];
  const { folder, site, secrets } = await openSite(values, lifetime);
  const certifier = await startOnFolder(folder, values.certification, lifetime);

  let jobs: Jobs | null = null;
  const replicas = new ReplicaSet({
    site,
    certifier,
    lifetime,
    maxWritesetBytes: values.maxWriteset,
    requestCopy: (replica) => jobs?.submit({ kind: 'copy-replica', replica }),
  });
  lifetime.defer(() => replicas.stop());
  const admin = withRemove(certifier.admin, (name) => replicas.remove(name));

  // The ports come before the slow work, so that a busy one is reported at once.
  const balancer = await serveSql(
    { certifier: certifier.link, agentFor: ({ name }) => replicas.agentFor(name) },
    values,
    lifetime,
  );
  const { port } = balancer;
  const whyNotReady = () => (jobs ? balancer.whyNotReady() : 'it is starting');
  const app = await createHttpServer({ logger, token: secrets.token, tls, whyNotReady });
  await app.register(certifierApi, { admin: () => admin, jobs: () => jobs });
  await app.register(transactionsApi, { balancer });
  const url = await listenHttp(app, values, lifetime);

  if (!values.redis) startJobStore(site, lifetime);
  const { directories } = site;
  const wasNew = directories.isNew;
  if (wasNew)
    await directories.createReplicas(values.replicas, {
      postgres: secrets.password,
      agent: secrets.agentPassword,
    });
  await replicas.start();
  const password =
    wasNew || balancer.whyNotReady() ? secrets.password : await settlePassword(values, port, folder, secrets);

  const queue = values.redis ? ({ kind: 'redis', url: values.redis } as const) : jobStoreAddress(site);
  const started = startJobs({ admin, queue, logger, copyReplica: replicas.copy });
  jobs = started;
  lifetime.defer(() => started.stop());
  replicas.rebuildLost();

  const sqlUrl = `postgres://postgres${password === null ? '' : `:${percentEncoded(password)}`}@${authority(values.host, port)}/postgres`;
  publishAddress(folder, { url, token: secrets.token, certificate: tls?.cert, sqlUrl }, lifetime);
  const members = admin.status().replicas.map(({ name }) => name);
  const note =
    members.length === values.replicas ? '' : ' (--replicas applies to a new folder; see "onecopy replica")';
  const token = values.token ? 'as in ONECOPY_TOKEN' : `in ${folder.path}/secrets.json`;
  announce({ replicas: members.join(' ') + note, token, sql: sqlUrl, dashboard: url });
}

async function openSite(
  values: UpValues,
  lifetime: Lifetime,
): Promise<{ folder: DataFolder; site: Site; secrets: Secrets }> {
  const folder = DataFolder.open(values.data, 'up');
  lifetime.defer(() => folder.close());
  const runtime = await Runtime.open(folder.path, values.pgBin);
  lifetime.defer(() => runtime.close());
  const directories = new Directories(folder, runtime);
  await directories.clearLeftovers();

  const stored = readSecrets(folder.path, !directories.isNew);
  const secrets = saveSecrets(folder, {
    // An existing cluster's password changes only once the cluster runs.
    password: (directories.isNew ? values.password : undefined) ?? stored?.password ?? newSecret(),
    token: values.token ?? stored?.token ?? newSecret(),
    agentPassword: stored?.agentPassword ?? newSecret(),
  });
  return { folder, site: { runtime, directories, agentPassword: secrets.agentPassword }, secrets };
}

/** Makes ONECOPY_PASSWORD take effect. Returns null if it is unset and the password was changed by SQL. */
async function settlePassword(
  values: UpValues,
  port: number,
  folder: DataFolder,
  secrets: Secrets,
): Promise<string | null> {
  const door = { host: isWildcard(values.host) ? '127.0.0.1' : values.host, port, tls: !!values.tlsCert };
  const password = values.password ?? secrets.password;
  if (password === secrets.password && (await isPassword(door, password))) return password;
  if (values.password === undefined) return null;
  await setPassword(door, secrets.agentPassword, password);
  saveSecrets(folder, { ...secrets, password });
  return password;
}

/** Also escapes what `encodeURIComponent` leaves and a shell would act on. */
function percentEncoded(text: string): string {
  return encodeURIComponent(text).replace(
    /[!'()*]/g,
    (mark) => `%${mark.charCodeAt(0).toString(16).toUpperCase()}`,
  );
}

function withRemove(admin: CertifierAdmin, remove: CertifierAdmin['remove']): CertifierAdmin {
  return new Proxy(admin, {
    get: (target, method: keyof CertifierAdmin) =>
      method === 'remove' ? remove : target[method]?.bind(target),
  });
}
