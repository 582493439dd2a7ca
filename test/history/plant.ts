import { readFileSync } from 'node:fs';

export interface Patch {
  /** Below dist/. */
  readonly file: string;
  readonly find: string;
  readonly replace: string;
}

/** The variables under which a process loads the built product with pieces of its text replaced. */
export function plant(...patches: readonly Patch[]): Record<string, string> {
  const located = patches.map(({ file, find, replace }) => {
    const url = new URL(`../../dist/${file}`, import.meta.url);
    const places = readFileSync(url, 'utf8').split(find).length - 1;
    if (places !== 1) throw new Error(`the patch needs one "${find}" in ${file}, which has ${places}`);
    return { url, find, replace };
  });
  return {
    NODE_OPTIONS: `--import=${new URL('./plant-hooks.mjs', import.meta.url)}`,
    PLANTED_PATCHES: JSON.stringify(located),
  };
}
