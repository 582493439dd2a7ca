import { Bank } from '../history/bank.js';
import type { Anomaly } from '../history/history.js';
import { ListAppend } from '../history/list-append.js';
import { Load } from '../history/workload.js';
import type { Connection } from '../support/connection.js';

/** Replay is on unless it says otherwise. Lanes are also learned from the conflicts. */
const CLIENTS: readonly Readonly<Record<string, string>>[] = [
  {},
  {},
  { retry: 'off' },
  { lane: 'lists' },
  {},
  {},
];

/** Both workloads at once, from clients with a mix of settings. */
export class Traffic {
  readonly load: Load;
  readonly #workloads: readonly [ListAppend, Bank];

  private constructor(workloads: readonly [ListAppend, Bank], connect: Connect) {
    const [lists, bank] = workloads;
    this.#workloads = workloads;
    this.load = new Load([lists, lists, lists, lists, bank, bank], (at) => connect(CLIENTS[at] ?? {}, at));
  }

  static async start(connect: Connect, options: { realTime?: boolean } = {}): Promise<Traffic> {
    const workloads = [new ListAppend(options), new Bank()] as const;
    const db = await connect({}, 0);
    for (const workload of workloads) await workload.setUp(db);
    await db.end();
    return new Traffic(workloads, connect);
  }

  /** Checks everything that the clients were told against what `db` now reads. */
  async anomalies(db: Connection): Promise<Anomaly[]> {
    await this.load.stop();
    const [lists, bank] = this.#workloads;
    return [...(await lists.check(db)), ...(await bank.check(db))];
  }
}

/** `settings` are `onecopy.*` settings without the prefix. */
type Connect = (settings: Readonly<Record<string, string>>, client: number) => Promise<Connection>;
