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
