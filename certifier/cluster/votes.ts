import { OperatorError } from '../../shared/errors.js';
import type { Dispute, Ruling } from '../../shared/witness.js';
import type { DurableState, RecordedRuling } from '../log/cluster-state.js';
import type { CommitLog } from '../log/commit-log.js';
import { type Events, shortened } from './events.js';
import type { Member } from './member.js';
import type { Quarantine } from './quarantine.js';
import type { Roster } from './roster.js';
import { type Count, tally } from './tally.js';

export const MAX_VOTE_MS = 10_000;
export const MAX_RULINGS = 100;
/** A member that followed the log this recently may only be reconnecting, as all do after a takeover. */
const RECONNECT_MS = 3000;

interface Parts {
  readonly log: CommitLog;
  readonly state: DurableState;
  readonly roster: Roster;
  readonly events: Events;
  readonly quarantine: Quarantine;
}

/** What each disputer has found. */
type Ballots = Map<Member, Pick<Dispute, 'found' | 'lost'>>;

/** Decides who is right when a replica does not hold the rows that an entry replaces. */
export class Votes {
  readonly #parts: Parts;
  /** A member waits for one ruling at a time, so there are no more of these than members. */
  readonly #open = new Map<string, { readonly ballots: Ballots; readonly ruling: Promise<RecordedRuling> }>();

  constructor(parts: Parts) {
    this.#parts = parts;
  }

  async dispute(member: Member, dispute: Dispute): Promise<Ruling> {
    const { log, state } = this.#parts;
    const { version, table, found } = dispute;
    if (!(version <= log.durableVersion)) throw new OperatorError(`the log has no version ${version}`);
    if (member.condemned !== null) return 'dismissed';
    const ruling =
      state.current.rulings.find((old) => old.version === version && old.table === table) ??
      (await this.#cast(member, dispute));
    const upheld = ruling.found === found && member.condemned === null;
    if (upheld) this.#heard(member, ruling);
    // Or a restart could forget who must leave, after the others have gone on.
    await log.synced();
    return upheld ? 'upheld' : 'dismissed';
  }

  /** A member that was away or behind during a vote gives its own by applying the entry. */
  advanced(member: Member): void {
    const { state, quarantine } = this.#parts;
    for (const ruling of state.current.rulings) {
      if (member.applied >= ruling.version && ruling.unheard.includes(member.name))
        quarantine.condemn(member, outvoted(ruling));
    }
  }

  #cast(member: Member, dispute: Dispute): Promise<RecordedRuling> {
    const name = `${dispute.version} ${dispute.table}`;
    const open = this.#open.get(name);
    if (open) {
      open.ballots.set(member, dispute);
      this.#parts.roster.review();
      return open.ruling;
    }
    const ballots = new Map([[member, dispute]]);
    const ruling = this.#hold(dispute, ballots).finally(() => this.#open.delete(name));
    this.#open.set(name, { ballots, ruling });
    return ruling;
  }

  async #hold(dispute: Dispute, ballots: Ballots): Promise<RecordedRuling> {
    const { roster, log } = this.#parts;
    for (const { follows, connection } of roster.members)
      if (follows) connection?.port.reportAt?.(dispute.version);
    const result = () => tally(this.#count(dispute, ballots));
    await roster.until(() => result().final, MAX_VOTE_MS);
    log.checkOpen();
    return this.#rule(dispute, ballots, result().found);
  }

  #count({ version }: Dispute, ballots: Ballots): Count {
    const groups = new Map<string, number>();
    let [agreeing, undecided] = [0, 0];
    for (const member of this.#parts.roster.members) {
      if (member.condemned !== null) continue;
      const found = ballots.get(member)?.found;
      if (found !== undefined) groups.set(found, (groups.get(found) ?? 0) + 1);
      else if (member.follows && member.applied >= version) agreeing += 1;
      else if (member.follows || mayReturn(member)) undecided += 1;
    }
    return { groups, agreeing, undecided };
  }

  #rule({ version, table, key }: Dispute, ballots: Ballots, found: string | null): RecordedRuling {
    const { state, roster, events, quarantine } = this.#parts;
    const others =
      found === null ? [] : roster.members.filter((member) => ballots.get(member)?.found !== found);
    const ruling = { version, table, key: shortened(key), found, unheard: others.map(({ name }) => name) };
    const rulings = [ruling, ...state.current.rulings];
    state.update({ rulings: rulings.slice(0, MAX_RULINGS) });

    const disputers = [...ballots.keys()].map(({ name }) => name);
    const outcome = found === null ? 'the log stands' : 'most replicas agree, and the others must go';
    const claim = `version ${version} replaces another row ${ruling.key} of ${table} than the one on ${disputers.join(', ')}`;
    const lost = [...ballots.values()].find((ballot) => ballot.found === found)?.lost ?? 0;
    const loss = lost > 0 ? `; its committed change to ${lost} of its rows is lost, wholly or in part` : '';
    events.record('vote', disputers, `${claim}: ${outcome}${loss}`);
    for (const member of others)
      if (ballots.has(member) || member.applied >= version) quarantine.condemn(member, outvoted(ruling));
    // Nobody could tell any more whether those that are still away are right.
    for (const forgotten of rulings.slice(MAX_RULINGS)) {
      for (const member of roster.members)
        if (forgotten.unheard.includes(member.name)) quarantine.condemn(member, missed(forgotten));
    }
    return ruling;
  }

  #heard({ name }: Member, { version, table }: RecordedRuling): void {
    const { state } = this.#parts;
    const rulings = state.current.rulings.map((ruling) =>
      ruling.version === version && ruling.table === table
        ? { ...ruling, unheard: ruling.unheard.filter((other) => other !== name) }
        : ruling,
    );
    state.update({ rulings });
  }
}

function mayReturn({ state, seenAtMs }: Member): boolean {
  return state !== 'failed' && performance.now() - seenAtMs < RECONNECT_MS;
}

function outvoted({ version, table, key }: RecordedRuling): string {
  return `its row ${key} of ${table} differed from that of most replicas at version ${version}`;
}

function missed({ version, table }: RecordedRuling): string {
  return `it missed the vote on ${table} at version ${version}, and ${MAX_RULINGS} more`;
}
