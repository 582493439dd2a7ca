import type { DurableState } from '../log/cluster-state.js';
import { type Events, shortened } from './events.js';
import type { Member } from './member.js';
import type { Roster } from './roster.js';

interface Parts {
  readonly state: DurableState;
  readonly roster: Roster;
  readonly events: Events;
}

/** Keeps replicas that hold the wrong data out of service, through any restart, until they are copied afresh. */
export class Quarantine {
  readonly #parts: Parts;

  constructor(parts: Parts) {
    this.#parts = parts;
  }

  condemn(member: Member, why: string): void {
    if (member.condemned !== null) return;
    this.#parts.events.record('replica-failed', [member.name], why);
    this.hold(member, why);
  }

  /** For a replica whose failure is no news. */
  hold(member: Member, why: string): void {
    if (member.condemned !== null) return;
    const { state, roster } = this.#parts;
    const reason = shortened(why);
    member.condemned = reason;
    state.update({ condemned: [...state.current.condemned, { name: member.name, reason }] });
    roster.review();
    member.connection?.port.condemned(reason);
  }

  /** The data that was held against this name is gone. */
  clear(name: string): void {
    const { state, roster } = this.#parts;
    const member = roster.find(name);
    if (member) member.condemned = null;
    const { condemned, tolerated, rulings } = state.current;
    state.update({
      condemned: condemned.filter((other) => other.name !== name),
      tolerated: tolerated.filter((other) => other.name !== name),
      rulings: rulings.map((ruling) => ({
        ...ruling,
        unheard: ruling.unheard.filter((other) => other !== name),
      })),
    });
  }
}
