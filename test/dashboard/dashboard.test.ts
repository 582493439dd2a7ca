import { type Browser, chromium, type Page } from 'playwright-core';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import type { CertDbStatus } from '../../certifier/admin.js';
import type { Overview } from '../../certifier/dashboard/overview.js';
import { type Cluster, startCluster } from '../support/cluster.js';
import { onecopy } from '../support/command.js';
import { findProgram, needs } from '../support/needs.js';
import { until } from '../support/until.js';

const MARKUP = '<img src=x onerror=alert(1)>';

describe.runIf(needs('chromium'))('the dashboard in Chromium', () => {
  let cluster: Cluster;
  let browser: Browser;

  beforeAll(async () => {
    [cluster, browser] = await Promise.all([
      startCluster({ replicas: 2 }),
      chromium.launch({ executablePath: findProgram('chromium') }),
    ]);
    await cluster.run('CREATE TABLE items (id serial PRIMARY KEY)');
    // So that only a forced collection shrinks CertDB, whenever the scheduled one comes.
    await cluster.http('PATCH', '/v1/certdb/retention', { minVersions: 1_000_000 });
  });
  afterAll(() => Promise.all([browser.close(), cluster.stop()]));

  /** Any script error, breach of the content security policy or outside request fails the test. */
  async function open(width = 1280): Promise<Page> {
    const page = await browser.newPage({ viewport: { width, height: 800 } });
    const faults: string[] = [];
    page.on('pageerror', (error) => faults.push(error.message));
    page.on('console', (message) => /Content Security/.test(message.text()) && faults.push(message.text()));
    page.on('request', (request) => request.url().startsWith(cluster.httpUrl) || faults.push(request.url()));
    onTestFinished(async () => {
      await page.close();
      expect(faults).toEqual([]);
    });
    await page.goto(cluster.httpUrl);
    return page;
  }

  async function enterToken(page: Page, token: string): Promise<void> {
    await page.keyboard.type(token);
    await page.keyboard.press('Enter');
  }

  async function signedIn(width?: number): Promise<Page> {
    const page = await open(width);
    await enterToken(page, cluster.token);
    await shows(page, '#connection', 'Live');
    return page;
  }

  const shows = (page: Page, selector: string, text: string | RegExp) =>
    page.locator(selector, { hasText: text }).first().waitFor();

  async function tuplesShown(page: Page): Promise<number> {
    const [, tuples = ''] = /Tuples kept\s*([\d,]+)/.exec(await page.locator('#horizon').innerText()) ?? [];
    return Number(tuples.replaceAll(',', ''));
  }

  async function tabTo(page: Page, name: string): Promise<void> {
    const focused = page.getByRole('button', { name, exact: true }).and(page.locator(':focus'));
    await until(async () => {
      await page.keyboard.press('Tab');
      return focused.count();
    });
  }

  test('it shows nothing without the token, remembers it over a reload, and forgets it on signing out', async () => {
    const page = await open();
    await enterToken(page, 'not the token');
    await shows(page, '#sign-in', 'That token is wrong');
    expect(await page.locator('#app').isVisible()).toBe(false);

    await enterToken(page, cluster.token);
    await shows(page, '#recent', 'No conflicts yet');
    await page.reload();
    await shows(page, '#replicas', 'r2');

    await page.getByRole('button', { name: 'Sign out' }).click();
    await page.getByLabel('Token').waitFor();
    expect(await page.content()).not.toContain('serving');
  });

  test('CertDB grows under load, a preview names who would abort, and collecting shrinks it', async () => {
    const page = await signedIn();
    const holder = await cluster.connect('r2');
    onTestFinished(() => holder.end());
    await holder.run('BEGIN', 'SELECT count(*) FROM items');
    const writer = await cluster.connect('r1');
    for (const goal of [200, 1000]) {
      await until(async () => {
        await writer.run('INSERT INTO items SELECT FROM generate_series(1, 20)');
        return (await tuplesShown(page)) >= goal;
      });
    }
    await shows(page, '#certdb-tables', 'public.items');

    await page.getByRole('button', { name: 'Collect now' }).click();
    await shows(page, 'dialog', 'No open transaction would abort');
    await page.getByRole('checkbox').check();
    await shows(page, 'dialog', /1 open transaction would abort.*postgres.*r2/);
    expect(await tuplesShown(page)).toBeGreaterThanOrEqual(1000);
    await page.getByRole('button', { name: 'Collect', exact: true }).click();

    await until(async () => (await tuplesShown(page)) === 0);
    await shows(page, '#collections', 'request');
    await expect(holder.run('INSERT INTO items DEFAULT VALUES', 'COMMIT')).rejects.toMatchObject({
      code: '40001',
    });
  });

  test('a conflict is explained, markup in a name stays text, and a phone needs no sideways scrolling', async () => {
    const table = `"${MARKUP}"`;
    await cluster.run(`CREATE TABLE ${table} (id int PRIMARY KEY, secret text)`);
    const loser = await cluster.connect({ replica: 'r1', settings: { 'onecopy.retry': 'off' } });
    await loser.run(
      'BEGIN',
      `SELECT * FROM ${table} WHERE secret = 'hunter2'`,
      'INSERT INTO items DEFAULT VALUES',
    );
    await cluster.run(`INSERT INTO ${table} VALUES (1, 'hunter2')`);
    await expect(loser.run('COMMIT')).rejects.toMatchObject({ code: '40001' });

    const page = await signedIn(360);
    await page.locator('summary', { hasText: MARKUP }).click();
    await shows(page, 'details[open]', /Lost.*SELECT.*Won.*INSERT/);
    await page.getByLabel('Table for extended certification').fill(table);
    await page.keyboard.press('Enter');
    await shows(page, '#extended', 'ready');
    for (const part of ['#certdb-tables', '#conflict-tables', '#conflict-shapes', '#extended'])
      await shows(page, part, MARKUP);
    expect(await page.locator('main img, #notice img').count()).toBe(0);
    expect(await page.content()).not.toContain('hunter2');
    expect(await page.evaluate('document.documentElement.scrollWidth')).toBe(360);
  });

  test('it shows the balancer, who waits for whom, and the age of the last backup', async () => {
    const page = await signedIn();
    await shows(page, '#processes', /leading certifier.*balancer with \d+ connection/);
    await shows(page, '#tiles', /Last backup\s*none/);
    const [holder, waiter] = [await cluster.connect(), await cluster.connect()];
    const pid = await holder.value('SELECT pg_backend_pid()');
    await holder.run('INSERT INTO items VALUES (-1)', 'BEGIN', 'SELECT FROM items WHERE id = -1 FOR UPDATE');
    const waiting = waiter.run(`DELETE FROM items WHERE id = -1 /* ${MARKUP} */`);
    await shows(
      page,
      '#clients',
      new RegExp(`holds up 1 other.*FOR UPDATE.*waits for a row\\s*behind ${pid}.*DELETE`),
    );
    await shows(page, '#clients', MARKUP);
    await holder.run('COMMIT');
    await waiting;
    await shows(page, '#clients', 'No statement is running');

    await onecopy(['backup', `--data=${cluster.data}`, `--to=${cluster.data}/backups`]).exited;
    await shows(page, '#tiles', /Last backup\s*(just now|\d+ s ago)/);
  });

  test('the keyboard alone verifies, drains and edits retention, while the page refreshes', async () => {
    const page = await signedIn();
    const { keyboard } = page;
    const refreshed = () => page.waitForResponse(/overview/);

    await tabTo(page, 'Verify');
    await keyboard.press('Enter');
    await shows(page, '#verification', 'identical on 2 replicas');

    await tabTo(page, 'Drain r2');
    await refreshed();
    await keyboard.press('Enter');
    await tabTo(page, 'Drain');
    await keyboard.press('Enter');
    await shows(page, '#replicas', 'drained');
    await shows(page, '#alerts', 'Only r1 serves');
    await page.getByRole('button', { name: 'Resume r2' }).and(page.locator(':focus:enabled')).waitFor();
    await keyboard.press('Enter');
    await cluster.untilServing('r2');
    await shows(page, '#events', /r2 serves again.*r2 has left service/);

    await tabTo(page, 'Save retention');
    await keyboard.press('Shift+Tab');
    await keyboard.type('4321');
    await refreshed();
    await keyboard.press('Enter');
    await shows(page, '#notice', 'Retention is saved');
  });

  test('replicas that differ, a queue that is down and a standby each get a banner', async () => {
    const page = await signedIn();
    const { body } = await cluster.http<Overview>('GET', '/dashboard/overview');
    const differences = [{ object: 'public.items', replicas: ['r2'] }];
    const result = {
      version: 1,
      ok: false,
      replicas: ['r1', 'r2'],
      unreachable: [],
      objects: 1,
      differences,
    };
    const job = {
      task: { kind: 'verify' },
      state: 'completed',
      attempts: 1,
      createdAtMs: body.nowMs,
      result,
    };
    const queue = { backend: 'redis', state: 'down', reason: 'no answer' };
    const json = { ...body, maintenance: { ...body.maintenance, queue, jobs: [job] } };
    await page.route(/overview/, (route) => route.fulfill({ json }));
    await shows(page, '#alerts', /public.items differs on r2.*queue is down \(no answer\)/);

    await page.route(/overview/, (route) =>
      route.fulfill({ status: 503, json: { error: { code: 'standby' } } }),
    );
    await shows(page, '#alerts', 'standing by');
  });

  test('it says when the certifier is gone, and comes back with the retention that was saved', async () => {
    const page = await signedIn();
    await page.getByLabel('Hard limit of CertDB').fill('64');
    await page.keyboard.press('Enter');
    await shows(page, '#notice', 'Retention is saved');

    await cluster.process.stop();
    await shows(page, '#alerts', 'does not answer');
    await cluster.start();
    await shows(page, '#connection', 'Live');
    expect((await cluster.http<CertDbStatus>('GET', '/v1/certdb')).body.retention.maxBytes).toBe(
      64 * 2 ** 20,
    );
  });
});
