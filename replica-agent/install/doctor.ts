import pg from 'pg';
import { messageOf, OperatorError } from '../../shared/errors.js';
import { column } from '../copy/connect.js';
import { neighboursOf } from '../copy/neighbours.js';
import { USER_SCHEMA } from '../snapshot/definitions.js';
import { faultsOf, OLDEST_MAJOR, readFacts, readLibraries, releaseFault } from './inspect.js';

const CONNECT_TIMEOUT_MS = 10_000;
const MAX_NAMES = 10;

/** Adoption fails, or something breaks with it, unless each `stop` is mended. A `note` tells of a change. */
export interface Finding {
  readonly level: 'stop' | 'note';
  readonly message: string;
}

/** A query for the names of what is at fault, and what to say if there are any. */
type Check = readonly [level: Finding['level'], names: string, say: (names: string) => string];

const relations = (condition: string): string =>
  `SELECT c.oid::regclass::text FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace WHERE ${USER_SCHEMA} AND ${condition}`;
const THIS_DATABASE = '(SELECT oid FROM pg_database WHERE datname = current_database())';

// biome-ignore format: a table reads best with one row to a check
const OF_ANY_SERVER: readonly Check[] = [
  ['stop', `SELECT setting FROM pg_settings WHERE name = 'password_encryption' AND setting <> 'scram-sha-256'`,
    (value) => `password_encryption is ${value}, so roles could not log in with a new password: set it to scram-sha-256`],
  ['stop', `SELECT name FROM pg_settings WHERE name = 'event_triggers' AND setting = 'off'`,
    () => 'event_triggers is off, so writes would be refused: turn it on'],
  ['stop', `SELECT 'pg_hba.conf' FROM pg_hba_file_rules HAVING bool_or(auth_method IN ('scram-sha-256', 'md5', 'trust')) IS NOT TRUE`,
    () => "pg_hba.conf has no scram-sha-256 rule, which the agent needs to log in as your applications' roles"],
  ['note', `SELECT setting FROM pg_settings WHERE name = 'max_connections' AND setting::int < 50`,
    (value) => `max_connections is ${value}, and one replica must have room for all writing clients and about 10 of the agent's`],
];

// biome-ignore format: as above
const OF_ADOPTED: readonly Check[] = [
  ['stop', `SELECT quote_ident(rolname) FROM pg_authid WHERE rolcanlogin AND rolpassword ^@ 'md5'`,
    (names) => `these roles have MD5 passwords, and the balancer takes only SCRAM: ${names}; set each again`],
  ['note', 'SELECT quote_ident(rolname) FROM pg_authid WHERE rolcanlogin AND rolpassword IS NULL',
    (names) => `these roles have no password, and so cannot log in through a balancer: ${names}`],
  ['stop', `SELECT nspname FROM pg_namespace WHERE nspname = 'pg_onecopy'`,
    () => 'the database is a replica already: to adopt it anew, first remove onecopy from it'],
  ['stop', 'SELECT gid FROM pg_prepared_xacts WHERE database = current_database()',
    (names) => `these transactions are prepared, and would commit on this replica alone: ${names}; finish them`],
  ['stop', `SELECT quote_ident(subname) FROM pg_subscription WHERE subdbid = ${THIS_DATABASE} AND subenabled`,
    (names) => `the writes of these subscriptions would be refused: ${names}; drop them`],
  ['stop', `SELECT quote_ident(evtname) FROM pg_event_trigger WHERE evtevent = 'login' AND evtenabled <> 'D'`,
    (names) => `these event triggers fire at login, before their writes can be captured: ${names}; drop them`],
  ['stop', relations(`EXISTS (SELECT FROM pg_partitioned_table p, pg_opclass o WHERE partrelid = c.oid AND partstrat = 'h'
      AND o.oid = ANY (partclass) AND opcintype = 'anyenum'::regtype)`),
    (names) => `these tables are hashed by an enum, whose values hash differently on each replica: ${names}; partition them by list`],
  ['note', `SELECT extname FROM pg_extension WHERE extname IN ('pg_cron', 'timescaledb', 'citus', 'pglogical')`,
    (names) => `these extensions write by themselves, which is refused on a replica: ${names}`],
  ['note', relations(`relpersistence = 'u' AND relkind IN ('r', 'S')`),
    (names) => `these are unlogged, and will be rewritten as logged: ${names}`],
  ['note', relations(`reltablespace <> 0`),
    (names) => `these are in tablespaces, which other replicas will not have: ${names}`],
  ['note', relations(`relkind = 'f'`),
    (names) => `these foreign tables are outside the guarantee: ${names}`],
  ['note', `SELECT DISTINCT quote_ident(usename) FROM pg_stat_activity
      WHERE datname = current_database() AND backend_type = 'client backend' AND pid <> pg_backend_pid()`,
    (names) => `these roles are connected, and from adoption on can write only through a balancer: ${names}`],
];

