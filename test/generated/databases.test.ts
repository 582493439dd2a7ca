// Random commands about databases and the roles that they share, on one plain server and on a cluster whose replicas are killed.
// TEST_SEED chooses them, and TEST_COMMANDS says how many.
import type pg from 'pg';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { Random, SEED } from '../history/random.js';
import { type Cluster, startCluster } from '../support/cluster.js';
import type { Connection } from '../support/connection.js';
import { type Postgres, startPostgres } from '../support/postgres.js';
import { until } from '../support/until.js';

const COMMANDS = Number(process.env.TEST_COMMANDS ?? 30);
const [DATABASES, ROLES, REPLICAS] = [
  ['a', 'b', 'c'],
  ['ann', 'bob'],
  ['r1', 'r2', 'r3'],
];
const PROPERTIES = `SELECT datname, datdba::regrole::text, datconnlimit, datistemplate, shobj_description(oid, 'pg_database'),
    ARRAY(SELECT concat_ws(' ', grantee::regrole, privilege_type) FROM aclexplode(coalesce(datacl, acldefault('d', datdba))) ORDER BY 1),
    (SELECT array_agg(concat(setrole::regrole, setconfig) ORDER BY setrole::regrole::text) FROM pg_db_role_setting WHERE setdatabase = d.oid) AS settings
  FROM pg_database d WHERE length(datname) = 1 ORDER BY 1`;

let cluster: Cluster;
let plain: Postgres;

beforeAll(async () => {
  [cluster, plain] = await Promise.all([startCluster({ flags: ['--rebuild=off'] }), startPostgres()]);
});
afterAll(() => Promise.all([cluster?.stop(), plain?.stop()]));

function command(random: Random, existing: readonly string[], step: number): string {
  const known = () => random.pick(existing.length > 0 && random.below(8) > 0 ? existing : DATABASES);
  const [database, fresh, role] = [known(), random.pick(DATABASES), random.pick(ROLES)];
  if (existing.length === 0) return `CREATE DATABASE ${fresh}`;
  const table = 'CREATE TABLE IF NOT EXISTS t (id serial PRIMARY KEY, step int)';
  return random.pick([
    `CREATE DATABASE ${fresh} OWNER ${role}`,
    `CREATE DATABASE ${fresh} TEMPLATE ${database}`,
    `DROP DATABASE ${database}`,
    `ALTER DATABASE ${database} RENAME TO ${fresh}`,
    `ALTER DATABASE ${database} OWNER TO ${role}`,
    `ALTER DATABASE ${database} CONNECTION LIMIT ${50 + step}`,
    `ALTER ROLE ${role} IN DATABASE ${database} SET work_mem = '${1 + step}MB'`,
    `COMMENT ON DATABASE ${database} IS 'step ${step}'`,
    `${random.pick([`GRANT CREATE ON DATABASE ${database} TO`, `REVOKE ALL ON DATABASE ${database} FROM`])} ${role}`,
    `CREATE ROLE ${role}`,
    `CREATE ROLE ${role}`,
    `DROP ROLE ${role}`,
    `REASSIGN OWNED BY ${role} TO postgres; DROP OWNED BY ${role}`,
    `${table}; GRANT SELECT ON t TO ${role}`,
    ...Array<string>(4).fill(`${table}; INSERT INTO t (step) VALUES (${step})`),
  ]);
}

async function outcome(connecting: Promise<Connection>, sql: string): Promise<unknown> {
  const connection = await connecting;
  return connection
    .run(sql)
    .catch((error: pg.DatabaseError) => error.code)
    .finally(() => connection.end());
}

test('generated commands about databases do what they do on one server', {
  timeout: 120_000 + COMMANDS * 3000,
}, async () => {
  const random = new Random('databases');
  const history: string[] = [];
  const both = async (database: string, replica: string, sql: string) => {
    history.push(`${replica} in ${database}: ${sql}`);
    const expected = await outcome(plain.connect({ database }), sql);
    const found = await outcome(cluster.connect({ database, replica }), sql);
    expect(found, `TEST_SEED=${SEED}\n${history.join('\n')}`).toEqual(expected);
    return expected;
  };
  const existing = async (replica: string) =>
    ((await both('postgres', replica, PROPERTIES)) as { datname: string }[]).map(({ datname }) => datname);

  let killed: string | null = null;
  for (let step = 0; step < COMMANDS; step += 1) {
    const replica = random.pick(REPLICAS.filter((name) => name !== killed));
    const databases = await existing(replica);
    history.pop();
    const sql = command(random, databases, step);
    // One server would copy the database that the command runs in.
    const places = ['postgres', ...databases.filter((name) => !sql.endsWith(`TEMPLATE ${name}`))];
    const running = both(random.pick(places), replica, sql);
    if (killed === null && random.below(15) === 0) {
      killed = random.pick(REPLICAS.filter((name) => name !== replica));
      await cluster.killReplica(killed);
    }
    await running;
    if (killed === null || random.below(4) > 0) continue;
    await cluster.untilServing();
    killed = null;
  }

  await cluster.untilServing();
  for (const replica of REPLICAS) {
    for (const database of ['postgres', ...(await existing(replica))])
      await both(database, replica, 'SELECT array_agg(step ORDER BY step), count(DISTINCT id) FROM t');
    const server = await cluster.direct(replica);
    await until(() =>
      server.value("SELECT count(*) = 0 FROM pg_database WHERE datname ~ '^onecopy_(new|dropped)'"),
    );
  }
  await cluster.expectConverged();
});
