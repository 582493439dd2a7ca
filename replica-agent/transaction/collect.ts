import type { CertificationRequest } from '../../shared/certification.js';
import { invariant } from '../../shared/errors.js';
import { type Readset, wholeTable } from '../../shared/readset.js';
import { isRelation, type Step, type TableName } from '../../shared/writeset.js';
import type { Catalog } from '../catalog/catalog.js';
import type { Replica } from '../replica.js';
import type { ClientBackend } from '../session/client-backend.js';
import { addChanges, WritesetBuilder } from '../writeset/builder.js';
import { DRAIN, FIRE_DEFERRED, HASH_KEYS } from './calls.js';
import { writesetTooLarge } from './footprint.js';
import { NO_CODE, type Observer, UNSEEN_CODE } from './observer.js';
import type { Transaction } from './transaction.js';

export type Collected = Pick<CertificationRequest, 'readset' | 'guards' | 'checks' | 'depends' | 'writeset'>;

const NO_READS: Readset = { reads: [], joins: [] };
const NONE: ReadonlySet<number> = new Set();

/** Whether the transaction may have anything for the log. */
export function mayHaveWritten(tx: Transaction): boolean {
  return tx.footprint.changes.length > 0 || tx.captured || tx.usedSequences;
}

/** Gathers a finished transaction's readset and writeset, from the agent's notes and from PostgreSQL. */
export class Collector {
  readonly #replica: Replica;
  readonly #backend: ClientBackend;
  readonly #observer: Observer;

  constructor(replica: Replica, backend: ClientBackend, observer: Observer) {
    this.#replica = replica;
    this.#backend = backend;
    this.#observer = observer;
  }

  /** Whatever PostgreSQL would do at COMMIT must happen now, while we can still see it and refuse. */
  async finishWork(tx: Transaction): Promise<void> {
    const opaque = tx.deferred === 'opaque';
    if (tx.deferred === 'none' && !tx.usedSequences && !tx.ownSchema) return;
    this.#observer.before(tx, opaque ? UNSEEN_CODE : { ...NO_CODE, capture: 'trigger' }, false);
    if (tx.deferred !== 'none')
      this.#backend.caller.queue(FIRE_DEFERRED, [], undefined, this.#backend.relayNotice);
    if (opaque || tx.usedSequences || tx.ownSchema) this.#observer.probe(tx, NO_CODE);
    await this.#backend.sync();
  }

  async collect(tx: Transaction): Promise<Collected> {
    const { catalog } = this.#replica;
    const { footprint, lastProbe } = tx;
    const builder = new WritesetBuilder(catalog, tx.ownSchema ? new Set(lastProbe?.altered) : NONE);
    await addChanges(builder, footprint.changes);
    if (tx.armed) await this.#drain(tx, builder);
    if (builder.ranDdl) for (const name of alteredNames(tx, catalog)) builder.altered.add(name);
    if (builder.keys.toHash.size > 0) await builder.hashKeys((sql) => this.#hash(sql));

    const steps = await builder.steps();
    const marks = builder.keys.marks.list();
    const writes = steps.length > 0 || marks.length > 0;
    steps.push(...sequenceSteps(tx, builder.cleared));
    const altered = [...builder.altered];
    const writeset = { steps, marks, altered };
    // Drawing from a sequence is no write, so by itself it gives a transaction no way to lose.
    if (!writes && this.#replica.membership.mode === 'sgsi') {
      return { readset: NO_READS, guards: [], checks: [], depends: [], writeset };
    }

    const { reads, joins, guards } = footprint.reads();
    const checks = builder.keys.checks.list();
    const depends = [...footprint.depends, ...builder.depends];
    if (altered.length === 0) {
      return { readset: tx.serializable ? { reads, joins } : NO_READS, guards, checks, depends, writeset };
    }
    // DDL has judged rows, as when it adds a constraint, and every replica must find the same ones.
    const examined = [
      ...reads,
      ...joins.flatMap((join) => join.reads),
      ...altered.filter(isRelation).map(wholeTable),
    ];
    return { readset: NO_READS, guards: [...guards, ...examined], checks, depends, writeset };
  }

  async #drain({ footprint }: Transaction, builder: WritesetBuilder): Promise<void> {
    let refusal: unknown = null;
    this.#backend.caller.queue(DRAIN, [], ([oid, table, before, after]) => {
      if (refusal || !footprint.spend((before?.length ?? 0) + (after?.length ?? 0))) return;
      try {
        if (oid) builder.addCaptured(oid.readUInt32BE(), String(table), textOf(before), textOf(after));
        else builder.addStep(JSON.parse(String(after)));
      } catch (error) {
        refusal = error;
      }
    });
    await this.#backend.sync();
    if (refusal) throw refusal;
    if (footprint.overLimit) throw writesetTooLarge(this.#replica.maxWritesetBytes);
  }

  async #hash(sql: string): Promise<string | null> {
    let hashes: string | null = null;
    this.#backend.caller.distrust();
    this.#backend.caller.queue(HASH_KEYS, [Buffer.from(sql)], ([value]) => {
      hashes = textOf(value);
    });
    await this.#backend.sync();
    return hashes;
  }
}

function textOf(value: Buffer | null | undefined): string | null {
  return value ? value.toString() : null;
}

/** A relation that was renamed or dropped is altered under its old name too. */
function alteredNames({ lastProbe }: Transaction, catalog: Catalog): TableName[] {
  invariant(lastProbe, 'DDL is followed by a probe');
  const names = lastProbe.altered.flatMap((oid) => [catalog.byOid(oid)?.name, lastProbe.names[oid]]);
  return names.filter((name) => name !== undefined);
}

function sequenceSteps({ footprint, lastProbe, resetSequences }: Transaction, truncated: boolean): Step[] {
  const steps = new Map<TableName, Step>();
  for (const [name, last] of footprint.drawn) steps.set(name, { kind: 'sequence', name, last, reset: false });
  for (const [oid, { last, called }] of Object.entries(lastProbe?.sequences ?? {})) {
    const name = lastProbe?.names[oid];
    // TRUNCATE ... RESTART IDENTITY shows only in the lock that it takes.
    const reset = resetSequences?.has(oid) || (truncated && lastProbe?.altered.includes(Number(oid)));
    if (name !== undefined && (called || reset))
      steps.set(name, { kind: 'sequence', name, last, reset: reset === true });
  }
  return [...steps.values()];
}
