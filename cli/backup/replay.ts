import { setTimeout as sleep } from 'node:timers/promises';
import type { Logger } from 'pino';
import type { Entry } from '../../certifier/log/entry.js';
import { startAgent } from '../../replica-agent/agent.js';
import type { ServerAddress } from '../../replica-agent/options.js';
import { OperatorError, SqlError } from '../../shared/errors.js';
import type {
  CertifierLink,
  Membership,
  ReplicaPort,
  ReplicaProgress,
} from '../../shared/links/certifier-link.js';
import { sizeOf } from '../../shared/size.js';
import type { Refresh, Version } from '../../shared/writeset.js';
import type { RestorePlan } from './plan.js';
import { readLog } from './reader.js';

/** No replica can have had this name, so every entry is another's, and every sequence stands where the log has it. `take_values` knows it. */
const NAME = '(restore)';
/** How much of the log the agent is given before it must have applied it. */
const WINDOW_BYTES = 16 * 2 ** 20;
const POLL_MS = 10;

const ignore = async (): Promise<void> => {};
const refuse = (): Promise<never> => Promise.reject(new SqlError('57P03', 'a backup is being restored'));

/** Has an agent apply the archived log to a base copy, as it would catch a new replica up. */
export async function replayLog(
  plan: RestorePlan,
  server: ServerAddress,
  logger: Logger,
  signal: AbortSignal,
) {
  const link = new ArchiveLink(plan);
  const agent = await startAgent({
    name: NAME,
    server,
    address: null,
    certifier: link,
    logger,
    maxWriteset: sizeOf(0),
    onBehindLog: () => {},
  });
  try {
    await link.play(signal);
  } finally {
    await agent.stop();
  }
}

/** Stands in for the certifier of a cluster with one replica, whose log ends where the restore does. */
class ArchiveLink implements CertifierLink {
  readonly #plan: RestorePlan;
  #port: ReplicaPort | undefined;
  #after: Version | undefined;
  #progress: ReplicaProgress | undefined;
  #left = false;
  /** Slices are asked for in order, so one pass through the archive serves all of a table's. */
  #pass: { readonly entries: AsyncGenerator<readonly Entry[]>; through: Version } | undefined;
  #reading: Promise<unknown> = Promise.resolve();

  readonly outcome = refuse;
  readonly committedAs = refuse;
  readonly count = ignore;
  readonly attend = ignore;
  readonly watch = () => ignore;

  constructor(plan: RestorePlan) {
    this.#plan = plan;
  }

  async join(_: unknown, port: ReplicaPort): Promise<Membership> {
    const { catalog, version } = this.#plan;
    if (this.#port) return refuse();
    this.#port = port;
    port.view({ replicas: [{ name: NAME, state: 'catching-up', address: null, slow: false }] });
    return {
      clusterId: catalog.clusterId,
      mode: 'sgsi',
      latest: () => version,
      readSlice: (at) => this.#readSlice(at),
      follow: async (after) => {
        this.#after = after;
      },
      report: (progress) => {
        this.#progress = progress;
      },
      leave: () => {
        this.#left = true;
      },
      async dispute({ version, table, found }) {
        const same = catalog.overruled.find((old) => old.version === version && old.table === table);
        return same?.found === found ? 'upheld' : 'dismissed';
      },
      ...{
        broadcast: ignore,
        appliedEverywhere: ignore,
        releaseLanes: ignore,
        unlock: ignore,
        holdLog: ignore,
      },
      ...{ addSlice: refuse, endUpload: ignore },
      ...{ certify: refuse, foreseeLoss: refuse, witness: refuse, acquireLanes: refuse, lock: refuse },
      ...{ beginRebuild: refuse, askDonor: refuse, rebuildFailed: refuse, confirmRebuild: refuse },
    };
  }

  async play(signal: AbortSignal): Promise<void> {
    const { folder, catalog, base, version } = this.#plan;
    const after = this.#after ?? -1;
    if (after < base.after || after > version)
      throw new OperatorError(`the base copy is at version ${after}, which does not fit its log`);
    let bytes = 0;
    for await (const entries of readLog(folder, catalog.segments, after, version)) {
      const sent = entries.at(-1)?.refresh.version;
      if (sent === undefined) continue;
      this.#port?.refresh(entries.map(({ refresh }) => alone(refresh)));
      for (const entry of entries) bytes += entry.bytes;
      if (bytes < WINDOW_BYTES) continue;
      bytes = 0;
      await this.#until('applied', sent, signal);
    }
    // A database that nobody uses counts as having applied what it has merely put by.
    await this.#until('durable', version, signal);
    await this.#pass?.entries.return(undefined);
  }

  /** One at a time, since databases apply side by side. */
  #readSlice(at: Version): Promise<Uint8Array> {
    const reading = this.#reading.then(async () => {
      const { folder, catalog, version } = this.#plan;
      if (!this.#pass || this.#pass.through >= at) {
        await this.#pass?.entries.return(undefined);
        this.#pass = { entries: readLog(folder, catalog.segments, at - 1, version), through: at - 1 };
      }
      const pass = this.#pass;
      while (pass.through < at) {
        const next = await pass.entries.next();
        const entry = next.done ? undefined : next.value.at(-1);
        pass.through = next.done ? version : (entry?.refresh.version ?? pass.through);
        if (entry?.slice && pass.through === at) return entry.slice;
      }
      throw new OperatorError(`the backup has no slice at version ${at}`);
    });
    this.#reading = reading.catch(ignore);
    return reading;
  }

  async #until(measure: 'applied' | 'durable', version: Version, signal: AbortSignal): Promise<void> {
    this.#port?.reportAt?.(version);
    while ((this.#progress?.[measure] ?? -1) < version) {
      if (this.#progress?.state === 'failed')
        throw new OperatorError(`the log does not fit the base copy: ${this.#progress.reason}`);
      if (this.#left)
        throw new OperatorError('PostgreSQL stopped, or ran out of room, while it applied the log');
      await sleep(POLL_MS, undefined, { signal });
    }
  }
}

function alone(refresh: Refresh): Refresh {
  if (refresh.writeset.steps[0]?.kind !== 'members') return refresh;
  return { ...refresh, writeset: { ...refresh.writeset, steps: [{ kind: 'members', names: [NAME] }] } };
}