const EXTENSIONS = `SELECT extname FROM pg_extension`;
const LACKING =
  'SELECT name FROM unnest($1::text[]) AS name WHERE name NOT IN (SELECT a.name FROM pg_available_extensions a) ORDER BY 1';

function listed(names: readonly string[]): string {
  const more = names.length - MAX_NAMES;
  return names.toSorted().slice(0, MAX_NAMES).join(', ') + (more > 0 ? ` and ${more} more` : '');
}

const stop = (message: string): Finding => ({ level: 'stop', message });

/** All that stands in the way of adopting a database, and of copying it to the `others`. It only reads. */
export function examine(url: string, others: readonly string[]): Promise<Finding[]> {
  return reading(url, async (client) => {
    const { findings, facts, legible } = await ofServer(client, OF_ADOPTED);
    if (!legible) return findings;
    const left = await neighboursOf(client, facts.database);
    if (left.length > 0)
      findings.push({
        level: 'note',
        message: `these databases are left alone, unless --adopt names them: ${listed(left)}`,
      });
    for (const other of others) {
      const found = await reading(other, (target) => ofTarget(client, facts.major, target)).catch((error) => [
        stop(messageOf(error)),
      ]);
      findings.push(
        ...found.map(({ level, message }) => ({ level, message: `on ${new URL(other).host}, ${message}` })),
      );
    }
    return findings.toSorted((a, b) => Number(a.level === 'note') - Number(b.level === 'note'));
  });
}

async function ofServer(client: pg.Client, checks: readonly Check[]) {
  const facts = await readFacts(client);
  const findings = faultsOf(facts).map(stop);
  const advice = releaseFault(facts, 'oldest') ? null : releaseFault(facts, 'advised');
  if (advice) findings.push({ level: 'note', message: advice });
  const legible = facts.superuser && facts.major >= OLDEST_MAJOR;
  for (const [level, query, say] of legible ? [...OF_ANY_SERVER, ...checks] : []) {
    const names = await column(client, query);
    if (names.length > 0) findings.push({ level, message: say(listed(names)) });
  }
  return { findings, facts, legible };
}

async function ofTarget(source: pg.Client, sourceMajor: number, target: pg.Client): Promise<Finding[]> {
  const { findings, facts, legible } = await ofServer(target, []);
  if (!legible) return findings;
  if (facts.major < sourceMajor)
    findings.push(stop(`PostgreSQL ${facts.major} is older than the source's ${sourceMajor}`));
  const lacking = await column(target, LACKING, [await column(source, EXTENSIONS)]);
  if (lacking.length > 0) findings.push(stop(`these extensions are not installed: ${listed(lacking)}`));
  const theirs = await readLibraries(target);
  for (const { library, version, used } of await readLibraries(source)) {
    const found = theirs.find((other) => other.library === library)?.version ?? 'missing';
    if (used && found !== version)
      findings.push(stop(`${library} is ${found} and not ${version}, so text could sort differently`));
  }
  return findings;
}

async function reading<Result>(
  connectionString: string,
  work: (client: pg.Client) => Promise<Result>,
): Promise<Result> {
  const options = '-c default_transaction_read_only=on -c search_path=pg_catalog';
  const client = new pg.Client({ connectionString, options, connectionTimeoutMillis: CONNECT_TIMEOUT_MS });
  // The next statement reports a lost connection.
  client.on('error', () => {});
  await client.connect().catch((error) => {
    throw new OperatorError(`cannot connect to the server: ${messageOf(error) || error.code}`);
  });
  return work(client).finally(() => client.end());
}
