import { randomUUID } from 'node:crypto';
import type { CertificationRequest, Outcome, Verdict } from '../../shared/certification.js';
import { type DatabaseStep, MEMBERS } from '../../shared/databases.js';
import { OperatorError, SqlError } from '../../shared/errors.js';
import { EVERYTHING, NO_CHANGE, slicesOf, type Version, type Writeset } from '../../shared/writeset.js';
import type { Lanes } from '../coordination/lanes.js';
import type { Core, Judgement } from '../core/core.js';
import { validateRequest } from '../core/validate.js';
import type { CommitLog } from '../log/commit-log.js';
import { entryOf, sliceEntry } from '../log/entry.js';
import { REGISTER } from '../log/store.js';
import type { Uploads } from '../log/uploads.js';
import { isStamped, memoNameOfId, memoNameOfKey } from './ids.js';
import type { Parking } from './parking.js';
import type { Statistics } from './statistics.js';
import type { VerdictBook } from './verdict-book.js';

/** Only a disk that has stalled lets this many verdicts wait for one sync. */
const MAX_BACKLOG = 200_000;

const BARRED: Verdict = { kind: 'barred' };

type Loss = Exclude<Verdict, { kind: 'commit' }>;

export type Caller = 'agents' | 'outside';

export interface PipelineParts {
  readonly core: Core;
  readonly log: CommitLog;
  readonly book: VerdictBook;
  readonly lanes: Lanes;
  readonly parking: Parking;
  readonly statistics: Statistics;
  readonly uploads: Uploads;
  /** Called in the turn in which the step enters the log. */
  databaseChanged(step: DatabaseStep): void;
  /** Stops the certifier. */
  fail(error: unknown): void;
}

/** A request on its way to a verdict. */
interface Attempt {
  readonly request: CertificationRequest;
  readonly caller: Caller;
  readonly name: string;
  readonly keyName: string | null;
  readonly arrivedMs: number;
}

/** Takes a request through the record of ids, the fences and lanes, and the core, and answers once the log is synced. */
export class Pipeline {
  readonly #parts: PipelineParts;

  constructor(parts: PipelineParts) {
    this.#parts = parts;
  }

  /** The newest version given out, durable or not. */
  get newest(): Version {
    return this.#parts.core.db.version;
  }

  certify(request: CertificationRequest, caller: Caller): Promise<Verdict> {
    try {
      validateRequest(request, this.newest);
    } catch (error) {
      return Promise.reject(error);
    }
    this.#parts.log.writeIfLarge();
    const { id, idempotencyKey } = request;
    const keyName = idempotencyKey === undefined ? null : memoNameOfKey(idempotencyKey);
    return this.#admit({ request, caller, name: memoNameOfId(id), keyName, arrivedMs: performance.now() });
  }

  async dryRun(request: CertificationRequest): Promise<Verdict> {
    const { core, log } = this.#parts;
    validateRequest(request, this.newest);
    log.checkOpen();
    const verdict = verdictOf(core.certify(request, true));
    await log.synced();
    await log.latest();
    return verdict;
  }

  /** Null if the request would commit now. A loss is counted, since its agent will not ask for a verdict. */
  foreseeLoss(request: CertificationRequest): Promise<Loss> | null {
    const { core, log, statistics } = this.#parts;
    validateRequest(request, this.newest);
    log.checkOpen();
    const startedMs = performance.now();
    const judgement = core.certify(request, true);
    const verdict = verdictOf(judgement);
    if (verdict.kind === 'commit') return null;
    statistics.judged(request, judgement, performance.now() - startedMs);
    // The verdict names the winner, of which nobody may learn before it is durable.
    return log.synced().then(() => verdict);
  }

  /** Gives the list of members the next version. Every open transaction loses to it: its sequences move. */
  appendMembers(names: readonly string[]): void {
    const { core, log } = this.#parts;
    const writeset: Writeset = {
      steps: [{ kind: 'members', names }],
      marks: [],
      altered: [EVERYTHING, MEMBERS],
    };
    log.checkOpen();
    log.add(entryOf(core.record(writeset), `members-${randomUUID()}`, writeset, Date.now()));
  }

  async addSlice(upload: string, owner: object, slice: Uint8Array): Promise<Version> {
    const { core, log, uploads, parking } = this.#parts;
    if (!(slice instanceof Uint8Array)) throw new OperatorError('a slice must be bytes');
    await parking.unpaused();
    log.checkOpen();
    uploads.add(checkedText(upload, 'the name of an upload'), owner, this.newest + 1, slice.length);
    const version = core.record(NO_CHANGE);
    log.add(sliceEntry(version, Date.now(), slice));
    await log.synced();
    return version;
  }

