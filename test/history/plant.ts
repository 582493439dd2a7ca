import { readFileSync } from 'node:fs';

export interface Bug {
  /** Below dist/. */
  readonly file: string;
  readonly find: string;
  readonly replace: string;
}

/** The variables under which a process loads the built product with one piece of its text replaced. */
export function plant({ file, find, replace }: Bug): Record<string, string> {
  const url = new URL(`../../dist/${file}`, import.meta.url);
  const places = readFileSync(url, 'utf8').split(find).length - 1;
  if (places !== 1) throw new Error(`the planted bug needs one "${find}" in ${file}, which has ${places}`);
  return {
    NODE_OPTIONS: `--import=${new URL('./plant-hooks.mjs', import.meta.url)}`,
    PLANTED_BUG: JSON.stringify({ url, find, replace }),
  };
}
