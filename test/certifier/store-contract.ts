import { expect, it } from 'vitest';
import type { Certifier } from '../../certifier/certifier.js';
import { RECOVERED_VERSIONS } from '../../certifier/log/recovery.js';
import type { LogStore } from '../../certifier/log/store.js';
import { REGISTER } from '../../certifier/log/store.js';
import { BehindLog } from '../../shared/links/certifier-link.js';
import { until } from '../support/until.js';
import { certifierOn, commitMany, faultyDisk, readLog, serving, wrapped } from './harness.js';
import { altering, compare, ID, inserting, read, request, rows, writes } from './requests.js';

export interface LogUnderTest {
  open(): Promise<LogStore>;
  /** Damages the closed log, which has a chunk for each of the versions 1 to 3. */
  tamper(damage: Damage): Promise<void>;
}

/** For a store whose chunks are in a table `chunks`, with their last version in `LAST`. */
export const DAMAGE_SQL = {
  'a gap': 'DELETE FROM chunks WHERE LAST = 2',
  'a lost end': 'DELETE FROM chunks WHERE LAST = 3',
  'a changed record': 'UPDATE chunks SET data = substr(data, 1, 40) WHERE LAST = 2',
  'a misplaced record': 'UPDATE chunks SET data = (SELECT data FROM chunks WHERE LAST = 1)',
};
export type Damage = keyof typeof DAMAGE_SQL;

/** The acknowledged ids that the log does not hold at the acknowledged version. */
export async function lostCommits(
  certifier: Certifier,
  acknowledged: Map<string, number>,
): Promise<string[]> {
  const log = await readLog(certifier);
  return [...acknowledged].filter(([id, version]) => log[version - 1]?.id !== id).map(([id]) => id);
}

/** About 12 MB, so it takes more than one append. */
function largeWriteset() {
  const images = (tag: string) => Array.from({ length: 30_000 }, (_, id) => `(${id},"${tag.repeat(70)}é")`);
  const updated = images('b').map((before) => [before, `${before}!`] as const);
  const step = rows('t', { columns: [], deleted: images('a'), updated, inserted: images('c') });
  return writes({
    steps: [...altering('t').steps, step],
    marks: [{ table: 't', keys: images('k') }],
    altered: ['t'],
  });
}

