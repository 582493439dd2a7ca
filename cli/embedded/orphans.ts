import { execFileSync } from 'node:child_process';
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { readFile, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { OperatorError } from '../../shared/errors.js';
import { folderTag } from './runtime.js';

/** A fast shutdown, an immediate one, and then force. Each gets this long. */
const SIGNALS = ['SIGINT', 'SIGQUIT', 'SIGKILL'] as const;
const SIGNAL_WAIT_MS = 5000;
const POLL_MS = 25;

/**
 * Ends what an earlier run left on this data directory: a server whose parent was killed, or backends
 * whose server was. They are known by the directory's tag in their titles, since a stored process id
 * may by now be somebody else's, or belong to the directory that this one was copied from.
 */
export async function endOrphans(directory: string): Promise<void> {
  const tag = folderTag(directory);
  const isServer = (title: string) => title.includes(`cluster_name=${tag} `);
  const find = () =>
    [...titles()].filter(([, title]) => isServer(title) || title.startsWith(`postgres: ${tag}:`));
  let orphans = find();
  for (const signal of SIGNALS) {
    if (orphans.length === 0) break;
    const servers = orphans.filter(([, title]) => isServer(title));
    // Backends take SIGINT as a mere cancel, and only their server can shut them down in order.
    const orderly = signal === 'SIGINT' && servers.length > 0;
    for (const [pid] of orderly ? servers : orphans)
      signalIfAlive(pid, signal === 'SIGINT' && !orderly ? 'SIGQUIT' : signal);
    for (const deadline = Date.now() + SIGNAL_WAIT_MS; orphans.length > 0 && Date.now() < deadline; ) {
      await sleep(POLL_MS);
      orphans = find();
    }
  }
  if (orphans.length > 0) throw new OperatorError(`process ${orphans[0]?.[0]} still uses ${directory}`);
  await removeStalePidFile(directory);
}

/** PostgreSQL would take any live process with the recorded id, even a zombie, for a running server. */
async function removeStalePidFile(directory: string): Promise<void> {
  const path = join(directory, 'postmaster.pid');
  if (!existsSync(path)) return;
  const title = titles().get(Number.parseInt(await readFile(path, 'utf8'), 10)) ?? '';
  const startedByHand = /^\S*postgres( |$)/.test(title) && !title.includes('cluster_name=onecopy-');
  if (!startedByHand) await rm(path);
}

function signalIfAlive(pid: number, signal: NodeJS.Signals): void {
  try {
    process.kill(pid, signal);
  } catch {
    // It has just ended, or the wait for it will report it.
  }
}

/** The command line of every process, by id. A zombie's is empty. */
function titles(): Map<number, string> {
  if (!existsSync('/proc/self/cmdline')) {
    const lines = execFileSync('ps', ['-axww', '-o', 'pid=,command='], { encoding: 'utf8' })
      .trim()
      .split('\n');
    return new Map(lines.map((line) => [Number.parseInt(line, 10), line.replace(/^\s*\d+\s+/, '')]));
  }
  const found = new Map<number, string>();
  for (const pid of readdirSync('/proc').map(Number).filter(Number.isInteger)) {
    try {
      found.set(pid, readFileSync(`/proc/${pid}/cmdline`, 'utf8').replaceAll('\0', ' '));
    } catch {
      // It ended after the listing.
    }
  }
  return found;
}
