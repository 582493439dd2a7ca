import { type DatabaseId, FIRST } from '../../shared/databases.js';
import { OperatorError } from '../../shared/errors.js';
import type { ReplicaPort } from '../../shared/links/certifier-link.js';
import type { Version } from '../../shared/writeset.js';
import type { Verification } from '../admin.js';
import { within } from '../cluster/deadline.js';
import type { Roster } from '../cluster/roster.js';
import type { Parking } from '../commit/parking.js';
import type { Pipeline } from '../commit/pipeline.js';
import type { CommitLog } from '../log/commit-log.js';

/** Long enough for the request to reach each agent before any later version does. */
const MAX_PAUSE_MS = 250;
/** A replica may have a large writeset to apply first, and then a large database to read. */
const MAX_OPEN_MS = 60_000;
const MAX_DIGEST_MS = 3_600_000;
const MAX_ATTEMPTS = 5;

type Digests = ReadonlyMap<string, string>;

interface Parts {
  readonly log: CommitLog;
  readonly pipeline: Pipeline;
  readonly parking: Parking;
  readonly roster: Roster;
}

/** Compares all replicas, one database after another and each at one version, while commits go on. */
export class Verifier {
  readonly #parts: Parts;
  #last: Promise<unknown> = Promise.resolve();
  #next: Promise<Verification> | null = null;

  constructor(parts: Parts) {
    this.#parts = parts;
  }

  /** One runs at a time. Callers that come meanwhile share the next, which sees all that they saw. */
  verify(): Promise<Verification> {
    if (this.#next) return this.#next;
    const next = this.#last.then(() => {
      this.#next = null;
      return this.#run();
    });
    this.#next = next;
    this.#last = Promise.allSettled([next]);
    return next;
  }

  async #run(): Promise<Verification> {
    const { roster, log } = this.#parts;
    log.checkOpen();
    if (roster.members.length === 0) throw new OperatorError('the cluster has no replica to verify');
    let all = await this.#compare(FIRST);
    for (const { id, name } of roster.homes.databases) {
      const { unreachable, objects, differences } = await this.#compare(id);
      if (!roster.homes.databases.some((database) => database.id === id)) continue;
      all = {
        version: all.version,
        ok: all.ok && unreachable.length + differences.length === 0,
        replicas: all.replicas.filter((replica) => !unreachable.includes(replica)),
        unreachable: [...new Set([...all.unreachable, ...unreachable])],
        objects: all.objects + objects,
        differences: [
          ...all.differences,
          ...differences.map(({ object, replicas }) => ({
            object: `${object} in database ${name}`,
            replicas,
          })),
        ],
      };
    }
    return all;
  }

  async #compare(database: DatabaseId): Promise<Verification> {
    const { roster } = this.#parts;
    for (let attempt = 1; ; attempt += 1) {
      const { version, digests, missed } = await this.#gather(database);
      if (missed && attempt < MAX_ATTEMPTS) continue;
      const unreachable = roster.members.map(({ name }) => name).filter((name) => !digests.has(name));
      const objects = [...new Set([...digests.values()].flatMap((own) => [...own.keys()]))].sort();
      const differences = objects
        .map((object) => ({ object, replicas: dissenters(object, digests) }))
        .filter(({ replicas }) => replicas.length > 0);
      const ok = unreachable.length === 0 && differences.length === 0;
      return {
        version,
        ok,
        replicas: [...digests.keys()],
        unreachable,
        objects: objects.length,
        differences,
      };
    }
  }

  async #gather(
    database: DatabaseId,
  ): Promise<{ version: Version; digests: Map<string, Digests>; missed: boolean }> {
    const { pipeline, parking, roster, log } = this.#parts;
    const version = pipeline.newest;
    const asked = roster.members.flatMap(({ name, follows, connection }) => {
      if (!follows || !connection) return [];
      const opening = (async () => connection.port.openSnapshot(version, database))();
      return [{ name, opening, digesting: digestOf(connection.port, opening) }];
    });
    await parking.pause(within(MAX_PAUSE_MS, Promise.allSettled(asked.map(({ opening }) => opening))));
    const results = await Promise.all(asked.map(({ digesting }) => digesting));
    await log.synced();
    const digests = new Map<string, Digests>();
    for (const [place, { name }] of asked.entries()) {
      const result = results[place];
      if (typeof result === 'object') digests.set(name, result);
    }
    return { version, digests, missed: results.includes('missed') };
  }
}

async function digestOf(
  port: ReplicaPort,
  opening: Promise<string | null>,
): Promise<Digests | 'missed' | 'unreachable'> {
  // Only `digest` closes a snapshot, so one that opens too late gets that call as well.
  const digesting = opening.then((snapshot) => (snapshot === null ? null : port.digest(snapshot)));
  digesting.catch(() => {});
  try {
    if ((await within(MAX_OPEN_MS, opening)) === undefined) return 'unreachable';
    const digests = await within(MAX_DIGEST_MS, digesting);
    if (digests === null) return 'missed';
    return digests ? new Map(Object.entries(digests)) : 'unreachable';
  } catch {
    // DDL may have overtaken the snapshot. A replica that is gone is not asked again.
    return 'missed';
  }
}

function dissenters(object: string, digests: ReadonlyMap<string, Digests>): string[] {
  const names = [...digests.keys()];
  const digestOn = (name: string) => digests.get(name)?.get(object);
  const agreeing = (name: string) => names.filter((other) => digestOn(other) === digestOn(name));
  const majority = names.map(agreeing).find((group) => 2 * group.length > names.length) ?? [];
  return names.filter((name) => !majority.includes(name));
}