/** What every store must do. `create` makes an empty log. */
export function storeContract(create: () => Promise<LogUnderTest>): void {
  it('keeps commits and settings, and lets an open transaction finish after a restart', async () => {
    const log = await create();
    const first = await certifierOn(await log.open());
    const table = { name: 'seats', columns: [{ name: 'id', kind: 'int' } as const], key: ['id'] };
    await first.admin.declareTable(table);
    await first.admin.setRetention({ minVersions: 7 });
    await first.admin.certify(request(0, inserting(1), { id: 'one', idempotencyKey: 'k' }), false);
    const { clusterId, epoch } = first.admin.status();
    await first.stop();

    const { admin, link } = await certifierOn(await log.open());
    expect(admin.status()).toMatchObject({ clusterId, epoch: epoch + 1, version: 1 });
    expect([admin.outsideTables(), admin.certdb().retention.minVersions]).toEqual([[table], 7]);
    expect([await link.outcome('one'), await link.committedAs('k')]).toEqual([
      { kind: 'committed', version: 1 },
      1,
    ]);
    const reading = (id: number) => request(0, inserting(2), { reads: [read('t', compare(ID, '=', id))] });
    expect(await admin.certify(reading(1), false)).toEqual({ kind: 'conflict', table: 't', winner: 1 });
    expect(await admin.certify(reading(5), false)).toEqual({ kind: 'commit', version: 2 });
  });

  it('recovers from a bounded tail, serves older versions from the store, and cuts them', async () => {
    const log = await create();
    const first = await certifierOn(await log.open());
    await commitMany(first, RECOVERED_VERSIONS + 500);
    await first.stop();
    const certifier = await certifierOn(await log.open());
    const { admin } = certifier;
    expect(admin.certdb().horizon).toBeGreaterThanOrEqual(500);
    const versions = (await readLog(certifier, 3)).map(({ version }) => version);
    expect(versions).toEqual(Array.from({ length: RECOVERED_VERSIONS + 497 }, (_, at) => at + 4));

    await admin.setRetention({ logVersions: 10 });
    const firstVersion = RECOVERED_VERSIONS + 491;
    expect(await admin.truncateLog()).toEqual({ firstVersion, removed: firstVersion - 1 });
    await certifier.stop();
    const store = await log.open();
    expect((await store.extents(0, 1))[0]?.last).toBeGreaterThanOrEqual(firstVersion);
    const last = await certifierOn(store);
    expect(await readLog(last, firstVersion - 1)).toHaveLength(10);
    await expect(readLog(last, firstVersion - 2)).rejects.toThrow(BehindLog);
  });

  it('drops the oldest verdicts of one register alone', async () => {
    const stored = { [REGISTER.agents]: 5, [REGISTER.outside]: 5, [REGISTER.keys]: 5 };
    const store = await (await create()).open();
    const certifier = await certifierOn(store, { verdictLimits: { stored, generation: 2 } });
    await certifier.admin.certify(request(0, inserting(1), { idempotencyKey: 'k' }), false);
    await commitMany(certifier, 19);
    await until(async () => (await store.oldestMemos(REGISTER.outside, 100)).length === 5);
    expect(await store.oldestMemos(REGISTER.keys, 100)).toHaveLength(1);
  });

  it('stores a large writeset in parts, all or nothing', async () => {
    const log = await create();
    const inner = await log.open();
    const writeset = largeWriteset();
    const diesAtTheEnd = wrapped(inner, {
      append: (batch) => (batch.lastVersion > 0 ? Promise.reject(new Error('crash')) : inner.append(batch)),
    });
    const first = await certifierOn(diesAtTheEnd);
    await expect(first.admin.certify(request(0, writeset), false)).rejects.toMatchObject({ code: '08007' });
    await first.stopped;

    const second = await certifierOn(await log.open());
    const batch = [inserting(1, 'u'), writeset, inserting(2, 'u')];
    await Promise.all(batch.map((each) => second.admin.certify(request(0, each), false)));
    await second.stop();
    const entries = await readLog(await certifierOn(await log.open()));
    const printed = (each: unknown) => JSON.stringify(each);
    expect(new Set(entries.map((entry) => printed(entry.writeset)))).toEqual(new Set(batch.map(printed)));
  });

  it.each<[Damage, RegExp]>([
    ['a gap', /version 2 is missing/],
    ['a lost end', /version 3 is missing/],
    ['a changed record', /fails its checksum/],
    ['a misplaced record', /version 2 is/],
  ])('reports %s', async (damage, fault) => {
    const log = await create();
    const certifier = await certifierOn(await log.open());
    for (const _ of [1, 2, 3]) await commitMany(certifier, 1);
    await certifier.stop();
    await log.tamper(damage);
    for (const mode of ['sgsi', 'rssi'] as const) {
      await expect(certifierOn(await log.open(), { mode })).rejects.toThrow(fault);
    }
  });

  it('acknowledges nothing after a failed sync, and stops', async () => {
    const disk = faultyDisk(await (await create()).open());
    const certifier = await certifierOn(disk.store);
    const [r1] = await serving(certifier, 'r1');
    const sync = disk.hold();
    const answers = [1, 1].map((id) =>
      r1.link.certify(request(1, inserting(id))).catch((error) => error.code),
    );
    await until(() => certifier.admin.status().totals.conflicts === 1);
    sync.fail(new Error('input/output error'));
    expect(await Promise.all(answers)).toEqual(['08007', '08007']);
    expect([r1.received, (await certifier.stopped)?.message]).toEqual([1, 'input/output error']);
    const later = [
      r1.link.latest(),
      r1.link.certify(request(1, inserting(2))),
      certifier.link.outcome('any'),
    ];
    await Promise.all(later.map((call) => expect(call).rejects.toMatchObject({ code: '57P03' })));
  });
}
