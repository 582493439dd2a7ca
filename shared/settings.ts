/** Whether weaker levels are raised to SERIALIZABLE, or given as requested. */
export type IsolationPolicy = 'serializable' | 'requested';

/** The `onecopy.*` settings of one connection, but for `onecopy.version`, which is the version seen. */
export interface Settings {
  /** Null for `any`. */
  readonly replica: string | null;
  readonly consistency: 'strong' | 'session' | 'eventual';
  /** Null leaves it to the balancer's default. */
  readonly isolation: IsolationPolicy | null;
  readonly retry: boolean;
  readonly lanes: readonly string[];
  readonly commit: 'durable' | 'applied';
}

export const DEFAULT_SETTINGS: Settings = {
  replica: null,
  consistency: 'strong',
  isolation: null,
  retry: true,
  lanes: [],
  commit: 'durable',
};
