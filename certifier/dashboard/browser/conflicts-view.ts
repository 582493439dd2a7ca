import type { ConflictReport } from '../../admin.js';
import type { Overview } from '../overview.js';
import { byId, h, render } from './dom.js';
import { bytes, count, timeOfDay } from './format.js';
import { badge, bar, button, code, empty, facts, note, stack, table } from './widgets.js';

type Conflict = ConflictReport['recent'][number];

const ROWS_SHOWN = 8;
const SUGGESTIONS_SHOWN = 5;

const CAUSES: Readonly<Record<Conflict['cause'], string>> = {
  read: 'a read lost to a write',
  join: 'a join lost to a write',
  key: 'both wrote one row or key',
  schema: 'its definition changed',
  structure: 'the reads and writes could not be ordered',
};
const TONE_OF_COPY = { loading: 'busy', ready: 'good', failed: 'bad' } as const;

export function showConflicts(overview: Overview): void {
  const { totals, replicas, lanes } = overview.status;
  const { tables, shapes, recent } = overview.conflicts;
  render(
    'contention',
    facts({
      'Lost at the certifier': count(totals.conflicts),
      'Lost on a replica': count(replicas.reduce((sum, replica) => sum + replica.totals.localAborts, 0)),
      'Open for too long to be checked': count(totals.tooOld),
      'Run again by a balancer': count(totals.replays),
      'Hidden from the client that way': count(totals.rescued),
      'Aborts that clients saw': count(totals.aborts),
    }),
  );
  render(
    'conflict-tables',
    ranking(
      'Table',
      tables.map(({ table, aborts }) => ({ text: table, aborts })),
    ),
  );
  render(
    'conflict-shapes',
    ranking(
      'Statement',
      shapes.map(({ shape, aborts }) => ({ text: shape, aborts })),
    ),
  );
  showRecent(recent);

  const busiest = lanes.toSorted((a, b) => b.waiting - a.waiting || b.grants - a.grants).slice(0, ROWS_SHOWN);
  render(
    'lanes',
    table(busiest, 'No lane is in use. Lanes appear when clients declare them or keep losing on one key.', [
      { title: 'Lane', cell: (lane) => code(lane.name) },
      { title: 'State', cell: (lane) => (lane.held ? badge('busy', 'held') : badge('muted', 'free')) },
      { title: 'Waiting', class: 'end', cell: (lane) => count(lane.waiting) },
      { title: 'Turns so far', class: 'end', cell: (lane) => count(lane.grants) },
    ]),
  );
  render('extended', extendedTables(overview));
}

function ranking(title: string, entries: readonly { text: string; aborts: number }[]): HTMLElement {
  const worst = entries
    .filter(({ aborts }) => aborts > 0)
    .toSorted((a, b) => b.aborts - a.aborts)
    .slice(0, ROWS_SHOWN);
  const most = worst[0]?.aborts ?? 1;
  return table(worst, `No ${title.toLowerCase()} is known to have lost at the certifier.`, [
    { title, cell: ({ text, aborts }) => [code(text), bar(aborts / most, 'Against the worst')] },
    { title: 'Losses', class: 'end', cell: ({ aborts }) => count(aborts) },
  ]);
}

/** Under load the whole list turns over each second, so it stands still while somebody reads it. */
function showRecent(recent: readonly Conflict[]): void {
  const isRead = byId('recent').querySelector('details[open], details:hover, :focus-visible') !== null;
  byId('recent-paused').hidden = !isRead;
  if (isRead) return;
  render(
    'recent',
    ...recent.slice(0, ROWS_SHOWN).map(conflictDetails),
    recent.length === 0 && empty('No conflicts yet.'),
  );
}

function conflictDetails(conflict: Conflict): HTMLElement {
  const { atMs, table, cause, snapshot, winner, replica, read, loserShapes, winnerShapes } = conflict;
  const statements = (shapes: readonly string[]) =>
    shapes.length > 0 ? shapes.map(code) : [note('Its statements are not known.')];
  return h(
    'details',
    {},
    h(
      'summary',
      {},
      h('span', { class: 'muted' }, `${timeOfDay(atMs)} `),
      code(table),
      `: ${CAUSES[cause]} `,
      h('small', { class: 'optional' }, `(version ${count(winner)})`),
    ),
    h(
      'div',
      { class: 'duel' },
      stack(
        h(
          'strong',
          { class: 'bad' },
          `Lost, with snapshot ${count(snapshot)}${replica ? ` on ${replica}` : ''}`,
        ),
        read && h('p', {}, 'It read ', code(read)),
        ...statements(loserShapes),
      ),
      stack(h('strong', { class: 'good' }, `Won, as version ${count(winner)}`), ...statements(winnerShapes)),
    ),
  );
}

function extendedTables({ certdb: { extended }, conflicts }: Overview): HTMLElement {
  const suggested = conflicts.tables
    .filter(({ table, joinAborts }) => joinAborts > 0 && !extended.some((chosen) => chosen.table === table))
    .toSorted((a, b) => b.joinAborts - a.joinAborts)
    .slice(0, SUGGESTIONS_SHOWN);
  return stack(
    table(
      extended,
      'No table is chosen. The certifier checks a join exactly once it has copies of all its tables.',
      [
        { title: 'Table', cell: (row) => code(row.table) },
        {
          title: 'Copy',
          cell: ({ state, reason }) => [badge(TONE_OF_COPY[state], state), reason && note(reason)],
        },
        { title: 'Size', class: 'end', cell: (row) => bytes(row.bytes) },
        { title: 'Actions', class: 'end', cell: (row) => button('Remove', 'unextend', row.table) },
      ],
    ),
    suggested.length > 0 &&
      table(suggested, '', [
        { title: 'Suggested', cell: (row) => code(row.table) },
        { title: 'Losses through a join', class: 'end', cell: (row) => count(row.joinAborts) },
        { title: 'Actions', class: 'end', cell: (row) => button('Add', 'extend', row.table) },
      ]),
  );
}
