import type { CertificationRequest } from '../../shared/certification.js';
import { invariant } from '../../shared/errors.js';
import { type Readset, wholeTable } from '../../shared/readset.js';
import { isRelation, type TableName } from '../../shared/writeset.js';
import type { Replacement } from '../apply/replacements.js';
import type { ClientBackend } from '../backend/client-backend.js';
import { NO_CODE, type Observer, UNSEEN_CODE } from '../capture/observer.js';
import type { Catalog } from '../catalog/catalog.js';
import { sparingWriters } from '../indexes/ahead.js';
import { drawsOf } from '../sequences/handover.js';
import type { Uses } from '../services.js';
import type { Transaction } from '../transaction/transaction.js';
import { WritesetBuilder } from '../writeset/builder.js';
import { writesetTooLarge } from '../writeset/changes.js';
import { paced } from '../writeset/pace.js';
import { CHECK_DEFERRED, DRAIN, FIRE_DEFERRED, HASH_KEYS, TRY_CURSORS } from './calls.js';
import { deferredByName } from './deferred-by-name.js';
import { withNewKeys } from './new-keys.js';
import { sequenceSteps } from './sequence-steps.js';

type Replica = Uses<'name' | 'catalog' | 'membership' | 'sequencer' | 'sequences' | 'maxWriteset'>;

export interface Collected {
  readonly request: Pick<CertificationRequest, 'readset' | 'guards' | 'checks' | 'depends' | 'writeset'>;
  /** Tables whose rows each replica works out for itself. */
  readonly computed: readonly TableName[];
  readonly replaced: readonly Replacement[];
}

/** See `record_bundle`. */
const BUNDLE_MARK = '*'.charCodeAt(0);
const NO_READS: Readset = { reads: [], joins: [] };
const NO_DRAWS: ReadonlyMap<TableName, string> = new Map();
const NONE: ReadonlySet<number> = new Set();

