import { setTimeout as sleep } from 'node:timers/promises';
import type { CertificationRequest } from '../../shared/certification.js';
import { NoWitness } from '../../shared/links/certifier-link.js';
import type { Hearing, Subjects, Testimony, Trial } from '../../shared/witness.js';
import type { Pipeline } from '../commit/pipeline.js';
import type { CommitLog } from '../log/commit-log.js';
import { within } from './deadline.js';
import type { Events } from './events.js';
import type { Member } from './member.js';
import type { Roster } from './roster.js';

/** A witness may have a large index to build. */
const MAX_HEARING_MS = 3_600_000;
/** How long one witness is waited for while another could be asked, or has answered. */
const PATIENCE_MS = 1000;
/** Rounds in which every witness was unable. The pause grows with each, to five seconds in all. */
const MAX_ROUNDS = 20;
const PAUSE_STEP_MS = 25;
/** Any client can cause refusals, and they must not push the other events out. */
const REFUSAL_EVENT_EVERY_MS = 60_000;

const UNABLE: Testimony = { kind: 'unable' };

type Answer = Extract<Hearing, { kind: 'heard' }>['testimonies'][number];

interface Parts {
  readonly log: CommitLog;
  readonly pipeline: Pipeline;
  readonly roster: Roster;
  readonly events: Events;
}

/** Has other replicas try a writeset before it is certified. */
export class Witnesses {
  readonly #parts: Parts;
  #turn = 0;
  #refusalToldAtMs = -Infinity;

  constructor(parts: Parts) {
    this.#parts = parts;
  }

  async hear(asker: Member, request: CertificationRequest, subjects: Subjects): Promise<Hearing> {
    const { log, pipeline } = this.#parts;
    const deadlineMs = performance.now() + MAX_HEARING_MS;
    for (let round = 1; round <= MAX_ROUNDS && performance.now() < deadlineMs; round += 1) {
      const lost = pipeline.foreseeLoss(request);
      if (lost) return { kind: 'lost', verdict: await lost };
      const after = pipeline.newest;
      const candidates = this.#candidates(asker);
      if (candidates.length === 0) return { kind: 'heard', after, testimonies: [] };
      if (after > log.durableVersion) await log.synced();

      const { steps, database } = request.writeset;
      const trial = { objects: subjects.objects, tables: subjects.tables, database, steps, after };
      const panel = new Panel((member) => this.#ask(member, trial, deadlineMs));
      if (steps.some(({ kind }) => kind === 'ddl' || kind === 'database')) await panel.askAll(candidates);
      else await panel.askInTurn(candidates);
      const testimonies = [...panel.answers];
      if (testimonies.length > 0) {
        const lostSince = pipeline.foreseeLoss({ ...request, witnessedAt: after });
        if (lostSince) return { kind: 'lost', verdict: await lostSince };
        this.#tellRefusal(asker, testimonies);
        return { kind: 'heard', after, testimonies };
      }
      await sleep(round * PAUSE_STEP_MS);
    }
    throw new NoWitness();
  }

  /** The reason may quote a row, so only the client gets it. */
  #tellRefusal(asker: Member, testimonies: readonly Answer[]): void {
    const refusal = testimonies.find((answer) => answer.kind === 'failed');
    if (!refusal || performance.now() - this.#refusalToldAtMs < REFUSAL_EVENT_EVERY_MS) return;
    this.#refusalToldAtMs = performance.now();
    const message = `${refusal.replica} could not apply a transaction from ${asker.name} (SQLSTATE ${refusal.code}), so it was not committed`;
    this.#parts.events.record('witness-refused', [refusal.replica, asker.name], message);
  }

  /** Each comes first in its turn, and the slow ones last. */
  #candidates(asker: Member): Member[] {
    const others = this.#parts.roster.members.filter((member) => member !== asker && member.current);
    this.#turn += 1;
    const first = this.#turn % Math.max(1, others.length);
    return [...others.slice(first), ...others.slice(0, first)].sort(
      (a, b) => Number(a.slow) - Number(b.slow),
    );
  }

  async #ask(member: Member, trial: Trial, deadlineMs: number): Promise<Testimony> {
    const { connection } = member;
    if (!connection) return UNABLE;
    let answered = false;
    const gone = this.#parts.roster.until(
      () => answered || !member.current || member.connection !== connection,
      deadlineMs - performance.now(),
    );
    try {
      return await Promise.race([connection.port.witness(trial), gone.then(() => UNABLE)]);
    } catch {
      return UNABLE;
    } finally {
      answered = true;
    }
  }
}

/** The witnesses of one round, and what they have said. */
class Panel {
  readonly answers: Answer[] = [];
  readonly #ask: (member: Member) => Promise<Testimony>;
  readonly #unanswered = new Set<Member>();
  #changed = (): void => {};

  constructor(ask: (member: Member) => Promise<Testimony>) {
    this.#ask = ask;
  }

  /** Servers differ in their roles, extensions and releases, so any one of them may refuse DDL. */
  async askAll(members: readonly Member[]): Promise<void> {
    const startedMs = performance.now();
    for (const member of members) void this.#call(member);
    await this.#until(() => this.answers.length > 0);
    const graceMs = Math.max(PATIENCE_MS, 2 * (performance.now() - startedMs));
    await within(
      graceMs,
      this.#until(() => this.answers.some(({ kind }) => kind === 'failed')),
    );
  }

  async askInTurn(members: readonly Member[]): Promise<void> {
    for (const member of members) {
      void this.#call(member);
      await within(
        PATIENCE_MS,
        this.#until(() => this.answers.length > 0 || !this.#unanswered.has(member)),
      );
      if (this.answers.length > 0) return;
    }
    await this.#until(() => this.answers.length > 0);
  }

  async #call(member: Member): Promise<void> {
    this.#unanswered.add(member);
    const testimony = await this.#ask(member);
    this.#unanswered.delete(member);
    if (testimony.kind !== 'unable') this.answers.push({ ...testimony, replica: member.name });
    this.#changed();
  }

  /** Also ends when nobody is left to answer. */
  #until(met: () => boolean): Promise<void> {
    return new Promise((resolve) => {
      this.#changed = () => {
        if (met() || this.#unanswered.size === 0) resolve();
      };
      this.#changed();
    });
  }
}
