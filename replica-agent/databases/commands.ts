import { setTimeout as sleep } from 'node:timers/promises';
import pg from 'pg';
import type { CertificationRequest, Verdict } from '../../shared/certification.js';
import { DATABASES, type DatabaseId, type DatabaseStep, ROLES, scoped } from '../../shared/databases.js';
import { messageOf, SqlError } from '../../shared/errors.js';
import type { DatabaseMembership } from '../../shared/links/certifier-link.js';
import type { Testimony } from '../../shared/witness.js';
import { EVERYTHING, type Version } from '../../shared/writeset.js';
import type { DatabaseCommand } from '../analysis/statements/database-plans.js';
import { refusalOf } from '../commit/refusal.js';
import { calledOff, Loss } from '../loss.js';
import { InUse } from './in-use.js';
import type { Issuer } from './issuer.js';
import { newDatabaseId, Proposals, type ProposalsOptions } from './proposals.js';
import type { Staging } from './staging.js';
import { tryStep } from './trial.js';

/** PostgreSQL gives a database's other connections this long to go. */
const IN_USE_WAIT_MS = 5000;
const IN_USE_POLL_MS = 100;
/** It loses to a change of roles or members, and to a command about the same database. */
const MAX_LOSSES = 20;
const MAX_CATCH_UP_MS = 120_000;
/** Of another replica's objections, these are the command's own fault, and no difference between servers. */
const CLIENTS_FAULT = /^(55006|42501|42P04|3D000)$/;

export interface CommandsOptions extends ProposalsOptions {
  readonly membership: DatabaseMembership;
  readonly staging: Pick<Staging, 'stage' | 'discard' | 'swept'>;
  nextId(): string;
  /** In all databases. */
  reached(version: Version, waitMs: number): Promise<boolean>;
}

/** Takes CREATE, DROP and the other commands about a whole database from a client to the log. */
export class DatabaseCommands {
  readonly #options: CommandsOptions;
  readonly #proposals: Proposals;

  constructor(options: CommandsOptions) {
    this.#options = options;
    this.#proposals = new Proposals(options);
  }

  /** Resolves with its version, or with null if there was nothing to do. */
  async run(command: DatabaseCommand, issuer: Issuer): Promise<Version | null> {
    const deadlineMs = performance.now() + IN_USE_WAIT_MS;
    for (let losses = 0; ; ) {
      try {
        return await this.#attempt(command, issuer);
      } catch (error) {
        if (error instanceof pg.DatabaseError)
          throw new SqlError(error.code ?? 'XX000', error.message, {
            detail: error.detail,
            hint: error.hint,
          });
        const inUse = error instanceof InUse && performance.now() < deadlineMs;
        if (inUse) await issuer.interruptible(sleep(IN_USE_POLL_MS));
        else if (!(error instanceof Loss && error.winner !== null) || ++losses === MAX_LOSSES) throw error;
      }
    }
  }

  /** Resolves with a version that all databases here have, which was the newest at some moment of the call. */
  async catchUp(): Promise<Version> {
    const { membership, reached, staging } = this.#options;
    const version = await membership.latest();
    if (!(await reached(version, MAX_CATCH_UP_MS)))
      throw new SqlError('57P03', `this replica has yet to apply version ${version} in all of its databases`);
    await staging.swept();
    return version;
  }

  try(step: DatabaseStep): Promise<Testimony> {
    return tryStep(this.#options, step);
  }

  async #attempt(command: DatabaseCommand, issuer: Issuer): Promise<Version | null> {
    const { staging, membership, reached } = this.#options;
    const newId = newDatabaseId();
    const snapshot = await issuer.interruptible(this.catchUp());
    const proposing = this.#proposals.stepFor(command, issuer, newId, snapshot);
    let hearing: Promise<unknown> = proposing;
    let verdict: Verdict | 'unknown' | undefined;
    try {
      const step = await issuer.interruptible(proposing);
      if (!step) return null;
      const request = this.#requestFor(step, snapshot);
      hearing = this.#hear(request, step);
      await issuer.interruptible(hearing);
      if (!(await issuer.committing(request.id))) throw calledOff();
      verdict = 'unknown';
      verdict = await membership.certify(request).catch((error: unknown) => {
        throw error instanceof SqlError && error.code === '57P03' ? error : unknownOutcome(request.id, error);
      });
      if (verdict.kind !== 'commit') throw refusalOf(verdict);
      await reached(verdict.version, MAX_CATCH_UP_MS);
      await staging.swept();
      return verdict.version;
    } finally {
      const failed = verdict !== 'unknown' && verdict?.kind !== 'commit';
      if (failed && command.action === 'create')
        void Promise.allSettled([hearing]).then(() => this.#unstage(newId));
    }
  }

  #requestFor(step: DatabaseStep, snapshot: Version): CertificationRequest {
    const own = [
      `id ${step.id}`,
      `name ${step.name}`,
      ...(step.action === 'rename' ? [`name ${step.from}`] : []),
    ];
    const template = step.action === 'create' && step.template ? [`id ${step.template.id}`] : [];
    // Its open transactions must not commit once the database has been closed under them.
    const altered = step.action === 'drop' || step.action === 'rename' ? [scoped(step.id, EVERYTHING)] : [];
    return {
      id: this.#options.nextId(),
      snapshot,
      readset: { reads: [], joins: [] },
      guards: [],
      checks: [{ table: DATABASES, keys: [...own, ...template] }],
      depends: [ROLES],
      writeset: { steps: [step], marks: [{ table: DATABASES, keys: own }], altered },
    };
  }

  async #hear(request: CertificationRequest, step: DatabaseStep): Promise<void> {
    const own = await this.try(step);
    if (own.kind === 'unable') throw new SqlError('57P03', 'this replica cannot carry the command out now');
    if (own.kind === 'failed') throw objection(own, null);
    const hearing = await this.#options.membership.witness(request, { objects: [], tables: [] });
    if (hearing.kind === 'lost') throw refusalOf(hearing.verdict);
    for (const testimony of hearing.testimonies) {
      if (testimony.kind === 'failed') throw objection(testimony, testimony.replica);
      if (testimony.digests.collation === own.digests.collation) continue;
      const reason = 'it has another version of the collation library';
      throw objection({ code: '0A000', reason }, testimony.replica);
    }
  }

  #unstage(id: DatabaseId): void {
    this.#options.staging.discard(id);
    this.#options.membership.broadcast({ kind: 'unstage', id }).catch(() => {});
  }
}

function objection({ code, reason }: { code: string; reason: string }, replica: string | null): SqlError {
  const detail = replica === null ? undefined : `That is so on replica ${replica}.`;
  if (code === '55006') return new InUse(reason, detail);
  if (replica === null || CLIENTS_FAULT.test(code)) return new SqlError(code, reason, { detail });
  return new SqlError('0A000', `replica ${replica} cannot carry this command out: ${reason}`);
}

function unknownOutcome(id: string, cause: unknown): SqlError {
  return new SqlError('08007', 'the outcome of the command is unknown', {
    detail: `Its id is ${id}. The certifier did not answer: ${messageOf(cause)}.`,
    hint: `Ask GET /v1/transactions/${id} before you run it again.`,
  });
}
