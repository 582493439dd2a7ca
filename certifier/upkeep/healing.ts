import { OperatorError } from '../../shared/errors.js';
import type { Confirmation, DonorRequest } from '../../shared/rebuild.js';
import type { Verification } from '../admin.js';
import { within } from '../cluster/deadline.js';
import type { Events } from '../cluster/events.js';
import type { Member } from '../cluster/member.js';
import type { Quarantine } from '../cluster/quarantine.js';
import type { Roster } from '../cluster/roster.js';
import type { DurableState } from '../log/cluster-state.js';
import type { CommitLog } from '../log/commit-log.js';
import type { Verifier } from './verification.js';

/** After a takeover the donor may reconnect later than the replica that copies it. */
const MAX_DONOR_WAIT_MS = 10_000;
const MAX_DUMP_MS = 24 * 3_600_000;
const MAX_TOLERATED_OBJECTS = 100;
const MAX_NAMED_OBJECTS = 5;

type Difference = Verification['differences'][number];

interface Parts {
  readonly log: CommitLog;
  readonly state: DurableState;
  readonly roster: Roster;
  readonly events: Events;
  readonly quarantine: Quarantine;
  readonly verifier: Verifier;
}

/** The certifier's share of healing: it acts on what `verify` finds, and sees rebuilds through. */
export class Healing {
  readonly #parts: Parts;
  /** Callers can share a verification. */
  readonly #judged = new WeakSet<Verification>();
  #turn = 0;

  constructor(parts: Parts) {
    this.#parts = parts;
  }

  /** Takes the replicas that are in a minority out of service. */
  async verify(): Promise<Verification> {
    const { log, events } = this.#parts;
    const { verification, compared } = await this.#compare();
    const { differences, version } = verification;
    if (differences.length === 0 || this.#judged.has(verification)) return verification;
    this.#judged.add(verification);
    const named = [...new Set(differences.flatMap(({ replicas }) => replicas))];
    events.record('verify', named, `the replicas differ at version ${version}: ${listed(differences)}`);
    const faults = new Map(compared.map((member) => [member, this.#faults(verification, member)]));
    // When each is wrong in something, there is none to copy.
    if (compared.some((member) => member.current && faults.get(member)?.length === 0))
      for (const [member, own] of faults) if (own.length > 0) this.#condemn(member, own);
    await log.synced();
    return verification;
  }

  /** Donors take turns, so that one which cannot be copied does not spoil every attempt. */
  async begin(member: Member): Promise<string> {
    const { roster, quarantine, log } = this.#parts;
    const serving = roster.members.filter((other) => other !== member && other.state === 'serving');
    const donor = serving[this.#turn++ % serving.length];
    if (!donor) throw new OperatorError('no replica is serving, so there is none to copy');
    // The copy changes its server's roles, which then no longer fit its old data.
    quarantine.hold(member, member.progress.reason ?? 'it is being rebuilt');
    this.begun(member.name, donor.name);
    await log.synced();
    return donor.name;
  }

  begun(name: string, donor: string): void {
    this.#parts.events.record('rebuild-begun', [name], `${name} is being copied from ${donor}`);
  }

  failed(name: string, reason: string): void {
    this.#parts.events.record('rebuild-failed', [name], reason);
  }

  async askDonor(name: string, request: DonorRequest): Promise<unknown> {
    const { roster, log } = this.#parts;
    const donor = roster.get(name);
    await roster.until(() => donor.follows || donor.state === 'failed', MAX_DONOR_WAIT_MS);
    log.checkOpen();
    const asking = donor.condemned === null ? donor.connection?.port.donate?.(request) : undefined;
    if (!asking) throw new OperatorError(`${name}, which was being copied, is ${donor.state}`);
    const answer = await within(MAX_DUMP_MS, Promise.all([asking]));
    if (!answer) throw new OperatorError(`${name}, which was being copied, did not answer`);
    return answer[0];
  }

  /** Only the copy is judged. It and its donor are one opinion, and must not outvote a third. */
  async confirm(name: string): Promise<Confirmation> {
    const { events, state, log } = this.#parts;
    const { verification, compared } = await this.#compare();
    const member = compared.find((other) => other.name === name);
    if (!member || verification.replicas.length < 2) return 'unknown';
    const own = verification.differences.filter(({ replicas }) => replicas.includes(name));
    if (own.length === 0) {
      events.record('rebuild-finished', [name], `${name} is verified at version ${verification.version}`);
    } else {
      // Another copy would differ in the same definitions, as when releases of PostgreSQL print them differently.
      const objects = own.map(({ object }) => object).filter((object) => !object.startsWith('rows of '));
      const others = state.current.tolerated.filter((other) => other.name !== name);
      state.update({ tolerated: [...others, { name, objects: objects.slice(0, MAX_TOLERATED_OBJECTS) }] });
      this.failed(name, `the copy differs, so the old data is kept: ${listed(own)}`);
      const faults = this.#faults(verification, member);
      if (faults.length > 0) this.#condemn(member, faults);
    }
    await log.synced();
    return own.length === 0 ? 'identical' : 'differs';
  }

  /** `compared` leaves out a member that has reconnected meanwhile, perhaps with other data. */
  async #compare(): Promise<{ verification: Verification; compared: Member[] }> {
    const { roster, verifier } = this.#parts;
    const links = new Map(roster.members.map((member) => [member, member.connection]));
    const verification = await verifier.verify();
    const compared = roster.members.filter(
      (member) => verification.replicas.includes(member.name) && links.get(member) === member.connection,
    );
    return { verification, compared };
  }

  /** Where a majority exists, and the member is outside it. */
  #faults({ differences, replicas: all }: Verification, { name }: Member): Difference[] {
    const tolerated = this.#parts.state.current.tolerated.find((other) => other.name === name)?.objects ?? [];
    return differences.filter(
      ({ object, replicas }) =>
        replicas.includes(name) && replicas.length < all.length && !tolerated.includes(object),
    );
  }

  #condemn(member: Member, faults: readonly Difference[]): void {
    const { roster, quarantine } = this.#parts;
    if (roster.isLastServing(member)) return;
    quarantine.condemn(member, `verify found it in the minority: ${listed(faults)}`);
  }
}

function listed(differences: readonly Difference[]): string {
  const names = differences.slice(0, MAX_NAMED_OBJECTS).map(({ object }) => object);
  const more = differences.length - names.length;
  return `${names.join(', ')}${more > 0 ? ` and ${more} more` : ''}`;
}
