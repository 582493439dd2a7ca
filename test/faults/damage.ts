import type { Connection } from '../support/connection.js';

/** Runs `sql` on a replica's own server. Only the catalog can switch off the triggers that would refuse it. */
export async function tamper(direct: Connection, table: string, sql: string): Promise<void> {
  const triggers = (state: string) => [
    `UPDATE pg_trigger SET tgenabled = '${state}' WHERE tgrelid = '${table}'::regclass AND tgconstraint = 0`,
    `UPDATE pg_event_trigger SET evtenabled = '${state}'`,
  ];
  await direct.run('BEGIN', ...triggers('D'), sql, ...triggers('A'), 'COMMIT');
  await direct.end();
}
