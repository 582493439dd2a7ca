/** A set of `Effect` bits: what running something may do besides computing a value. */
export type Effects = number;

export const Effect = {
  none: 0,
  /** It may read or write any table. */
  opaque: 1 << 0,
  /** It runs a function that a user can replace. */
  code: 1 << 1,
  /** It draws from a sequence. */
  draws: 1 << 2,
  /** It uses or changes state of the session or the server. */
  session: 1 << 3,
  /** It notifies, takes an advisory lock, sets a setting or a sequence: the agent must follow it. */
  tracked: 1 << 4,
  aggregate: 1 << 5,
  /** Its result may be one server's own, as object ids, transaction ids and statistics are. */
  local: 1 << 6,
  /** It calls a built-in function that may give another result each time. */
  volatile: 1 << 7,
} as const;

/** The effects of code that the statement's text does not show, where we cannot follow tracked calls. */
export function hidden(effects: Effects): Effects {
  return (effects & ~Effect.aggregate) | (effects & Effect.tracked ? Effect.opaque : 0);
}

export function union<T>(items: Iterable<T>, effectsOf: (item: T) => Effects): Effects {
  let effects: Effects = Effect.none;
  for (const item of items) effects |= effectsOf(item);
  return effects;
}
