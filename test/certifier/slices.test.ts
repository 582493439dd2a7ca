import { expect, it } from 'vitest';
import { HASH_BYTES, hashKey, packSlice } from '../../shared/slices.js';
import { certifierOn, commitMany, logPath, Replica, serving } from './harness.js';
import { compare, ID, inserting, read, request, rows, writes } from './requests.js';

const SLICE = packSlice({ deleted: [], updated: [], inserted: ['(1,0,0)'] });
const sliced = (...slices: number[]) => writes({ steps: [rows('t', { slices })] });

function checking(...keys: string[]) {
  const hashes = Buffer.alloc(keys.length * HASH_BYTES);
  for (const [at, key] of keys.entries()) hashKey(key, hashes, at * HASH_BYTES);
  return [{ table: 't', keys: [], hashes }];
}

it('hashed keys lose to the same key alone, and a sliced change beats every read of its table', async () => {
  const [r1] = await serving(await certifierOn(), 'r1');
  const first = await r1.link.addSlice('u', SLICE);
  await r1.link.certify(request(first, inserting(7)));
  const attempt = (key: string) =>
    r1.link.certify(request(first, sliced(first), { upload: 'u', checks: checking('id=1', key) }));
  expect(await attempt('id=7')).toEqual({ kind: 'conflict', table: 't', winner: first + 1 });
  expect(await attempt('id=8')).toEqual({ kind: 'commit', version: first + 2 });
  const reads = [read('t', compare(ID, '=', 99))];
  expect(await r1.link.certify(request(first + 1, inserting(1, 'other'), { reads }))).toMatchObject({
    winner: first + 2,
  });
  expect(r1.refreshes[first - 1]?.writeset).toEqual(writes({}));
});

it('no cut parts an entry from its slices, before its commit, after it, or after a restart', async () => {
  const path = logPath();
  const before = await certifierOn(path);
  await before.admin.setRetention({ logVersions: 0 });
  const [r1] = await serving(before, 'r1');
  const first = await r1.link.addSlice('u', SLICE);
  await commitMany(before, 3);
  r1.report();
  expect((await before.admin.truncateLog()).firstVersion).toBe(first);
  await r1.link.certify(request(first, sliced(first), { upload: 'u' }));
  r1.link.endUpload('u');
  await before.stop();

  const after = await certifierOn(path);
  const again = await Replica.join(after, 'r1', { clusterId: r1.link.clusterId });
  await again.link.follow(first + 3);
  again.report({ applied: first + 3 });
  expect((await after.admin.truncateLog()).firstVersion).toBe(first);
  expect(Buffer.from(await again.link.readSlice(first))).toEqual(SLICE);
  again.report({ applied: first + 4 });
  expect((await after.admin.truncateLog()).firstVersion).toBe(first + 5);
  await expect(again.link.readSlice(first)).rejects.toThrow('no slice');
});

it('slices that nobody holds any longer cannot be committed', async () => {
  const [r1, r2] = await serving(await certifierOn(), 'r1', 'r2');
  const first = await r1.link.addSlice('u', SLICE);
  r1.link.leave();
  const second = await r2.link.addSlice('u', SLICE);
  expect(await r2.link.certify(request(first, sliced(first, second), { upload: 'u' }))).toMatchObject({
    kind: 'too-old',
  });
  expect(await r2.link.certify(request(first, sliced(second)))).toMatchObject({ kind: 'too-old' });
});
