import { randomUUID } from 'node:crypto';
import { statSync, truncateSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test } from 'vitest';
import type { Frame } from '../../certifier/backup/frames.js';
import { encodeChunks } from '../../certifier/log/chunks.js';
import { entryOf } from '../../certifier/log/entry.js';
import { planRestore } from '../../cli/backup/plan.js';
import { readLog } from '../../cli/backup/reader.js';
import { ArchiveWriter } from '../../cli/backup/writer.js';
import { tempFolder } from '../support/folders.js';

/** Version n is committed at 100n ms. */
function log(after: number, last: number, rows = 0): Frame[] {
  const inserted = Array.from({ length: rows }, (_, row) => `(${row},${'x'.repeat(100)})`);
  const steps = [{ kind: 'rows', table: 't', columns: [], deleted: [], updated: [], inserted }] as const;
  const entries = Array.from({ length: last - after }, (_, at) =>
    entryOf(after + at + 1, randomUUID(), { steps, marks: [], altered: [] }, 100 * (after + at + 1)),
  );
  return [
    ...[...encodeChunks(entries)].map((chunk) => ({ kind: 'chunk', chunk }) as const),
    { kind: 'mark', version: last, id: undefined, atMs: 100 * last + 50, overruled: [] },
  ];
}

const begin = (after: number): Frame => ({ kind: 'begin', clusterId: 'c', database: 'app', after });
const base = (after: number, version: number): Frame => ({
  kind: 'base',
  span: { after, version, atMs: 100 * version + 10 },
  contents: { kind: 'files', major: 18, password: '' },
});

async function archive(frames: readonly (Frame | Frame[])[], keep?: number) {
  const folder = tempFolder();
  const writer = new ArchiveWriter(folder, keep);
  onTestFinished(() => writer.close());
  for (const frame of frames.flat()) await writer.take(frame);
  const at = (atMs: number) =>
    planRestore(folder, { atMs }).then(
      ({ base, version }) => `${base.version}..${version}`,
      (error: Error) => error.message,
    );
  return { folder, writer, at };
}

describe('a folder of backups', () => {
  test('gives the last version of a time from the nearest base copy, and nothing in a gap', async () => {
    const { at } = await archive([
      ...[begin(10), log(10, 10), base(10, 12), log(10, 20)],
      ...[begin(21), log(21, 21), base(21, 23), log(21, 30)],
      ...[begin(30), log(30, 35), base(35, 35), log(35, 35)],
    ]);
    expect(await Promise.all([1200, 1299, 1300, 2050, 2300, 3051, 3499, 3550].map(at))).toEqual([
      '12..12',
      '12..12',
      '12..13',
      '12..20',
      '23..23',
      '23..30',
      '23..34',
      '35..35',
    ]);
    for (const early of [0, 1199]) expect(await at(early)).toContain('before the start');
    for (const lost of [2051, 2101, 2299]) expect(await at(lost)).toContain('lacks versions 21 to 21');
    expect(await at(3551)).toContain('past the end');
  });

  test('names a moment before damage only if that can be restored', async () => {
    const { folder, writer } = await archive([
      begin(10),
      base(10, 12),
      log(10, 11),
      log(11, 13),
      log(13, 14),
    ]);
    const path = join(folder, writer.catalog.segments[0]?.file ?? '');
    truncateSync(path, statSync(path).size - 1);
    await expect(planRestore(folder)).rejects.toThrow(/is cut short.*--until 13 restores/);
    expect((await planRestore(folder, { version: 13 })).version).toBe(13);
    truncateSync(path, 5);
    await expect(planRestore(folder)).rejects.toThrow('is of no use without it');
  });

  test('lists no base copy before the log has reached it', async () => {
    const { folder, writer } = await archive([begin(10), log(10, 10), base(10, 12), log(10, 11)]);
    expect(writer.receipt).toBe(null);
    await expect(planRestore(folder)).rejects.toThrow('is incomplete');
  });

  test('forgets what a broken run had not listed, and reads a large entry back whole', async () => {
    const large = log(1, 2, 30_000);
    const { folder } = await archive([begin(1), base(1, 1), log(1, 1), large.slice(0, 2), begin(1), large]);
    const { catalog, version } = await planRestore(folder);
    const rows = [];
    for await (const entries of readLog(folder, catalog.segments, 1, version))
      rows.push(
        ...entries.flatMap(({ refresh }) =>
          refresh.writeset.steps.flatMap((step) => ('inserted' in step ? step.inserted.length : [])),
        ),
      );
    expect(rows).toEqual([30_000]);
  });

  test('keeps the log that its newest base copies need, and no more', async () => {
    const run = (after: number) => [
      begin(after),
      log(after, after + 5),
      base(after + 5, after + 6),
      log(after + 5, after + 10),
    ];
    const { writer, at } = await archive([...run(0), ...run(10), ...run(20)], 2);
    expect(writer.catalog.segments.map(({ after }) => after)).toEqual([15, 20, 25]);
    expect([await at(1600), await at(2599)]).toEqual(['16..16', '16..25']);
    expect(await at(1599)).toContain('before the start');
  });
});
