import { register } from 'node:module';
import { isMainThread } from 'node:worker_threads';

// Imported with --import, this file registers itself; Node then loads it again, on the hooks' thread.
if (isMainThread) register(import.meta.url);

/** @type {{ url: string, find: string, replace: string }[]} */
const patches = JSON.parse(process.env.PLANTED_PATCHES ?? '');

/** @type {import('node:module').LoadHook} */
export async function load(url, context, nextLoad) {
  const loaded = await nextLoad(url, context);
  for (const { find, replace } of patches.filter((patch) => patch.url === url)) {
    loaded.source = String(loaded.source).replace(find, () => replace);
  }
  return loaded;
}
