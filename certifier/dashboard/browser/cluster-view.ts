import type { ReplicaState } from '../../../shared/links/certifier-link.js';
import type { ClusterEvent, ReplicaStatus } from '../../admin.js';
import type { Forecast, Overview, Point } from '../overview.js';
import { byId, h, render } from './dom.js';
import { ago, count, duration, percent } from './format.js';
import { processTable } from './health.js';
import { describeVerification, lastVerification } from './jobs-view.js';
import { badge, button, empty, facts, note, stack, type Tone, table } from './widgets.js';

const TONE_OF_STATE: Readonly<Record<ReplicaState, Tone>> = {
  serving: 'good',
  'catching-up': 'busy',
  draining: 'warn',
  drained: 'muted',
  lagging: 'warn',
  offline: 'bad',
  failed: 'bad',
};

const TONE_OF_EVENT: Readonly<Record<ClusterEvent['kind'], Tone>> = {
  takeover: 'warn',
  'replica-left': 'warn',
  'replica-returned': 'good',
  'replica-failed': 'bad',
  'witness-refused': 'muted',
  vote: 'bad',
  verify: 'bad',
  'rebuild-begun': 'warn',
  'rebuild-failed': 'bad',
  'rebuild-finished': 'good',
};

/** One second's rate jumps about too much to read. */
const SMOOTHED_POINTS = 3;

export function showCluster(overview: Overview, points: readonly Point[]): void {
  render('tiles', ...tiles(overview, points.slice(-SMOOTHED_POINTS)));
  render('replicas', replicaTable(overview));
  render('processes', processTable(overview));
  render('events', eventTable(overview));
  render('forecast', forecast(overview.forecast));
  byId('add-replica').hidden = !overview.maintenance.canCopyReplicas;
  const last = lastVerification(overview);
  render(
    'verification',
    last && `Verified ${ago(last.atMs, overview.nowMs)}: ${describeVerification(last.result)}`,
  );
}

function tiles({ status, nowMs }: Overview, recent: readonly Point[]): HTMLElement[] {
  const rate = (field: 'commits' | 'reads' | 'clientAborts') =>
    count(recent.reduce((sum, point) => sum + point[field], 0) / Math.max(recent.length, 1));
  const serving = status.replicas.filter(({ state }) => state === 'serving').length;
  const { p50Ms, p99Ms } = status.latency;
  const tile = (title: string, figure: string, remark: string, tone = '') =>
    h(
      'div',
      { class: 'card' },
      h('dt', { class: 'muted' }, title),
      h('dd', { class: `figure ${tone}` }, figure),
      h('dd', {}, h('small', {}, remark)),
    );
  const { lastBackup } = status;
  const allServe = serving === status.replicas.length;
  return [
    tile('Serving', `${serving} of ${status.replicas.length}`, 'replicas', allServe ? '' : 'warn'),
    tile('Commits a second', rate('commits'), `and ${rate('reads')} read-only`),
    tile('Aborts a second', rate('clientAborts'), 'that clients saw'),
    tile(
      'Commit check',
      p50Ms ? duration(p50Ms) : '–',
      p99Ms ? `99% within ${duration(p99Ms)}` : 'nothing yet',
    ),
    tile(
      'Last backup',
      lastBackup ? ago(lastBackup.atMs, nowMs) : 'none',
      lastBackup ? `up to version ${count(lastBackup.version)}` : 'see "onecopy backup"',
    ),
    tile('Version', count(status.version), 'entries in the log so far'),
  ];
}

function replicaTable({ status, maintenance }: Overview): HTMLElement {
  const actions = ({ name, state }: ReplicaStatus) => {
    const resume = button('Resume', 'resume', name);
    const remove = button('Remove', 'remove', name);
    if (state === 'draining') return [resume];
    if (state === 'drained') return [resume, remove];
    if (state !== 'offline' && state !== 'failed') return [button('Drain', 'drain', name)];
    return [maintenance.canCopyReplicas && button('Rebuild', 'rebuild', name), remove];
  };
  return table(status.replicas, 'No replica has joined. This certifier serves outside stores only.', [
    { title: 'Name', cell: ({ name }) => h('strong', {}, name) },
    {
      title: 'State',
      cell: ({ name, state, reason }) => [
        badge(TONE_OF_STATE[state], state),
        homeNote(status.homes, name),
        name === status.leader && note('leader'),
        reason && note(reason),
      ],
    },
    {
      title: 'Lag',
      class: 'end',
      cell: ({ lagMs }) => (lagMs === undefined ? '–' : `${(lagMs / 1000).toFixed(1)}\u00a0s`),
    },
    {
      title: 'Commits behind',
      class: 'end optional',
      // A new leader knows nothing of one that has not reported to it.
      cell: ({ appliedVersion }) =>
        appliedVersion > 0 ? count(Math.max(0, status.version - appliedVersion)) : '–',
    },
    { title: 'Sessions', class: 'end', cell: (row) => count(row.sessions) },
    { title: 'Read-only', class: 'end optional', cell: (row) => count(row.totals.readOnly) },
    { title: 'Updates', class: 'end optional', cell: (row) => count(row.totals.updates) },
    { title: 'Actions', class: 'end', cell: actions },
  ]);
}

function eventTable({ events, nowMs }: Overview): HTMLElement {
  return table(events, 'No takeover, outage or rebuild yet.', [
    {
      title: 'When',
      cell: ({ atMs }) => h('span', { title: new Date(atMs).toLocaleString() }, ago(atMs, nowMs)),
    },
    {
      title: 'Kind',
      class: 'optional',
      cell: ({ kind }) => badge(TONE_OF_EVENT[kind], kind.replace('-', ' ')),
    },
    { title: 'What happened', cell: ({ message }) => message },
  ]);
}

function forecast(model: Forecast | null): HTMLElement {
  if (!model) return empty('The estimate needs a little traffic on two replicas or more.');
  const { replicas, costs, now, withOneMore } = model;
  const gain = Math.round((withOneMore.speedup / now.speedup - 1) * 100);
  return stack(
    h('p', {}, h('span', { class: 'figure' }, `${gain < 0 ? '' : '+'}${gain}%`), ' peak throughput'),
    facts({
      [`From ${replicas} to ${replicas + 1} replicas`]: `${now.speedup.toFixed(1)}× → ${withOneMore.speedup.toFixed(1)}×`,
      'Share of updates': percent(costs.updateShare),
      'Cost of applying against running': percent(costs.applyMs / costs.executeMs),
    }),
    h(
      'small',
      {},
      'A model on the last minute, with a machine for each replica.',
      withOneMore.limit === 'certifier' && ' The certifier is the limit.',
    ),
  );
}

const MAX_NAMED_DATABASES = 5;

function homeNote(homes: Readonly<Record<string, string>>, replica: string) {
  const databases = Object.keys(homes);
  const own = databases.filter((database) => homes[database] === replica);
  const more = own.length > MAX_NAMED_DATABASES ? ` and ${own.length - MAX_NAMED_DATABASES} more` : '';
  const named = `home of ${own.slice(0, MAX_NAMED_DATABASES).join(', ')}${more}`;
  return own.length > 0 && note(databases.length === 1 ? 'home' : named);
}
