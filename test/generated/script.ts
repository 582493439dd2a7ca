import { mkdtempSync, readFileSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

export interface Step {
  /** Each replica has one session, which keeps its settings from one step to the next. */
  readonly replica: string;
  /** Without line breaks. */
  readonly text: string;
  /** Sent by the extended protocol. */
  readonly extended: boolean;
}

export function formatStep({ replica, text, extended }: Step): string {
  return `/* ${replica}${extended ? ' extended' : ''} */ ${text};`;
}

/** One step a line, so that a script can be cut down in an editor. Returns the file's path. */
export function writeScript(steps: readonly Step[]): string {
  const file = join(mkdtempSync(join(tmpdir(), 'onecopy-script-')), 'script.sql');
  writeFileSync(file, steps.map((step) => `${formatStep(step)}\n`).join(''));
  return file;
}

export function readScript(file: string): Step[] {
  const lines = readFileSync(file, 'utf8').matchAll(/^\/\* (\w+)( extended)? \*\/ (.*);$/gm);
  return [...lines].map(([, replica = '', extended, text = '']) => ({ replica, text, extended: !!extended }));
}
