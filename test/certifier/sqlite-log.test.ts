import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync, statSync, writeFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import Database from 'better-sqlite3';
import { describe, expect, it, onTestFinished } from 'vitest';
import type { ClusterState } from '../../certifier/log/cluster-state.js';
import { seal, unseal } from '../../certifier/log/sealed.js';
import { openSqliteLog } from '../../certifier/log/sqlite-log.js';
import type { LogStore } from '../../certifier/log/store.js';
import { until } from '../support/until.js';
import { certifierOn, commitMany, faultyDisk, logPath, readLog, wrapped } from './harness.js';
import { inserting, request } from './requests.js';
import { DAMAGE_SQL, lostCommits, storeContract } from './store-contract.js';

const COMMITTER = fileURLToPath(new URL('./committer.mjs', import.meta.url));

function tamper(path: string, sql: string): void {
  const db = new Database(path);
  db.exec(sql.replaceAll('LAST', 'position >> 16'));
  db.close();
}

/** Runs committer.mjs, with files limited to so many of the shell's blocks. */
function startCommitter(path: string, fileBlocks = 'unlimited') {
  const script = `ulimit -f ${fileBlocks} && exec "$@"`;
  const child = spawn('sh', ['-c', script, 'sh', process.execPath, COMMITTER, path]);
  onTestFinished(() => void child.kill('SIGKILL'));
  const printed = { stdout: '', stderr: '' };
  for (const name of ['stdout', 'stderr'] as const) {
    child[name].on('data', (data) => {
      printed[name] += data;
    });
  }
  const lines = () => [...printed.stdout.matchAll(/^(\d+) (.*)\n/gm)];
  const acknowledged = () => new Map(lines().map(([, version, id]) => [id ?? '', Number(version)]));
  return { child, printed, acknowledged, closed: once(child, 'close') };
}

describe('the SQLite log', () => {
  storeContract(async () => {
    const path = logPath();
    return { open: () => openSqliteLog(path), tamper: async (damage) => tamper(path, DAMAGE_SQL[damage]) };
  });

  it('is for its owner and one certifier alone', async () => {
    const path = logPath();
    const certifier = await certifierOn(path);
    await expect(openSqliteLog(path)).rejects.toThrow(/another certifier is using the log/);
    const other = startCommitter(path);
    await other.closed;
    expect(other.printed.stderr).toMatch(/another certifier is using the log/);
    await commitMany(certifier, 1);
    for (const file of [path, `${path}-wal`]) expect(statSync(file).mode & 0o777).toBe(0o600);
  });

  it('opens a log of format 1 unchanged, and stamps it 2', async () => {
    const path = logPath();
    const before = await certifierOn(path);
    await commitMany(before, 3);
    const entries = await readLog(before);
    await before.stop();
    const store = await openSqliteLog(path);
    const { state } = await store.head();
    const { condemned, tolerated, libraries, rulings, events, ...old } = unseal(
      state as Uint8Array,
      'state',
    ) as ClusterState;
    await store.append({ lastVersion: 3, chunks: [], memos: [], state: seal(old) });
    await store.close();
    tamper(path, 'PRAGMA user_version = 1');

    const after = await certifierOn(path);
    expect(await readLog(after)).toEqual(entries);
    expect(after.admin.events()).toEqual([]);
    await after.stop();
    // SQLite keeps `user_version` at this place in the file's header.
    expect(readFileSync(path).readInt32BE(60)).toBe(2);
  });

  it('refuses a newer format, a foreign file and overwritten pages', async () => {
    const path = logPath();
    const certifier = await certifierOn(path);
    await commitMany(certifier, 500);
    await certifier.stop();
    const sound = readFileSync(path);
    tamper(path, 'PRAGMA user_version = 3');
    await expect(openSqliteLog(path)).rejects.toThrow(/format 3.*upgrade onecopy/);
    tamper(path, 'PRAGMA user_version = 0');
    await expect(openSqliteLog(path)).rejects.toThrow(/not a log of onecopy/);
    for (let from = 0; from < sound.length; from += 8 * 4096) {
      writeFileSync(path, Buffer.from(sound).fill(0x55, from, from + 4096));
      await expect(certifierOn(path), `at byte ${from}`).rejects.toThrow(/the log is damaged/);
    }
  });

  it('loses no acknowledged commit to kill -9', async () => {
    const path = logPath();
    const acknowledged = new Map<string, number>();
    for (const commits of [1, 100, 1000]) {
      const committer = startCommitter(path);
      await until(() => committer.acknowledged().size >= commits);
      committer.child.kill('SIGKILL');
      await committer.closed;
      for (const [id, version] of committer.acknowledged()) acknowledged.set(id, version);
    }
    expect(await lostCommits(await certifierOn(path), acknowledged)).toEqual([]);
  });

  it('tells damage to the write-ahead file from a torn last write', async () => {
    const path = logPath();
    const certifier = await certifierOn(path);
    for (let count = 0; count < 10; count += 1) await commitMany(certifier, 1);
    const [file, wal] = [readFileSync(path), readFileSync(`${path}-wal`)];
    const crashedWithBadByte = (at: number) => {
      const copy = logPath();
      writeFileSync(copy, file);
      writeFileSync(`${copy}-wal`, Buffer.from(wal).fill(~wal.readUInt8(at), at, at + 1));
      return copy;
    };
    for (const at of [0, 17, 42, wal.length >> 1]) {
      await expect(openSqliteLog(crashedWithBadByte(at)), `at byte ${at}`).rejects.toThrow(
        /the log is damaged/,
      );
    }
    expect((await certifierOn(crashedWithBadByte(wal.length - 1))).admin.status().version).toBe(9);
  });

  it('stops when the disk is full, and has all that it acknowledged', async () => {
    const path = logPath();
    const committer = startCommitter(path, '1000');
    await committer.closed;
    expect(committer.printed.stderr).toMatch(/08007.*\ncannot use the log .*disk/);
    expect(committer.acknowledged().size).toBeGreaterThan(10);
    expect(await lostCommits(await certifierOn(path), committer.acknowledged())).toEqual([]);
  });
});

describe('a power cut during a sync', () => {
  async function commitsLost(plant: (store: LogStore) => LogStore): Promise<string[]> {
    const path = logPath();
    await (await certifierOn(path)).stop();
    const disk = faultyDisk(await openSqliteLog(path));
    const certifier = await certifierOn(plant(disk.store));
    const sync = disk.hold();
    const acknowledged = new Map<string, number>();
    const answered = certifier.admin.certify(request(0, inserting(1), { id: 'unsynced' }), false).then(
      (verdict) => verdict.kind === 'commit' && acknowledged.set('unsynced', verdict.version),
      () => {},
    );
    await until(() => certifier.admin.status().totals.commits === 1);
    sync.fail(new Error('power cut'));
    await answered;
    await certifier.stop();
    return lostCommits(await certifierOn(path), acknowledged);
  }

  it('loses nothing that was acknowledged', async () => {
    expect(await commitsLost((store) => store)).toEqual([]);
  });

  it('exposes a planted bug: answering before the sync', async () => {
    const hasty = (store: LogStore) =>
      wrapped(store, { append: async (batch) => void store.append(batch).catch(() => {}) });
    expect(await commitsLost(hasty)).toEqual(['unsynced']);
  });
});
