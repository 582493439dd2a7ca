import type { Overview, Point } from '../overview.js';
import { ACTIONS, type Action } from './actions.js';
import { showActivity } from './activity-view.js';
import { Refusal, session } from './api.js';
import { showCertDb } from './certdb-view.js';
import { drawCharts } from './charts.js';
import { showCluster } from './cluster-view.js';
import { showConflicts } from './conflicts-view.js';
import { byId, type Content, render } from './dom.js';
import { Feed } from './feed.js';
import { timeOfDay } from './format.js';
import { alerts } from './health.js';
import { showJobs } from './jobs-view.js';
import { alert, badge, type Tone } from './widgets.js';

const NOTICE_MS = 8000;

const feed = new Feed({ update, failed });
let updatedAtMs: number | null = null;
let noticeTimer: number | undefined;

function showScreen(screen: 'app' | 'sign-in'): void {
  byId('app').hidden = screen !== 'app';
  byId('sign-in').hidden = screen !== 'sign-in';
}

function update(overview: Overview, points: readonly Point[]): void {
  updatedAtMs = overview.nowMs;
  showScreen('app');
  byId('main').hidden = false;
  showConnection('good', 'Live', ...alerts(overview));
  showCluster(overview, points);
  void showActivity();
  showCertDb(overview);
  showConflicts(overview);
  showJobs(overview);
  const rangeMs = Number(byId<HTMLSelectElement>('range').value) * 60_000;
  drawCharts(points, rangeMs, overview.nowMs);
}

function failed(error: unknown): void {
  if (error instanceof Refusal && error.isAboutToken) {
    askForToken(
      error.code === 'unauthorized'
        ? 'That token is wrong.'
        : 'Too many wrong tokens. Check it and try again.',
    );
    return;
  }
  showScreen('app');
  const age = updatedAtMs === null ? '' : ` The figures below are from ${timeOfDay(updatedAtMs)}.`;
  if (error instanceof Refusal && error.code === 'standby') {
    showConnection(
      'warn',
      'Standby',
      alert(
        'warn',
        `This certifier is standing by. Open the leader's dashboard, or wait for a takeover.${age}`,
      ),
    );
  } else {
    showConnection(
      'bad',
      'Offline',
      alert('bad', `The certifier does not answer. Trying again each second.${age}`),
    );
  }
}

function showConnection(tone: Tone, state: string, ...messages: Content[]): void {
  render('connection', badge(tone, state));
  render('alerts', ...messages);
  byId('main').classList.toggle('stale', tone !== 'good');
  // A tab in the background should still show that something is wrong.
  document.title = messages.some(Boolean) ? '⚠ onecopy' : 'onecopy';
}

function askForToken(problem: string): void {
  feed.stop();
  session.token = null;
  showScreen('sign-in');
  render('sign-in-error', problem);
  byId('token').focus();
}

function notify(tone: Tone, message: string): void {
  render('notice', alert(tone, message));
  window.clearTimeout(noticeTimer);
  noticeTimer = window.setTimeout(() => render('notice'), NOTICE_MS);
}

/** The control is marked and not disabled, since disabling it would take the keyboard's focus away. */
async function perform(action: Action, control: HTMLElement, subject = ''): Promise<void> {
  if (control.ariaDisabled === 'true') return;
  control.ariaDisabled = 'true';
  try {
    const message = await action(subject);
    if (message) notify('good', message);
  } catch (error) {
    notify('bad', error instanceof Error ? error.message : String(error));
  }
  control.ariaDisabled = null;
  if (session.token) await feed.refresh();
}

function onSubmit(id: string, handle: (submitter: HTMLElement) => void): void {
  byId(id).addEventListener('submit', (event) => {
    event.preventDefault();
    handle(event.submitter ?? byId(id));
  });
}

function takeText(id: string): string {
  const field = byId<HTMLInputElement>(id);
  const text = field.value.trim();
  field.value = '';
  return text;
}

onSubmit('sign-in', () => {
  const token = takeText('token');
  // A header cannot carry other characters, and the failure would look like a lost connection.
  if (/[^ -\xff]/.test(token)) return askForToken('That token is wrong.');
  session.token = token;
  void feed.refresh();
});
onSubmit('retention', (button) => perform(ACTIONS.retention, button));
onSubmit('extend', (button) => perform(ACTIONS.extend, button, takeText('extend-table')));
byId('range').addEventListener('change', () => feed.refresh());
byId('sign-out').addEventListener('click', () => {
  session.token = null;
  // Leaves nothing of the cluster in the page.
  location.reload();
});
byId('main').addEventListener('click', ({ target }) => {
  if (!(target instanceof HTMLElement) || !target.dataset.action) return;
  void perform(ACTIONS[target.dataset.action as keyof typeof ACTIONS], target, target.dataset.subject);
});

if (session.token) void feed.refresh();
else askForToken('');
