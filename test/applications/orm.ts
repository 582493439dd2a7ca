/** How many connections each library has, and how many clients keep them busy. */
export const CONNECTIONS = 8;
/** How often each client repeats its work. */
export const ROUNDS = 4;

export interface Lookup {
  readonly name: string;
  readonly id: number;
  readonly created: boolean;
}

/**
 * An application that never retries. Its tables are `LIBRARY_counter`, `_tag`, `_parent` and `_child`.
 * Each workload runs `ROUNDS` times in each of `CONNECTIONS` clients at once.
 */
export interface Orm {
  /** Makes the tables, the counters `added` and `locked`, and the parent `shared`. */
  migrate(): Promise<void>;
  /** One transaction adds 1 to `added` in SQL. Another locks `locked`, and saves and returns its value plus 1. */
  count(): Promise<number[]>;
  /** Every client asks for the tag `tag ROUND`. */
  getOrCreate(): Promise<Lookup[]>;
  /**
   * One transaction makes the parent `CLIENT.ROUND` with two children, gives `shared` a child and raises its `size`.
   * In odd rounds the client then deletes the new parent, and with it its children.
   */
  addFamilies(): Promise<void>;
  close(): Promise<void>;
}

export const range = (length: number): number[] => Array.from({ length }, (_, at) => at);

/** Lets every client finish before it reports a failure, so that none runs on into the next test. */
export async function inEveryClient<T>(work: (client: number, round: number) => Promise<T>): Promise<T[]> {
  const results: T[] = [];
  const clients = range(CONNECTIONS).map(async (client) => {
    for (const round of range(ROUNDS)) results.push(await work(client, round));
  });
  await Promise.allSettled(clients);
  await Promise.all(clients);
  return results;
}
