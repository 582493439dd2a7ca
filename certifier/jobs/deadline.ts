/**
 * Rejects when `work` has not settled in time, since a frozen queue neither answers nor hangs up,
 * or with the signal's reason as soon as it aborts.
 */
export function withDeadline<T>(work: Promise<T>, timeoutMs: number, signal?: AbortSignal): Promise<T> {
  let release = () => {};
  const outcome = new Promise<T>((resolve, reject) => {
    const timer = setTimeout(() => reject(new Error(`no answer within ${timeoutMs} ms`)), timeoutMs);
    const abort = () => reject(signal?.reason);
    release = () => {
      clearTimeout(timer);
      signal?.removeEventListener('abort', abort);
    };
    if (signal?.aborted) abort();
    signal?.addEventListener('abort', abort);
    work.then(resolve, reject);
  });
  return outcome.finally(release);
}
