import type { CertDbStatus, Collection, Verification } from '../../admin.js';
import { call } from './api.js';
import { collectionPreview, typedRetention } from './certdb-view.js';
import { confirm } from './dialog.js';
import { h, render } from './dom.js';
import { bytes, plural } from './format.js';
import { describeVerification } from './jobs-view.js';

/** Resolves with what to tell the operator, or null when they thought better of it. */
export type Action = (subject: string) => Promise<string | null>;

const replicaPath = (name: string) => `v1/replicas/${encodeURIComponent(name)}`;

/** Transactions come and go while the operator reads, so the preview keeps up with them. */
const PREVIEW_REFRESH_MS = 1000;

async function collect(): Promise<string | null> {
  const checkbox = h('input', { type: 'checkbox' }) as HTMLInputElement;
  const run = (force: boolean, dryRun: boolean) =>
    call<Collection>('POST', 'v1/certdb/gc', { force, dryRun });
  const preview = h('div', { id: 'preview' }, collectionPreview(await run(false, true)));
  const refresh = async () => {
    const force = checkbox.checked;
    const content = await run(force, true).then(collectionPreview, () => 'The certifier does not answer.');
    if (force === checkbox.checked && preview.isConnected) render('preview', content);
  };
  checkbox.onchange = refresh;
  const timer = window.setInterval(refresh, PREVIEW_REFRESH_MS);
  const choice = h('label', {}, checkbox, ' Also free what retention keeps and open transactions need');
  const agreed = await confirm('Collect CertDB now?', 'Collect', choice, preview);
  window.clearInterval(timer);
  if (!agreed) return null;
  const freed = await run(checkbox.checked, false);
  return `Freed ${plural(freed.tuples, 'tuple')}, ${bytes(freed.bytes)}.`;
}

async function changeExtended(change: (tables: string[]) => string[]): Promise<void> {
  const { extended } = await call<CertDbStatus>('GET', 'v1/certdb');
  await call('PUT', 'v1/certdb/extended', { tables: change(extended.map(({ table }) => table)) });
}

async function copyReplica(title: string, verb: string, name?: string): Promise<string | null> {
  const explanation =
    'A serving replica is copied while it goes on working. The copy serves once it has caught up.';
  if (!(await confirm(title, verb, explanation))) return null;
  await call('POST', 'v1/replicas', { name });
  return 'The copy has started. Jobs shows its progress.';
}

/** By the name in a button's `data-action`. */
export const ACTIONS = {
  collect,
  async retention() {
    await call('PATCH', 'v1/certdb/retention', typedRetention());
    return 'Retention is saved.';
  },
  async verify() {
    const verification = await call<Verification>('POST', 'v1/verify');
    if (!verification.ok) throw new Error(describeVerification(verification));
    return describeVerification(verification);
  },
  async drain(name) {
    const explanation =
      'It finishes its open transactions and takes no new ones. It goes on applying writes.';
    if (!(await confirm(`Drain ${name}?`, 'Drain', explanation))) return null;
    await call('POST', `${replicaPath(name)}/drain`);
    return `${name} takes no new transactions.`;
  },
  async resume(name) {
    await call('POST', `${replicaPath(name)}/resume`);
    return `${name} is back in service.`;
  },
  async remove(name) {
    if (!(await confirm(`Remove ${name}?`, 'Remove', 'It can come back only as a new copy.'))) return null;
    await call('DELETE', replicaPath(name));
    return `${name} is removed.`;
  },
  'add-replica': () => copyReplica('Add a replica?', 'Add'),
  rebuild: (name) => copyReplica(`Replace the data of ${name}?`, 'Rebuild', name),
  async extend(table) {
    await changeExtended((tables) => [...tables, table]);
    return `A copy of ${table} is loading.`;
  },
  async unextend(table) {
    await changeExtended((tables) => tables.filter((other) => other !== table));
    return `${table} is back under basic certification.`;
  },
} satisfies Record<string, Action>;
