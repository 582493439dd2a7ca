import { execFile } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';

const path = (relative: string): string => fileURLToPath(new URL(relative, import.meta.url));

/** Runs `drizzle-kit push`, and returns what it printed. */
export async function drizzlePush(url: string): Promise<string> {
  const flags = { dialect: 'postgresql', schema: path('drizzle-schema.ts'), url };
  const args = Object.entries(flags).map(([name, value]) => `--${name}=${value}`);
  const program = path('../../node_modules/drizzle-kit/bin.cjs');
  const running = promisify(execFile)(process.execPath, [program, 'push', '--verbose', ...args]);
  // A question gets no answer.
  running.child.stdin?.end();
  const { stdout, stderr } = await running;
  return stdout + stderr;
}
