/** A row of `pg_stat_activity` as JSON, with `blockers` for what `pg_blocking_pids` would say. */
export type ActivityRow = { readonly pid: number } & Readonly<Record<string, unknown>>;

/** What one agent asks of the others about their clients. It has checked that its own client may. */
export type ClientsRequest =
  | { readonly kind: 'list' }
  | { readonly kind: 'find' | 'cancel'; readonly pid: number }
  | { readonly kind: 'terminate'; readonly pid: number; readonly waitMs: number };

export interface ClientsReply {
  /** A connection that has moved has sessions on several replicas, and uses the one that has been quiet for the shortest time. */
  readonly found: readonly { readonly row: ActivityRow; readonly quietMs: number }[];
  /** A backend that was terminated is still there. */
  readonly lingers?: boolean;
}

/** A broadcast has no reply, so the answers to one are broadcasts too. */
export type ClientsMessage =
  | { readonly kind: 'ask-clients'; readonly id: string; readonly request: ClientsRequest }
  | {
      readonly kind: 'tell-clients';
      readonly id: string;
      readonly replica: string;
      readonly reply: ClientsReply;
    };

export const MAX_BUSY_CLIENTS = 100;

/** A client that runs a statement or has a transaction open. */
export interface BusyClient {
  readonly pid: number;
  readonly replica: string;
  readonly database: string;
  readonly user: string;
  readonly application: string;
  /** As in `pg_stat_activity`. */
  readonly state: string;
  readonly query: string;
  /** Since its statement began, or since it last went idle. */
  readonly stateMs: number;
  readonly transactionMs: number;
  /** The kind of lock that it waits for, and the clients that it waits behind, where those are known. */
  readonly awaits: string | null;
  readonly blockers: readonly number[];
}

/** `count` includes those that were left out. */
export interface BusyClients {
  readonly clients: readonly BusyClient[];
  readonly count: number;
}

export function oldestFirst(clients: readonly BusyClient[]): BusyClient[] {
  return clients.toSorted((a, b) => b.transactionMs - a.transactionMs);
}
