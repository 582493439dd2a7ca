import { isDeepStrictEqual } from 'node:util';
import type { SessionState } from '../../shared/links/agent-link.js';
import type { ClientBackend } from '../backend/client-backend.js';
import type { AdvisoryLocks } from '../cluster/advisory-locks.js';
import type { Uses } from '../services.js';
import type { Admission } from './admission.js';
import type { BackendState } from './backend-state.js';
import type { Outbox } from './outbox.js';
import { restoreState } from './restore-state.js';
import type { Statements } from './statements.js';

export interface StateReporterOptions {
  readonly replica: Uses<'notifications'>;
  readonly backend: ClientBackend;
  readonly outbox: Pick<Outbox, 'event' | 'seen'>;
  readonly state: BackendState;
  readonly statements: Pick<Statements, 'namesUserTypes'>;
  readonly admission: Pick<Admission, 'reach'>;
  place(): SessionState['place'];
  readonly advisory: Pick<AdvisoryLocks, 'holding'>;
}

/** Tells the balancer what a connection would need on another backend, and takes such a state on. */
export class StateReporter {
  readonly #options: StateReporterOptions;
  #reported: SessionState | null = null;

  constructor(options: StateReporterOptions) {
    this.#options = options;
  }

  /** What the balancer was last told. */
  get reported(): SessionState | null {
    return this.#reported;
  }

  get mobility(): SessionState['mobility'] {
    const { state, advisory, statements } = this.#options;
    if (state.immovable || advisory.holding) return 'bound';
    return state.drewValues || statements.namesUserTypes ? 'reluctant' : 'free';
  }

  /** Whether `settle` has anything to do. */
  get unsettled(): boolean {
    const { state, place } = this.#options;
    const reported = this.#reported;
    return state.dirty || state.stale || reported?.mobility !== this.mobility || reported.place !== place();
  }

  /** At the end of a request, outside any transaction. */
  async settle(): Promise<void> {
    const { replica, backend, state } = this.#options;
    const { channels } = await this.#report();
    if (!state.session.hasPass) {
      await backend.enter();
      await state.read();
    }
    state.settled();
    await replica.notifications.listenFor(backend, channels);
  }

  /** If the replica dies now, no other could take over what the committing transaction has set. */
  bind(): void {
    if (!this.#reported) return;
    this.#reported = { ...this.#reported, mobility: 'bound' };
    this.#options.outbox.event({ kind: 'state', state: this.#reported });
  }

  /** Takes on a state that this or another backend once had. */
  async restore(wanted: SessionState): Promise<void> {
    const { backend, admission, outbox, state } = this.#options;
    const present = this.unsettled || !this.#reported ? await this.#report() : this.#reported;
    if (!isDeepStrictEqual({ ...wanted, mobility: present.mobility, place: present.place }, present)) {
      // Roles and tables that it names may be new.
      await admission.reach(outbox.seen);
      await restoreState(backend, present, wanted);
      state.touched(wanted.variables.map(([name]) => name));
    }
    if (this.unsettled) await this.settle();
    // The balancer has heard nothing of this, and goes by what it asked for.
    if (this.#reported) this.#reported = { ...this.#reported, mobility: wanted.mobility };
  }

  /** Reads the state as it stands, and tells the balancer if it has changed. */
  async #report(): Promise<SessionState> {
    const { state, place, outbox } = this.#options;
    if (state.incomplete) await state.read();
    const { version: _, ...settings } = state.settings;
    const present: SessionState = {
      settings,
      mobility: this.mobility,
      place: place(),
      variables: state.lastingVariables,
      prepares: state.session.prepares.map(({ name, sql }) => [name, sql]),
      channels: state.session.channels,
    };
    if (!isDeepStrictEqual(present, this.#reported)) outbox.event({ kind: 'state', state: present });
    this.#reported = present;
    return present;
  }
}
