import { SqlError } from '../../shared/errors.js';
import type { Step, Version } from '../../shared/writeset.js';
import type { ClientBackend } from '../backend/client-backend.js';
import { NO_TABLES, PROBE } from '../capture/calls.js';
import type { Probe } from '../capture/probe.js';
import { drawsOf } from '../sequences/handover.js';
import type { Uses } from '../services.js';
import { arrayLiteral } from '../writeset/fields.js';
import { HOLD_SEQUENCES } from './calls.js';
import { refusalOf } from './refusal.js';
import { sequenceSteps } from './sequence-steps.js';

type Replica = Uses<'name' | 'membership' | 'sequences' | 'nextId'>;

/**
 * Logs draws as an entry of their own, where the transaction that made them cannot carry them. No rollback undoes a draw,
 * so the entry is true whatever becomes of that transaction.
 */
export class DrawLog {
  readonly #replica: Replica;
  readonly #backend: Pick<ClientBackend, 'caller' | 'run'>;

  constructor(replica: Replica, backend: Pick<ClientBackend, 'caller' | 'run'>) {
    this.#replica = replica;
    this.#backend = backend;
  }

  /** Throws if one of the sequences has been taken from this replica since `snapshot`. */
  async log(steps: readonly Step[], snapshot: Version): Promise<Version> {
    const { name, membership, sequences } = this.#replica;
    const depends = steps.flatMap((step) =>
      step.kind === 'sequence' && sequences.hasOwner(step.name) ? drawsOf(name, step.name) : [],
    );
    const verdict = await membership.certify({
      id: this.#replica.nextId(),
      snapshot,
      readset: { reads: [], joins: [] },
      guards: [],
      checks: [],
      depends,
      writeset: { steps, marks: [], altered: [] },
    });
    if (verdict.kind !== 'commit') throw refusalOf(verdict);
    return verdict.version;
  }

  /**
   * COMMIT has run the query of a held cursor that a function declared, and so has drawn again from the sequences that
   * `before` shows. Returns the version that has those draws, if there were any.
   */
  async logFilled(before: Probe, snapshot: Version): Promise<Version | null> {
    const steps: Step[] = [];
    this.#backend.caller.queue(HOLD_SEQUENCES, [arrayLiteral(Object.keys(before.sequences))]);
    await this.#backend.run(PROBE, [NO_TABLES], ([json]) => {
      const { sequences, names }: Probe = JSON.parse(String(json));
      const moved = Object.entries(sequences).filter(
        ([oid, { next }]) => next !== before.sequences[oid]?.next,
      );
      const after = { sequences: Object.fromEntries(moved), names };
      steps.push(...sequenceSteps(new Map(), after, [], this.#replica.name));
    });
    return steps.length > 0 ? this.log(steps, snapshot) : null;
  }
}

export function drawsUnlogged(): SqlError {
  return new SqlError('57P01', 'terminating connection because its held cursor cannot be trusted', {
    detail: 'The last transaction committed, but the sequence values in its cursor could not be logged.',
    severity: 'FATAL',
  });
}
