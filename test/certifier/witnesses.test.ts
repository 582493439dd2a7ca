import { describe, expect, it } from 'vitest';
import type { Testimony, Trial } from '../../shared/witness.js';
import { SCHEMA } from '../../shared/writeset.js';
import { until } from '../support/until.js';
import { certifierOn, type Replica, serving } from './harness.js';
import { altering, inserting, request } from './requests.js';

const NOTHING = { objects: [], tables: [] };
const APPLIED: Testimony = { kind: 'applied', digests: {} };
const FAILED: Testimony = { kind: 'failed', code: '42704', reason: 'no such role' };
const UNABLE: Testimony = { kind: 'unable' };

/** It gives these answers in order, and then none. Returns what it was asked. */
function answering(replica: Replica, ...answers: Testimony[]): Trial[] {
  const trials: Trial[] = [];
  replica.witness = (trial) => {
    const answer = answers[trials.push(trial) - 1];
    return answer ? Promise.resolve(answer) : new Promise(() => {});
  };
  return trials;
}

describe('witnesses', () => {
  it('has none when no other replica is current, and logs nothing', async () => {
    const certifier = await certifierOn();
    const [a, b] = await serving(certifier, 'a', 'b');
    b.report({ state: 'catching-up' });
    const hearing = await a.link.witness(request(2, inserting(1)), NOTHING);
    expect(hearing).toEqual({ kind: 'heard', after: 2, testimonies: [] });
    expect(certifier.admin.status().version).toBe(2);
  });

  it('asks one for rows, each in its turn, and all for DDL', async () => {
    const [a, b, c] = await serving(await certifierOn(), 'a', 'b', 'c');
    const asked = [answering(a), answering(b, APPLIED, APPLIED), answering(c, APPLIED, APPLIED)];
    for (const id of [1, 2]) await a.link.witness(request(3, inserting(id)), NOTHING);
    expect(asked.map((trials) => trials.length)).toEqual([0, 1, 1]);
    const hearing = await a.link.witness(request(3, altering(SCHEMA)), { objects: ['x'], tables: [] });
    expect(hearing).toMatchObject({ testimonies: [APPLIED, APPLIED] });
    expect(asked[1]?.[1]).toMatchObject({ after: 3, objects: ['x'], steps: [{ kind: 'ddl' }] });
  });

  it('goes on without a silent witness', async () => {
    const [a, b, c] = await serving(await certifierOn(), 'a', 'b', 'c');
    answering(b);
    answering(c, FAILED, APPLIED, APPLIED, APPLIED);
    const ask = (writeset = inserting(1)) => a.link.witness(request(3, writeset), NOTHING);
    expect(await ask(altering(SCHEMA))).toMatchObject({ testimonies: [{ ...FAILED, replica: 'c' }] });
    for (const hearing of await Promise.all([ask(), ask(), ask(altering(SCHEMA))]))
      expect(hearing).toMatchObject({ testimonies: [{ ...APPLIED, replica: 'c' }] });
  });

  it('asks again one that was unable, until it is no longer current', async () => {
    const [a, b] = await serving(await certifierOn(), 'a', 'b');
    const trials = answering(b, UNABLE, UNABLE);
    const hearing = a.link.witness(request(2, inserting(1)), NOTHING);
    await until(() => trials.length === 3);
    b.link.leave();
    expect(await hearing).toMatchObject({ testimonies: [] });
  });

  it('reports and counts a loss, before or after the trial', async () => {
    const certifier = await certifierOn();
    const [a, b] = await serving(certifier, 'a', 'b');
    b.witness = () => b.link.certify(request(2, inserting(1))).then(() => FAILED);
    const lost = { kind: 'lost', verdict: { kind: 'conflict', winner: 3 } };
    expect(await a.link.witness(request(2, inserting(1)), NOTHING)).toMatchObject(lost);
    expect(await a.link.witness(request(2, inserting(1)), NOTHING)).toMatchObject(lost);
    expect(certifier.admin.status().totals.conflicts).toBe(2);
  });

  it('lets a testimony lapse when the schema changes', async () => {
    const [a] = await serving(await certifierOn(), 'a');
    await a.link.certify(request(1, altering(SCHEMA)));
    const verdictAt = (witnessedAt: number) => a.link.certify(request(1, inserting(1), { witnessedAt }));
    expect(await verdictAt(1)).toEqual({ kind: 'conflict', table: SCHEMA, winner: 2 });
    expect(await verdictAt(2)).toMatchObject({ kind: 'commit' });
  });
});
