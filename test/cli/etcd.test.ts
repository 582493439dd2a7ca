import { existsSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test } from 'vitest';
import { type Command, onecopy } from '../support/command.js';
import { tempFolder } from '../support/folders.js';
import { needs } from '../support/needs.js';
import { freePort } from '../support/ports.js';
import { until } from '../support/until.js';

const NAMES = ['a', 'b', 'c'];

async function threeMembers() {
  const places = [];
  for (const name of NAMES)
    places.push({ name, client: await freePort(), peer: await freePort(), data: join(tempFolder(), 'etcd') });
  const flags = [
    `--log=etcd://${places.map(({ client }) => `127.0.0.1:${client}`)}`,
    `--peers=${places.map(({ name, peer }) => `${name}=http://127.0.0.1:${peer}`)}`,
  ];
  const members = places.map(({ name, client, data }) => {
    let command: Command | undefined;
    onTestFinished(async () => void (await command?.stop()));
    return {
      start() {
        command = onecopy(['etcd', `--name=${name}`, `--data=${data}`, ...flags]);
      },
      stop: () => command?.stop(),
      wipe: () => rmSync(data, { recursive: true }),
      hasData: () => existsSync(data),
      says: (text: string) => until(() => command?.stderr.includes(text)),
      call: (path: string, body: object) =>
        until(async () => {
          const options = { method: 'POST', body: JSON.stringify(body), signal: AbortSignal.timeout(2000) };
          const response = await fetch(`http://127.0.0.1:${client}/v3/${path}`, options);
          return response.ok && response.json();
        }),
    };
  });
  type Member = (typeof members)[number];
  return members as [Member, Member, Member];
}

describe.runIf(needs('etcd'))('onecopy etcd', () => {
  test('a member that has lost its data gives no quorum to one that missed a commit', async () => {
    const [a, b, c] = await threeMembers();
    const [key, value] = [btoa('key'), btoa('committed')];
    for (const member of [a, b]) member.start();
    await a.says('does not answer');
    expect(a.hasData()).toBe(false);
    c.start();
    for (const member of [a, b, c]) await member.call('kv/range', { key });

    await c.stop();
    await a.call('kv/put', { key, value });
    await Promise.all([a.stop(), b.stop()]);
    a.wipe();
    for (const member of [a, c]) member.start();
    await a.says('has data, and no quorum');
    expect(a.hasData()).toBe(false);

    b.start();
    for (const member of [c, a])
      expect(await member.call('kv/range', { key })).toMatchObject({ kvs: [{ value }] });
  });
});
