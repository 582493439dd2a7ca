import { readFileSync } from 'node:fs';
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { type Cluster, startCluster } from '../support/cluster.js';
import { Command, MAIN, onecopy, PROJECT_ROOT } from '../support/command.js';
import { tempFolder } from '../support/folders.js';
import { needs } from '../support/needs.js';

/** A marked shell block, and the block of output that may follow it. */
const EXAMPLE = /^<!-- example -->\n```sh\n(.*?)^```\n(?:\n```(json|text)\n(.*?)^```\n)?/gms;
const END_OF_EXAMPLE = '--- end of example ---';
/** These depend on what ran before. */
const FREE_NUMBERS = new Set(['version', 'winner', 'horizon', 'attempts']);

/** What the page shows must be part of what was printed: it may leave out fields and the end of a list. */
function expectShown(printed: unknown, shown: unknown, path: readonly string[]): void {
  const at = path.join('.');
  if (shown === '…') expect(printed, at).toBeDefined();
  else if (typeof shown === 'number' && FREE_NUMBERS.has(path.at(-1) ?? ''))
    expect(printed, at).toBeTypeOf('number');
  else if (typeof shown !== 'object' || shown === null || Object.keys(shown).length === 0)
    expect(printed, at).toEqual(shown);
  else {
    for (const [key, part] of Object.entries(shown)) expectShown(Object(printed)[key], part, [...path, key]);
  }
}

describe.runIf(needs('bash', 'curl', 'psql'))('the examples in the docs', () => {
  let cluster: Cluster;
  beforeAll(async () => {
    cluster = await startCluster();
  });
  afterAll(() => cluster.stop());

  test.each([
    'README.md',
    'docs/http-api.md',
    'docs/http-transactions.md',
    'docs/getting-started.md',
    'docs/backups.md',
  ])('%s', async (page) => {
    const examples = [...readFileSync(join(PROJECT_ROOT, page), 'utf8').matchAll(EXAMPLE)];
    expect(examples.length).toBeGreaterThan(0);
    const script = examples
      .map(([, commands]) => `${commands}echo '${END_OF_EXAMPLE}'\n`)
      .join('')
      .replace(/\b(6480|6432)\b/g, (port) =>
        port === '6432' ? String(cluster.port) : new URL(cluster.httpUrl).port,
      )
      .replace(/npx onecopy|^onecopy(?= )/gm, `"${process.execPath}" "${MAIN}"`);
    const env = {
      ONECOPY_TOKEN: cluster.token,
      ONECOPY_PASSWORD: cluster.password,
      ONECOPY_DATA: cluster.data,
      PGPASSWORD: cluster.password,
    };
    const { code, stdout, stderr } = await new Command('bash', ['-ec', script], { cwd: tempFolder(), env })
      .exited;
    expect(code, stdout + stderr).toBe(0);

    const outputs = stdout.split(END_OF_EXAMPLE);
    for (const [place, [, , format, shown = '']] of examples.entries()) {
      const printed = outputs[place] ?? '';
      if (format === 'json') expectShown(JSON.parse(printed), JSON.parse(shown), [printed.trim()]);
      else if (format && !shown.includes('…')) expect(printed.trim()).toBe(shown.trim());
      else for (const line of shown.split(/[\n…]/)) expect(printed).toContain(line.trim());
    }
  });
});

test('the outside store refuses write skew, on a certifier with no replica', async () => {
  const data = await mkdtemp(join(tmpdir(), 'onecopy-test-'));
  const env = { ONECOPY_TOKEN: 'a-secret-of-your-choice' };
  const certifier = onecopy(['certifier', `--data=${data}`, '--http-port=0'], { env });
  onTestFinished(() => certifier.stop().then(() => rm(data, { recursive: true })));
  const url = await certifier.printed(/^dashboard +(\S+)\n/m);
  const example = new Command(process.execPath, [join(PROJECT_ROOT, 'examples/outside-store.mjs'), url], {
    env,
  });
  expect(await example.exited).toEqual({
    code: 0,
    stderr: '',
    stdout:
      'ann leaves: commit\nbob leaves: conflict\nbob tries again: refused, nobody else is on call\non call: bob\n',
  });
});
