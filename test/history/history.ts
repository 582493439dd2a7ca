/** Every appended value is unique, so a list that was read names its writers in order. */
export type Operation =
  | { readonly kind: 'append'; readonly key: number; readonly value: number }
  | { readonly kind: 'read'; readonly key: number; readonly values: readonly number[] };

/** What the client was told. `unknown` is 08007, or a connection that broke during COMMIT. */
export type Fate = 'committed' | 'aborted' | 'unknown';

export interface Transaction {
  readonly fate: Fate;
  /** Readings of one clock that all clients share. */
  readonly began: number;
  readonly ended: number;
  readonly operations: readonly Operation[];
}

export interface History {
  readonly transactions: readonly Transaction[];
  /** Every list, read once all transactions were over. */
  readonly final: ReadonlyMap<number, readonly number[]>;
}

export interface Anomaly {
  readonly kind:
    | 'lost'
    | 'doubled'
    | 'aborted'
    | 'unwritten'
    | 'diverged'
    | 'own-write'
    | 'cycle'
    | 'books'
    | 'not serial';
  readonly detail: string;
}
