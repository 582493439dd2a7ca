import { expect, onTestFinished, test, vi } from 'vitest';
import { connectCertifier } from '../../shared/channel/certifier/client.js';
import { ReadLease } from '../../shared/channel/certifier/read-lease.js';
import { acceptCertifierLinks } from '../../shared/channel/certifier/server.js';
import { READ_LEASE_MS } from '../../shared/links/certifier-link.js';
import { certifierOn, commitMany, isPending, Replica, serving } from '../certifier/harness.js';
import { inserting, request } from '../certifier/requests.js';
import { until } from '../support/until.js';
import { listen, OPTIONS } from './harness.js';

function stoppedClock() {
  vi.useFakeTimers({ toFake: ['performance', 'Date'] });
  onTestFinished(() => void vi.useRealTimers());
}

async function linked() {
  const certifier = await certifierOn();
  const proxy = await listen((http) => acceptCertifierLinks(http, () => certifier.link, OPTIONS));
  const client = connectCertifier({ ...OPTIONS, urls: [proxy.url] });
  onTestFinished(() => client.close());
  const member = await client.join(
    { name: 'r1', clusterId: null, hasData: false, address: null, traits: {} },
    new Replica(),
  );
  return { certifier, proxy, member };
}

test('a lease never gives a version older than an acknowledged commit', async () => {
  const { certifier, member } = await linked();
  for (let round = 0; round < 10; round += 1) {
    await until(async () => (await member.latest()) > 0 && typeof member.latest() === 'number');
    for (let read = 0; read < 3; read += 1) void member.latest();
    await commitMany(certifier, 1);
    expect(await member.latest()).toBe(certifier.admin.status().version);
  }
});

test('a holder that does not hear of a commit has stopped trusting its lease by the verdict', async () => {
  const { certifier, proxy, member } = await linked();
  await until(async () => (await member.latest()) > 0 && typeof member.latest() === 'number');
  proxy.down.hold();
  await commitMany(certifier, 1);
  const latest = member.latest();
  expect(latest).toBeInstanceOf(Promise);
  proxy.heal();
  expect(await latest).toBe(2);
});

test('nobody learns of a commit before the holder has answered, and no lease is granted meanwhile', async () => {
  const [r1, r2] = await serving(await certifierOn(), 'r1', 'r2');
  let answer = () => {};
  const recall = vi.fn(
    () =>
      new Promise<void>((resolve) => {
        answer = resolve;
      }),
  );
  vi.useFakeTimers({ toFake: ['performance', 'setTimeout'] });
  onTestFinished(() => void vi.useRealTimers());
  expect(r2.link.lease?.(recall)).toBe(2);
  const verdict = r1.link.certify(request(2, inserting(1)));
  await vi.waitFor(() => expect(recall).toHaveBeenCalled(), { interval: 1 });
  expect([await isPending(verdict), r1.received, r1.link.latest(), r1.link.lease?.(recall)]).toEqual([
    true,
    2,
    2,
    null,
  ]);
  answer();
  expect(await verdict).toEqual({ kind: 'commit', version: 3 });
});

test('a holder counts from its question, heeds a recall that overtakes the answer, and asks for none from afar', async () => {
  stoppedClock();
  const lease = new ReadLease();
  const wishes: boolean[] = [];
  const ask = (meanwhile = () => {}) =>
    lease.ask(async (wantsLease) => {
      wishes.push(wantsLease);
      meanwhile();
      return { version: 5, leased: wantsLease };
    });
  await ask();
  await ask(() => lease.drop());
  expect(lease.use()).toBeNull();
  await ask(() => vi.advanceTimersByTime(READ_LEASE_MS / 2));
  expect(lease.use()).toBe(5);
  vi.advanceTimersByTime(READ_LEASE_MS / 2);
  expect(lease.use()).toBeNull();
  await ask();
  expect(wishes).toEqual([false, true, true, false]);
});
