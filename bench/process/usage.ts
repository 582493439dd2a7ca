import { readdirSync, readFileSync } from 'node:fs';

/** /proc counts in USER_HZ, which is 100 wherever Node runs on Linux. */
const TICK_MS = 10;
const MAX_SCANS = 10;
const MEMORY_SAMPLE_MS = 100;

export interface Part {
  readonly name: string;
  readonly pid: number;
  /** Leaves out its children, because they are parts of their own. */
  readonly alone?: boolean;
}

interface Stat {
  readonly parent: number;
  readonly ownMs: number;
  /** Of children that have ended. */
  readonly reapedMs: number;
}

type Processes = ReadonlyMap<number, Stat>;

/** CPU time so far by part, and as `client` that of the programs that we ran to their end. */
export function cpuMsOf(parts: readonly Part[]): Map<string, number> {
  const processes = steadyScan(parts);
  const times = parts.map(({ name, pid, alone }): [string, number] => {
    const stat = processes.get(pid);
    if (!stat) throw new Error(`the process of ${name} has ended`);
    if (alone) return [name, stat.ownMs];
    const family = familyOf(pid, processes).flatMap((member) => processes.get(member) ?? []);
    return [name, family.reduce((total, { ownMs, reapedMs }) => total + ownMs + reapedMs, 0)];
  });
  return new Map([...times, ['client', processes.get(process.pid)?.reapedMs ?? 0]]);
}

/** A process and its living descendants. */
export function familyOf(pid: number, processes: Processes = scan()): number[] {
  const children = [...processes].filter(([, { parent }]) => parent === pid);
  return [pid, ...children.flatMap(([child]) => familyOf(child, processes))];
}

export function residentMb(pid: number): number {
  const kilobytes = /^VmRSS:\s+(\d+)/m.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))?.[1];
  if (!kilobytes) throw new Error(`process ${pid} has ended`);
  return Number(kilobytes) / 1024;
}

/** The resident memory of a process, sampled evenly while `work` runs. */
export async function watchMemory(pid: number, work: () => Promise<unknown>): Promise<number[]> {
  const samples = [residentMb(pid)];
  const timer = setInterval(() => {
    try {
      samples.push(residentMb(pid));
    } catch {
      // The work fails too, and says why.
    }
  }, MEMORY_SAMPLE_MS);
  await work().finally(() => clearInterval(timer));
  return [...samples, residentMb(pid)];
}

/** A child that ends during a scan is counted twice or not at all, so two scans must agree on who lives. */
function steadyScan(parts: readonly Part[]): Processes {
  const members = (processes: Processes) => parts.flatMap(({ pid }) => familyOf(pid, processes)).join();
  let processes = scan();
  for (let scans = 1; scans < MAX_SCANS; scans++) {
    const next = scan();
    if (members(next) === members(processes)) break;
    processes = next;
  }
  return processes;
}

function scan(): Processes {
  const processes = new Map<number, Stat>();
  for (const pid of readdirSync('/proc').map(Number).filter(Number.isInteger)) {
    try {
      processes.set(pid, parseStat(readFileSync(`/proc/${pid}/stat`, 'utf8')));
    } catch {
      // It ended after the listing.
    }
  }
  return processes;
}

/** Fields are numbered as in proc(5). The second is a name, which may hold spaces and brackets. */
function parseStat(line: string): Stat {
  const fields = line.slice(line.lastIndexOf(')') + 2).split(' ');
  const field = (number: number) => Number(fields[number - 3]);
  return {
    parent: field(4),
    ownMs: (field(14) + field(15)) * TICK_MS,
    reapedMs: (field(16) + field(17)) * TICK_MS,
  };
}
