import type { CertificationRequest, Verdict } from '../../shared/certification.js';
import { SqlError } from '../../shared/errors.js';
import type { Membership } from '../../shared/links/certifier-link.js';
import type { Subjects } from '../../shared/witness.js';
import type { Step, TableName, Version } from '../../shared/writeset.js';
import { hasDdl } from '../apply/applier.js';
import { type Argument, type Call, call, type RowHandler } from '../backend/caller.js';
import { Digests, TESTIFY } from '../snapshot/testimony.js';
import { arrayLiteral } from '../writeset/fields.js';

export const READ_SETTINGS =
  call(`SELECT name, pg_catalog.convert_to(pg_catalog.current_setting(name, true), 'UTF8')
  FROM pg_catalog.unnest($1::pg_catalog.text[]) AS name`);

/** What a function that is only declared immutable may heed, of the settings under which images are still read aright. */
const HEEDED = [
  'TimeZone',
  'DateStyle',
  'IntervalStyle',
  'extra_float_digits',
  'bytea_output',
  'lc_time',
  'lc_numeric',
  'default_text_search_config',
];

/** The transaction's own backend, where it is still open. */
export interface OriginBackend {
  run(statement: Call, values: readonly Argument[], onRow: RowHandler): Promise<void>;
  /** A wait that a cancel or a loss can end. */
  interruptible<Result>(wait: Promise<Result>): Promise<Result>;
}

export type Finding =
  | { readonly kind: 'sound'; readonly witnessedAt: Version }
  | { readonly kind: 'lost'; readonly verdict: Exclude<Verdict, { kind: 'commit' }> };

/** Gives a request's rows the writer's settings, for the functions in their indexes. `names` are the custom ones. */
export async function withSettings(
  request: CertificationRequest,
  names: readonly string[],
  backend: OriginBackend,
): Promise<CertificationRequest> {
  const { writeset } = request;
  if (!writeset.steps.some((step) => step.kind === 'rows')) return request;
  const settings: Record<string, string> = {};
  await backend.run(READ_SETTINGS, [arrayLiteral([...HEEDED, ...names])], ([name, value]) => {
    if (value) settings[String(name)] = String(value);
  });
  const steps = writeset.steps.map((step) => (step.kind === 'rows' ? { ...step, settings } : step));
  return { ...request, writeset: { ...writeset, steps } };
}

/**
 * Has other replicas try a writeset that is not plain. Throws 0A000 if one cannot apply it, or gets another result.
 * `computed` are the tables whose rows each replica works out for itself.
 */
export async function hearWitnesses(
  request: CertificationRequest,
  computed: readonly TableName[],
  backend: OriginBackend,
  membership: Pick<Membership, 'witness'>,
): Promise<Finding> {
  const ours = new Digests();
  const testify = (subjects: Subjects, done: readonly Step[] | null): Promise<void> =>
    backend.run(TESTIFY, ours.ask(subjects, done), ours.add);
  const { steps } = request.writeset;
  if (hasDdl(steps)) await testify({ objects: [], tables: computed }, steps);
  const objects = Object.keys(ours.all);
  const hearing = await backend.interruptible(
    membership.witness(request, { objects: ours.defined, tables: computed }),
  );
  if (hearing.kind === 'lost') return hearing;

  for (const testimony of hearing.testimonies) {
    const { replica } = testimony;
    if (testimony.kind === 'failed') {
      const detail = `Replica ${replica} tried it, and got SQLSTATE ${testimony.code}.`;
      throw refusal(testimony.reason, detail, testimony.code === 'XX001');
    }
    const lacking = ours.lacking(testimony.digests);
    if (lacking.length > 0) await testify({ objects: lacking, tables: [] }, null);
    const object = ours.firstDifference(testimony.digests, objects);
    if (object !== undefined)
      throw refusal(
        `${object} would differ between replicas`,
        `Replica ${replica} got another result.`,
        true,
      );
  }
  return { kind: 'sound', witnessedAt: hearing.after };
}

function refusal(reason: string, detail: string, mayHaveDiffered: boolean): SqlError {
  const hint = 'Make it depend on nothing that only this session or this server has.';
  return new SqlError('0A000', `cannot replicate this transaction: ${reason}`, {
    detail,
    hint: mayHaveDiffered ? `${hint} If it does not, run "onecopy verify".` : hint,
  });
}
