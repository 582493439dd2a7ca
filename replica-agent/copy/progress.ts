export interface CopyProgress {
  /** From 0 to 1. It goes back when an attempt starts over. */
  readonly fraction: number;
  readonly message: string;
}

export interface CopyControl {
  /** Asks the certifier to keep its log for this long. */
  holdLog(ms: number): void | Promise<void>;
  report(progress: CopyProgress): void;
  readonly signal?: AbortSignal;
}

/** How long a finished copy has for its agent to join, and a copier that died can hold the log. */
export const HOLD_MS = 15 * 60_000;
/** A new leader knows nothing of the hold, so it is renewed far more often than it runs out. */
const RENEW_MS = 2000;

/** Runs `copy` while the log keeps every version that the copy will need to catch up. */
export async function holdingLog<Result>(control: CopyControl, copy: () => Promise<Result>): Promise<Result> {
  const hold = async (): Promise<void> => control.holdLog(HOLD_MS);
  // A missed renewal costs nothing unless the log is cut meanwhile, and then the agent says so.
  const renew = (): Promise<void> => hold().catch(() => {});
  await hold();
  const timer = setInterval(renew, RENEW_MS);
  try {
    return await copy();
  } finally {
    clearInterval(timer);
  }
}
