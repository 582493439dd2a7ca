/** The `onecopy.*` settings of one connection, but for `onecopy.version`, which is the version seen. */
export interface Settings {
  /** Null for `any`. */
  readonly replica: string | null;
  readonly consistency: 'strong' | 'session' | 'eventual';
  readonly retry: boolean;
  readonly lanes: readonly string[];
  readonly commit: 'durable' | 'applied';
}

export const DEFAULT_SETTINGS: Settings = {
  replica: null,
  consistency: 'strong',
  retry: true,
  lanes: [],
  commit: 'durable',
};
