import { register } from 'node:module';
import { isMainThread } from 'node:worker_threads';

// Imported with --import, this file registers itself; Node then loads it again, on the hooks' thread.
if (isMainThread) register(import.meta.url);

const { url: planted, find, replace } = JSON.parse(process.env.PLANTED_BUG);

export async function load(url, context, nextLoad) {
  const loaded = await nextLoad(url, context);
  if (url !== planted) return loaded;
  return { ...loaded, source: String(loaded.source).replace(find, () => replace) };
}
