import type { ClusterStatus, Verification } from '../../certifier/admin.js';

/** An older certifier names no homes. */
export function formatStatus({ version, mode, replicas, homes = {} }: ClusterStatus): string {
  const heading = `version ${version}, certified by ${mode}`;
  if (replicas.length === 0) return `${heading}, with no replica`;
  const rows = replicas.map(({ name, state, appliedVersion, sessions, reason }) => [
    name,
    state,
    String(appliedVersion),
    String(version - appliedVersion),
    String(sessions),
    reason ?? (Object.values(homes).includes(name) ? 'home' : ''),
  ]);
  return `${heading}\n\n${table([['REPLICA', 'STATE', 'APPLIED', 'LAG', 'SESSIONS', ''], ...rows])}`;
}

export function formatHomes(homes: readonly (readonly [database: string, replica: string])[]): string {
  return table([['DATABASE', 'HOME'], ...homes]);
}

export function formatVerification({
  ok,
  version,
  replicas,
  unreachable,
  objects,
  differences,
}: Verification): string {
  const compared = `${objects} objects compared at version ${version}`;
  if (ok) return `identical: ${replicas.join(', ')} (${compared})`;
  return [
    ...differences.map(({ object, replicas }) => `differs on ${replicas.join(', ')}: ${printable(object)}`),
    ...unreachable.map((replica) => `could not be compared: ${replica}`),
    `not verified (${compared})`,
  ].join('\n');
}

function table(rows: readonly (readonly string[])[]): string {
  const width = (column: number) => Math.max(...rows.map((row) => row[column]?.length ?? 0));
  return rows
    .map((row) =>
      row
        .map((cell, column) => printable(cell).padEnd(width(column)))
        .join('  ')
        .trimEnd(),
    )
    .join('\n');
}

/** Users name their tables, and must not be able to send commands to an operator's terminal. */
function printable(text: string): string {
  return text.replace(/\p{Cc}/gu, (control) => `\\x${control.charCodeAt(0).toString(16).padStart(2, '0')}`);
}
