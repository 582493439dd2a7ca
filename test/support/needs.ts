import { existsSync } from 'node:fs';
import { delimiter, isAbsolute, join } from 'node:path';

/** The full path of a program on PATH, or the given absolute path if it exists. */
export function findProgram(program: string): string | undefined {
  const folders = (process.env.PATH ?? '').split(delimiter);
  return (isAbsolute(program) ? [program] : folders.map((folder) => join(folder, program))).find(existsSync);
}

/**
 * For `describe.runIf(needs('psql'))`. A missing system program skips the tests and says why,
 * but fails them under CI=true, where a skip would hide a missing install step.
 */
export function needs(...programs: readonly string[]): boolean {
  const missing = programs.filter((program) => !findProgram(program)).join(', ');
  if (!missing) return true;
  if (process.env.CI === 'true') throw new Error(`CI must install ${missing}`);
  console.warn(`Skipping the tests that need ${missing}, which is not installed.`);
  return false;
}
