import type { BusyClient } from '../../../shared/clients.js';
import type { Activity } from '../../admin.js';
import { call, Refusal } from './api.js';
import { type Content, render } from './dom.js';
import { duration, plural } from './format.js';
import { badge, code, empty, note, table } from './widgets.js';

const TIMEOUT_MS = 5000;

/** PostgreSQL's names for what a lock is on. */
const LOCKS: Readonly<Record<string, string>> = {
  transactionid: 'a row',
  tuple: 'a row',
  relation: 'a table',
  advisory: 'an advisory lock',
};

let asking = false;
/** The read token may not see statements, which hold values. */
let forbidden = false;

/** It asks every replica, so the rest of the page does not wait for it. */
export async function showActivity(): Promise<void> {
  if (asking || forbidden) return;
  asking = true;
  try {
    render(
      'clients',
      ...clientTable(await call<Activity>('GET', 'v1/activity', undefined, AbortSignal.timeout(TIMEOUT_MS))),
    );
  } catch (error) {
    forbidden = error instanceof Refusal && error.code === 'read_only_token';
    render(
      'clients',
      empty(forbidden ? 'Statements hold values, so they need the full token.' : 'No answer.'),
    );
  }
  asking = false;
}

function clientTable({ clients, omitted, silent }: Activity): Content[] {
  const blocked = (pid: number) => clients.filter(({ blockers }) => blockers.includes(pid)).length;
  return [
    table(clients, 'No statement is running, and no transaction is open.', [
      { title: 'Process', cell: ({ pid, user, database }) => [String(pid), note(`${user} in ${database}`)] },
      { title: 'Replica', class: 'optional', cell: ({ replica }) => replica },
      { title: 'State', cell: (client) => stateOf(client, blocked(client.pid)) },
      { title: 'For', class: 'end', cell: ({ stateMs }) => duration(stateMs) },
      { title: 'Transaction', class: 'end optional', cell: ({ transactionMs }) => duration(transactionMs) },
      { title: 'Statement', cell: ({ query }) => code(query) },
    ]),
    omitted > 0 && note(`And ${plural(omitted, 'younger transaction')}.`),
    silent.length > 0 && note(`No answer from ${silent.join(', ')}.`),
  ];
}

function stateOf({ state, awaits, blockers }: BusyClient, waiters: number): Content[] {
  return [
    awaits
      ? badge('warn', `waits for ${LOCKS[awaits] ?? 'a lock'}`)
      : badge(state === 'active' ? 'busy' : 'muted', state),
    blockers.length > 0 && note(`behind ${blockers.join(', ')}`),
    waiters > 0 && note(`holds up ${plural(waiters, 'other')}`),
  ];
}
