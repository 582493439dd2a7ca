import { setTimeout as sleep } from 'node:timers/promises';
import type pg from 'pg';
import { SqlError } from '../../shared/errors.js';
import type { ClusterView, Membership } from '../../shared/links/certifier-link.js';
import type { OwnerStep, Refresh, TableName, Version } from '../../shared/writeset.js';
import type { Catalog } from '../catalog/catalog.js';
import type { Handover } from './handover.js';
import { type Drawable, LikelyDraws } from './likely-draws.js';
import { type Owned, readOwned } from './owned.js';

/** An owner lets a running statement finish, as a bulk load, and a request waits this long for that. */
const MAX_WAIT_MS = 120_000;
const ASK_AGAIN_MS = 50;
/** A sequence that is wanted by turns is handed over this often within the time, and then shared. */
const HANDOVERS = 2;
const HANDOVERS_WITHIN_MS = 10_000;
/** An owner in one of these states will answer. From any other, the sequence is taken. */
const ANSWERS = ['serving', 'draining', 'drained'];

export interface OwnersOptions {
  readonly replica: string;
  readonly handover: Handover;
  readonly membership: Pick<Membership, 'broadcast' | 'latest'>;
  view(): ClusterView;
  applied(): Version;
  reached(version: Version, waitMs: number): Promise<boolean>;
  /** Whether an open transaction here expects to draw from it. */
  inUse(name: TableName): boolean;
}

/** Knows which replica owns each sequence that is not shared, and gets this one the use of those that it needs. */
export class SequenceOwners {
  readonly #options: OwnersOptions;
  /** Replaced and never changed, so that a statement can keep the one under which it began. */
  #owned: ReadonlyMap<TableName, Owned> = new Map();
  #likely: LikelyDraws | null = null;
  readonly #movedAtMs = new Map<TableName, number[]>();
  readonly #giving = new Map<TableName, Promise<void>>();
  readonly #wanting = new Map<TableName, Promise<void>>();
  #closed = false;

  constructor(options: OwnersOptions) {
    this.#options = options;
  }

  /** Null while no sequence has an owner. */
  get likely(): LikelyDraws | null {
    return this.#owned.size === 0 ? null : this.#likely;
  }

  /** Those that this replica cannot draw from now. */
  get barred(): Drawable[] {
    return [...this.#owned.values()].filter(({ name }) => !this.usable(name));
  }

  /** A test, for later, of whether another replica had a sequence at this moment. */
  ownedElsewhere(): (name: TableName) => boolean {
    const owned = this.#owned;
    const { replica } = this.#options;
    return (name) => (owned.get(name)?.owner ?? replica) !== replica;
  }

  usable(name: TableName): boolean {
    const state = this.#owned.get(name);
    return !state || (state.owner === this.#options.replica && !state.yielded && !this.#giving.has(name));
  }

  hasOwner(name: TableName): boolean {
    return this.#owned.has(name);
  }

  /** To be called in the snapshot that the catalog comes from. `changed` is as in `Reloaded`. */
  async load(client: pg.ClientBase, catalog: Catalog, changed: readonly number[] | null): Promise<void> {
    const owned = await readOwned(client, () => this.#owned, changed);
    const before = this.#owned;
    this.#owned = owned;
    this.#likely = new LikelyDraws(catalog, owned);
    // One that was dropped and made again has not changed hands yet.
    for (const name of this.#movedAtMs.keys())
      if (!this.#owned.has(name) || this.#owned.get(name)?.oid !== before.get(name)?.oid)
        this.#movedAtMs.delete(name);
  }

  /** For an entry after which the catalog is not read again. */
  applied({ writeset }: Refresh): void {
    for (const step of writeset.steps) if (step.kind === 'owner' && step.from) this.#moved(step);
  }

  /** Resolves once this replica could draw from each of them. */
  async want(names: readonly TableName[]): Promise<void> {
    const fresh = [...new Set(names)].filter((name) => !this.usable(name) && !this.#wanting.has(name));
    if (fresh.length > 0) {
      const asking = this.#ask(fresh).finally(() => {
        for (const name of fresh) this.#wanting.delete(name);
      });
      for (const name of fresh) this.#wanting.set(name, asking);
    }
    await Promise.all(names.map((name) => this.#wanting.get(name)));
  }

  /** Another replica wants these. */
  async asked(taker: string, names: readonly TableName[]): Promise<void> {
    await this.#catchUp();
    for (const name of names) await this.#give(name, taker);
  }

  close(): void {
    this.#closed = true;
  }

  #moved({ name, owner }: OwnerStep): void {
    const owned = new Map(this.#owned);
    const state = owned.get(name);
    if (state && owner !== null) owned.set(name, { ...state, owner, yielded: false });
    else owned.delete(name);
    this.#owned = owned;
    const times = [...(this.#movedAtMs.get(name) ?? []), performance.now()];
    if (owner === null) this.#movedAtMs.delete(name);
    else this.#movedAtMs.set(name, times.slice(-HANDOVERS));
  }

  async #ask(wanted: readonly TableName[]): Promise<void> {
    const { replica, membership, handover, view, applied } = this.#options;
    const deadlineMs = performance.now() + MAX_WAIT_MS;
    for (let names = wanted; ; await sleep(ASK_AGAIN_MS)) {
      const states = names.flatMap((name) => this.#owned.get(name) ?? []);
      const answers = ({ owner }: Owned): boolean =>
        ANSWERS.includes(view().replicas.find(({ name }) => name === owner)?.state ?? '');
      const asked = states
        .filter((state) => state.owner !== replica && answers(state))
        .map(({ name }) => name);
      if (asked.length > 0) await membership.broadcast({ kind: 'sequences', replica, names: asked });
      for (const { name, owner, oid } of states.filter((state) => !asked.includes(state.name))) {
        if (owner === replica) await (this.usable(name) ? undefined : this.#give(name, replica));
        else if (this.#owned.get(name)?.owner === owner) await handover.take(oid, owner, applied());
      }
      await this.#catchUp();
      names = names.filter((name) => !this.usable(name));
      if (names.length === 0) return;
      if (this.#closed || performance.now() > deadlineMs) {
        throw new SqlError('57P03', `cannot get the use of sequence ${names[0]}`, {
          detail: 'A long statement on the replica that has it is drawing from it.',
        });
      }
    }
  }

  /** If it fails, the sequence stays yielded, and whoever wants it next starts this again. */
  #give(name: TableName, taker: string): Promise<void> | undefined {
    const { replica, handover, inUse, applied } = this.#options;
    const state = this.#owned.get(name);
    if (state?.owner !== replica || this.#giving.has(name)) return this.#giving.get(name);
    const moves = this.#movedAtMs.get(name) ?? [];
    const restless = moves.length === HANDOVERS && performance.now() - (moves[0] ?? 0) < HANDOVERS_WITHIN_MS;
    this.#owned = new Map(this.#owned).set(name, { ...state, yielded: true });
    const giving = handover
      .give(state.oid, restless || inUse(name) ? null : taker, taker, applied())
      .then(() => this.#catchUp())
      .catch(() => {})
      .finally(() => this.#giving.delete(name));
    this.#giving.set(name, giving);
    return giving;
  }

  async #catchUp(): Promise<void> {
    await this.#options.reached(await this.#options.membership.latest(), MAX_WAIT_MS);
  }
}
