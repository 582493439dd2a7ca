import type pg from 'pg';

/** Held for as long as an agent runs the server. The two numbers spell "onec" and "opy". */
const AGENT_LOCK = 'SELECT pg_advisory_lock(1869505891, 1869641984)';

/** Makes sure that no other agent runs this server. */
export async function claimServer(monitor: pg.Client): Promise<void> {
  await monitor.query("SET lock_timeout = '3s'");
  await monitor.query(AGENT_LOCK).catch((error: pg.DatabaseError) => {
    throw error.code === '55P03' ? new Error('another agent is running this server') : error;
  });
  await monitor.query('RESET lock_timeout');
  await claimDatabase(monitor);
}

/** Ends the backends of an agent that died: they may hold locks, or be about to commit. */
export async function claimDatabase(client: pg.Client): Promise<void> {
  await client.query(`SELECT pg_terminate_backend(pid, 5000) FROM (
    SELECT pid FROM pg_lock_status() WHERE relation = to_regclass('pg_onecopy.pass') OR relation = to_regclass('pg_onecopy.applied')
      AND mode = 'RowExclusiveLock' GROUP BY pid) AS leftovers
    JOIN pg_stat_activity USING (pid) WHERE datname = current_database() AND backend_type = 'client backend'`);
}