  async outcome(id: string, caller: Caller): Promise<Outcome> {
    const { book, log, parking } = this.#parts;
    const name = memoNameOfId(checkedText(id, 'a transaction id'));
    const verdict = await book.find([name], ([found]) => {
      if (found) return found;
      book.note(name, BARRED, REGISTER[caller], this.newest);
      parking.wake(name);
      return BARRED;
    });
    await log.synced();
    if (verdict.kind === 'commit') return { kind: 'committed', version: verdict.version };
    return { kind: book.mayHaveForgotten(id) ? 'unknown' : 'aborted' };
  }

  async committedAs(idempotencyKey: string): Promise<Version | null> {
    const { book, log } = this.#parts;
    const name = memoNameOfKey(checkedText(idempotencyKey, 'an idempotency key'));
    await log.latest();
    const verdict = await book.find([name], ([found]) => found);
    await log.synced();
    return verdict?.kind === 'commit' ? verdict.version : null;
  }

  #admit(attempt: Attempt): Promise<Verdict> {
    const { book } = this.#parts;
    const { request, caller, name, keyName } = attempt;
    // An agent makes a fresh id for each snapshot, so any verdict on it was given since that snapshot.
    if (caller === 'agents' && keyName === null && book.recentSince(request.snapshot) && isStamped(name)) {
      return this.#decide(attempt, book.recent(name), undefined);
    }
    const names = keyName === null ? [name] : [name, keyName];
    return book.find(names, ([recorded, keyed]) => this.#decide(attempt, recorded, keyed));
  }

  #decide(attempt: Attempt, recorded: Verdict | undefined, keyed: Verdict | undefined): Promise<Verdict> {
    const { log, lanes, parking, fail } = this.#parts;
    const { request } = attempt;
    try {
      log.checkOpen();
      if (recorded) return log.synced().then(() => recorded);
      if (log.backlog >= MAX_BACKLOG) throw new SqlError('54000', 'too many commits are waiting for the log');
      if (keyed?.kind === 'commit')
        return this.#answer(attempt, { kind: 'duplicate', version: keyed.version });
      if (parking.mustWait(request, attempt.arrivedMs))
        return parking.park(attempt.name, request, attempt.arrivedMs, () => this.#admit(attempt));
      return parking.isBehindHolder(request) ? this.#answer(attempt, BARRED) : this.#judge(attempt);
    } catch (error) {
      // Anything but a refusal may have left the core half changed.
      if (!(error instanceof SqlError)) fail(error);
      return Promise.reject(error);
    } finally {
      // Before the sync, so that the next holder's work overlaps it. A parked request lets go too:
      // the holder of the fence might be waiting for its lane.
      if (request.holder !== undefined) lanes.release(request.holder);
    }
  }

  #judge(attempt: Attempt): Promise<Verdict> {
    const { core, log, book, statistics, uploads } = this.#parts;
    const { request, keyName } = attempt;
    const startedMs = performance.now();
    const slices = slicesOf(request.writeset);
    const whole = slices.length === 0 || uploads.holds(request.upload, slices);
    const judgement: Judgement = whole ? core.certify(request) : { kind: 'too-old', horizon: this.newest };
    statistics.judged(request, judgement, performance.now() - startedMs);
    const verdict = verdictOf(judgement);
    if (judgement.kind !== 'commit') return this.#answer(attempt, verdict);
    if (judgement.wrote) log.add(entryOf(judgement.version, request.id, request.writeset, Date.now()));
    else if (attempt.caller === 'agents' && keyName === null) return this.#answerReader(attempt);
    if (slices.length > 0) uploads.committed(request.upload, judgement.version);
    const step = request.writeset.steps[0];
    if (step?.kind === 'database') this.#parts.databaseChanged(step);
    if (keyName !== null) book.note(keyName, verdict, REGISTER.keys, this.newest);
    return this.#answer(attempt, verdict);
  }

  #answer(attempt: Attempt, verdict: Verdict): Promise<Verdict> {
    const { book, log, statistics } = this.#parts;
    book.note(attempt.name, verdict, REGISTER[attempt.caller], this.newest);
    return log.synced().then(() => {
      statistics.answered(attempt.arrivedMs);
      return verdict;
    });
  }

  /** Under RSSI every read is certified. It changed nothing, so it does not pay for a sync. */
  async #answerReader({ name }: Attempt): Promise<Verdict> {
    const { book, log } = this.#parts;
    const verdict: Verdict = { kind: 'commit', version: log.durableVersion };
    book.note(name, verdict, null, this.newest);
    await log.latest();
    return verdict;
  }
}

function verdictOf(judgement: Judgement): Verdict {
  if (judgement.kind === 'too-old') return judgement;
  if (judgement.kind === 'commit') return { kind: 'commit', version: judgement.version };
  const { table, winner, key } = judgement;
  return key === undefined ? { kind: 'conflict', table, winner } : { kind: 'conflict', table, winner, key };
}

function checkedText(text: string, what: string): string {
  if (typeof text !== 'string') throw new OperatorError(`${what} must be a text`);
  return text;
}