/** Whether the transaction may have anything for the log. */
export function mayHaveWritten(tx: Transaction): boolean {
  return tx.traces.changedRows || tx.traces.usedSequences;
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
  async finishWork(tx: Transaction, holdsCursors: boolean): Promise<void> {
    const { caller, relayNotice } = this.#backend;
    const fills = holdsCursors && mayHaveWritten(tx);
    const opaque = (tx.traces.deferred === 'opaque' && tx.traces.triedRows) || fills;
    // A transaction may turn read-only with no statement of the backend's, and only a probe tells.
    const asksSequences = tx.traces.usedSequences && (!tx.traces.probedLast || tx.readOnly || tx.inSavepoint);
    if (tx.traces.deferred === 'none' && !fills && !asksSequences && !tx.traces.ownSchema) return;
    const begunAt = this.#replica.sequencer.applied;
    // A held cursor goes on with an older snapshot.
    if (tx.perStatement) tx.footprint.readAt(fills ? 0 : begunAt);
    this.#observer.before(tx, opaque ? UNSEEN_CODE : { ...NO_CODE, capture: 'trigger' }, false);
    // Temporary tables, and those of this transaction, may have triggers that the catalog lacks.
    const triggers =
      opaque && (this.#replica.catalog.defersTriggers || tx.traces.ownSchema || tx.traces.localEffects);
    if (tx.traces.deferred !== 'none') {
      const values = triggers ? [deferredByName(this.#replica.catalog, tx.footprint)] : [];
      caller.queue(triggers ? FIRE_DEFERRED : CHECK_DEFERRED, values, undefined, relayNotice);
    }
    if (fills || (triggers && tx.traces.deferred !== 'none')) caller.queue(TRY_CURSORS);
    if (opaque || tx.traces.usedSequences || tx.traces.ownSchema)
      this.#observer.probe(tx, { ...NO_CODE, opaque });
    await this.#backend.sync();
    await this.#observer.review(tx);
    if (tx.traces.deferred !== 'none') this.#observer.checkRefreshes(tx, begunAt, null);
  }

  async collect(tx: Transaction): Promise<Collected> {
    const { catalog } = this.#replica;
    const { footprint } = tx;
    const { lastProbe } = tx.traces;
    const { changes } = footprint;
    const builder = new WritesetBuilder(
      catalog,
      tx.traces.ownSchema ? new Set(lastProbe?.altered) : NONE,
      changes,
    );
    builder.addRewritten(changes.list);
    if (tx.traces.armed) await this.#drain(tx, builder);
    const { upload } = changes;
    if (upload)
      await builder.settleSlices(changes, upload, () => writesetTooLarge(this.#replica.maxWriteset));
    const deriving = paced(builder.deriveKeys());
    if (deriving) await deriving;
    if (builder.ranDdl) for (const name of alteredNames(tx, catalog)) builder.altered.add(name);
    if (builder.keys.toHash.size > 0) await builder.hashKeys((sql) => this.#hash(sql));
    const netting = paced(builder.steps());
    const steps = Array.isArray(netting) ? netting : await netting;
    const marks = builder.keys.marks.list();
    const writes = steps.length > 0 || marks.length > 0;
    const { name, sequences, membership } = this.#replica;
    const draws = sequenceSteps(
      tx.traces.ownSchema ? NO_DRAWS : footprint.drawn,
      lastProbe,
      builder.setvals,
      name,
    );
    steps.push(...draws);
    const owned = draws.flatMap((step) => (sequences.hasOwner(step.name) ? drawsOf(name, step.name) : []));
    const altered = [...builder.altered];
    const writeset = { steps, marks, altered };
    const computed =
      builder.computed.size === 0 ? [] : [...builder.computed].flatMap((oid) => lastProbe?.names[oid] ?? []);
    const { replaced } = builder;
    // Drawing from a sequence is no write, so only losing the sequence itself can fail such a transaction.
    if (!writes && membership.mode === 'sgsi') {
      return {
        request: { readset: NO_READS, guards: [], checks: [], depends: owned, writeset },
        computed,
        replaced,
      };
    }

    const { reads, joins, guards: locked } = footprint.reads();
    let guards = builder.largeObjects ? [...locked, ...builder.largeObjects.guards()] : locked;
    if (upload) guards = [...guards, ...Array.from(upload.unchecked, wholeTable)];
    const checks = builder.keys.checks.list();
    if (upload) checks.push(...upload.checks);
    const depends = owned;
    for (const name of footprint.depends)
      if (!(tx.readCommitted && footprint.onlyLookedAt(name, catalog))) depends.push(name);
    for (const name of builder.depends) depends.push(name);
    if (altered.length === 0) {
      const readset = tx.serializable ? { reads, joins } : NO_READS;
      return { request: { readset, guards, checks, depends, writeset }, computed, replaced };
    }
    // DDL has judged rows, as when it adds a constraint, and every replica must find the same ones. It locks their
    // tables, which are therefore among the altered. What it read of others travels as values.
    const unlocked = tx.readCommitted ? [] : [...reads, ...joins.flatMap((join) => join.reads)];
    const examined = [
      ...unlocked.map((read) => ({ ...read, since: read.since ?? 0 })),
      ...altered.filter(isRelation).map(wholeTable),
    ];
    const request = { readset: NO_READS, guards: [...guards, ...examined], checks, depends };
    return { request: { ...request, writeset: sparingWriters(writeset) }, computed, replaced };
  }

  withNewKeys(request: CertificationRequest): Promise<CertificationRequest> {
    const backend = { hash: (sql: string) => this.#hash(sql), sync: () => this.#backend.sync() };
    return withNewKeys(request, this.#replica, backend);
  }

  async #drain({ footprint }: Transaction, builder: WritesetBuilder): Promise<void> {
    let refusal: unknown = null;
    this.#backend.caller.queue(DRAIN, [], ([oid, table, before, after]) => {
      const bundled = before?.[0] === BUNDLE_MARK ? Number(before.toString('latin1', 1)) : 0;
      const bytes = (after?.length ?? 0) + (bundled > 0 ? 1 - bundled : (before?.length ?? 0));
      if (refusal || !footprint.changes.spend(bytes)) return;
      try {
        const name = String(table);
        if (!oid) builder.addStep(JSON.parse(String(after)));
        else if (bundled === 0) builder.addCaptured(oid.readUInt32BE(), name, textOf(before), textOf(after));
        else
          for (const image of String(after).split('\x01'))
            builder.addCaptured(oid.readUInt32BE(), name, null, image);
      } catch (error) {
        refusal = error;
      }
    });
    await this.#backend.sync();
    if (refusal) throw refusal;
    if (footprint.changes.overLimit) throw writesetTooLarge(this.#replica.maxWriteset);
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
function alteredNames({ traces: { lastProbe } }: Transaction, catalog: Catalog): TableName[] {
  invariant(lastProbe, 'DDL is followed by a probe');
  const names = lastProbe.altered.flatMap((oid) => [catalog.byOid(oid)?.name, lastProbe.names[oid]]);
  return names.filter((name) => name !== undefined);
}
