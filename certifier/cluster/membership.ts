import { isDeepStrictEqual } from 'node:util';
import { OperatorError } from '../../shared/errors.js';
import type { Membership, ReplicaHello, ReplicaPort } from '../../shared/links/certifier-link.js';
import { noCertifier } from '../log/commit-log.js';
import { checkAdmission } from './admission.js';
import { agreeOnLibraries } from './libraries.js';
import type { Member } from './member.js';
import { type ClusterParts, MemberLink } from './member-link.js';

/** A transaction that outlasts this does not hold up the operator; it goes on, on a draining replica. */
const MAX_DRAIN_WAIT_MS = 30_000;
const MAX_REMOVED_NAMES = 1000;
const FORCE = 'to do it anyway, use the command line with --force, or the API with ?force=true';

/** Joining, draining and leaving: the changes to the roster that must be durable. */
export class MembershipChanges {
  readonly #parts: ClusterParts;
  readonly #links = new Map<string, MemberLink>();

  constructor(parts: ClusterParts) {
    this.#parts = parts;
  }

  async join(hello: ReplicaHello, port: ReplicaPort): Promise<Membership> {
    const { log, state, pipeline, roster } = this.#parts;
    const { name } = hello;
    await log.latest();
    const needsCopy = checkAdmission(hello, state.current, {
      firstVersion: log.firstVersion,
      newest: pipeline.newest,
    });
    const libraries = agreeOnLibraries(hello, state.current.libraries);
    if (!isDeepStrictEqual(libraries, state.current.libraries)) state.update({ libraries });
    if (!state.current.members.includes(name)) {
      this.#setMembers([...state.current.members, name]);
      const founding = { version: pipeline.newest, adopted: hello.hasData, traits: hello.traits };
      if (!state.current.founding && hello.databases) {
        state.update({ databases: hello.databases });
        roster.setDatabases(hello.databases);
      }
      state.update({
        founding: state.current.founding ?? founding,
        removed: without(state.current.removed, name),
      });
      roster.ensure(name);
    }
    if (hello.fresh) this.#parts.quarantine.clear(name);
    if (needsCopy) this.#parts.quarantine.hold(roster.get(name), 'its server is empty');
    await log.synced();
    log.checkOpen();
    const member = roster.get(name);
    // An agent that has merely reconnected never hears this. A second one would take the name back for ever.
    this.#links.get(name)?.expel(new OperatorError(`another agent has joined the cluster as ${name}`));
    const link = new MemberLink(this.#parts, member, hello.address, port);
    this.#links.set(name, link);
    return link;
  }

  async drain(name: string, force: boolean): Promise<void> {
    const { log, state, roster } = this.#parts;
    const member = roster.get(name);
    if (!force) this.#checkServiceGoesOn('drain', member);
    if (!member.drain) {
      state.update({ drained: [...state.current.drained, name] });
      member.drain = 'draining';
      roster.review();
    }
    await log.synced();
    await roster.until(() => member.state !== 'draining', MAX_DRAIN_WAIT_MS);
  }

  async resume(name: string): Promise<void> {
    const { log, state, roster } = this.#parts;
    const member = roster.get(name);
    state.update({ drained: without(state.current.drained, name) });
    member.drain = null;
    roster.review();
    await log.synced();
  }

  async remove(name: string, force: boolean): Promise<void> {
    const { log, state, roster } = this.#parts;
    this.#checkDataStays(roster.get(name), force);
    if (!force) this.#checkServiceGoesOn('remove', roster.get(name));
    await this.drain(name, true);
    // Another may have failed or been removed during the drain.
    this.#checkDataStays(roster.get(name), force);
    const { members, drained, removed } = state.current;
    this.#setMembers(without(members, name));
    state.update({ drained: without(drained, name), removed: [...removed, name].slice(-MAX_REMOVED_NAMES) });
    this.#parts.quarantine.clear(name);
    roster.delete(name);
    roster.review();
    this.#links.get(name)?.expel(new OperatorError(`${name} was removed from the cluster`));
    this.#links.delete(name);
    await log.synced();
  }

  /** A replica is being copied under this name, so it may join even if it was once removed. */
  expect(name: string): void {
    const { state } = this.#parts;
    if (state.current.removed.includes(name)) state.update({ removed: without(state.current.removed, name) });
  }

  close(): void {
    for (const link of this.#links.values()) link.end(noCertifier());
  }

  #setMembers(members: readonly string[]): void {
    this.#parts.pipeline.appendMembers(members);
    this.#parts.state.update({ members });
  }

  #checkServiceGoesOn(verb: string, member: Member): void {
    if (!this.#parts.roster.isLastServing(member)) return;
    throw new OperatorError(`cannot ${verb} ${member.name}: it is the last replica that serves; ${FORCE}`);
  }

  #checkDataStays(member: Member, force: boolean): void {
    const others = this.#parts.roster.members.filter((other) => other !== member);
    if (others.some(({ current }) => current)) return;
    if (others.every(({ state, condemned }) => state === 'failed' || condemned !== null))
      throw new OperatorError(`cannot remove ${member.name}: no other replica has the data`);
    if (force) return;
    throw new OperatorError(
      `cannot remove ${member.name}: no other replica is connected and caught up, so it may be the last with the data; ${FORCE}`,
    );
  }
}

function without(names: readonly string[], name: string): string[] {
  return names.filter((other) => other !== name);
}
