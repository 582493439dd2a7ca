import type { CertDbStatus, Collection, Retention } from '../../admin.js';
import type { Overview } from '../overview.js';
import { byId, h, render } from './dom.js';
import { ago, bytes, count, duration, percent, plural } from './format.js';
import { bar, code, facts, note, stack, table } from './widgets.js';

const MIB = 2 ** 20;
/** A schema with thousands of partitions must not slow the page. */
const MAX_TABLES_SHOWN = 50;

const input = (id: string) => byId<HTMLInputElement>(id);

export function showCertDb({ certdb, maintenance, nowMs }: Overview): void {
  render('horizon', horizon(certdb));
  showRetention(certdb.retention);

  const largest = certdb.tables.filter(({ tuples }) => tuples > 0).toSorted((a, b) => b.bytes - a.bytes);
  render(
    'certdb-tables',
    table(largest.slice(0, MAX_TABLES_SHOWN), 'CertDB is empty. It fills as transactions write.', [
      { title: 'Table', cell: (row) => [code(row.table), bar(row.bytes / certdb.bytes, 'Share of CertDB')] },
      { title: 'Tuples', class: 'end', cell: (row) => count(row.tuples) },
      { title: 'Size', class: 'end', cell: (row) => bytes(row.bytes) },
    ]),
    largest.length > MAX_TABLES_SHOWN &&
      note(`and ${plural(largest.length - MAX_TABLES_SHOWN, 'smaller table')}`),
  );

  const runs = maintenance.jobs.flatMap(({ result, trigger, createdAtMs }) =>
    result && 'tuples' in result ? [{ ...result, trigger, createdAtMs }] : [],
  );
  render(
    'collections',
    table(runs.slice(0, 5), 'No collection has run yet.', [
      { title: 'When', cell: (run) => ago(run.createdAtMs, nowMs) },
      { title: 'By', cell: (run) => run.trigger },
      { title: 'Tuples', class: 'end', cell: (run) => count(run.tuples) },
      { title: 'Freed', class: 'end', cell: (run) => bytes(run.bytes) },
    ]),
  );
}

function horizon({ horizon, version, heldBy, retention, tuples, bytes: size }: CertDbStatus): HTMLElement {
  return stack(
    facts({
      'Oldest snapshot allowed': count(horizon),
      'Versions kept': count(version - horizon),
      'Tuples kept': count(tuples),
      'Share of the hard limit': `${percent(Math.round((size / retention.maxBytes) * 1000) / 1000)} of ${bytes(retention.maxBytes)}`,
    }),
    holder(heldBy),
  );
}

function holder(heldBy: CertDbStatus['heldBy']): HTMLElement {
  if (heldBy.kind === 'retention') return note('Only retention holds it back.');
  const snapshot = `snapshot ${count(heldBy.snapshot)}`;
  if (heldBy.kind === 'replica') return h('p', {}, `Held back by replica ${heldBy.replica}, at ${snapshot}.`);
  const { user, replica, pid, ageMs } = heldBy;
  return h(
    'p',
    {},
    'Held back by a transaction of ',
    code(user),
    ` on ${replica}: pid ${pid}, ${snapshot}, open for ${duration(ageMs)}.`,
  );
}

/** Fills a field only when the server's value changes, so that a refresh never undoes typing. */
function showRetention({ minVersions, maxBytes, logVersions }: Retention): void {
  const values = { 'min-versions': minVersions, 'max-mib': maxBytes / MIB, 'log-versions': logVersions };
  for (const [id, value] of Object.entries(values)) {
    const field = input(id);
    if (field.defaultValue === String(value)) continue;
    field.defaultValue = String(value);
    field.value = String(value);
  }
}

export function typedRetention(): Retention {
  return {
    minVersions: input('min-versions').valueAsNumber,
    maxBytes: Math.round(input('max-mib').valueAsNumber * MIB),
    logVersions: input('log-versions').valueAsNumber,
  };
}

export function collectionPreview({ tuples, bytes: size, horizon, aborts }: Collection): HTMLElement {
  return stack(
    facts({
      'Would free': `${plural(tuples, 'tuple')}, ${bytes(size)}`,
      'Oldest snapshot then allowed': count(horizon),
    }),
    aborts.length > 0 &&
      h('p', { class: 'bad' }, `${plural(aborts.length, 'open transaction')} would abort on writing:`),
    table(aborts, 'No open transaction would abort.', [
      { title: 'User', cell: (row) => code(row.user) },
      { title: 'Replica', cell: (row) => row.replica },
      { title: 'Pid', class: 'end', cell: (row) => String(row.pid) },
      { title: 'Snapshot', class: 'end', cell: (row) => count(row.snapshot) },
      { title: 'Open for', class: 'end', cell: (row) => duration(row.ageMs) },
    ]),
  );
}
