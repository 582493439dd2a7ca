import type pg from 'pg';
import { OperatorError } from '../../shared/errors.js';

const OLDEST_MAJOR = 15;
const NEWEST_MAJOR = 18;

interface ServerFacts {
  readonly major: number;
  readonly superuser: boolean;
  readonly standby: boolean;
  readonly trackCounts: boolean;
  readonly encoding: string;
  readonly database: string;
  readonly collation: string;
  readonly ctype: string;
  readonly hasData: boolean;
  readonly largeObjects: boolean;
}

const FACTS = `
  SELECT current_setting('server_version_num')::int / 10000 AS major,
    current_setting('is_superuser')::bool AS superuser, pg_is_in_recovery() AS standby,
    current_setting('track_counts')::bool AS "trackCounts", pg_encoding_to_char(encoding) AS encoding,
    datname AS database, datctype AS ctype,
    concat_ws(' ', datcollate, to_jsonb(d) ->> 'daticulocale', to_jsonb(d) ->> 'datlocale') AS collation,
    EXISTS (SELECT FROM pg_namespace n WHERE nspname !~ '^pg_' AND nspname <> 'information_schema'
      AND (nspname <> 'public' OR EXISTS (SELECT FROM pg_depend WHERE refobjid = n.oid))) AS "hasData",
    EXISTS (SELECT FROM pg_largeobject_metadata) AS "largeObjects"
  FROM pg_database d WHERE datname = current_database()`;

export interface Inspection {
  readonly hasData: boolean;
  /** What must be equal on all replicas. */
  readonly traits: Readonly<Record<string, string>>;
}

/** Checks that a server can be a replica, and says what to change if it cannot. */
export async function inspectServer(client: pg.ClientBase): Promise<Inspection> {
  const [facts] = (await client.query<ServerFacts>(FACTS)).rows;
  if (!facts) throw new OperatorError('the database has vanished');
  const fault = faultOf(facts);
  if (fault) throw new OperatorError(fault);
  const { hasData, database, encoding, collation, ctype } = facts;
  return { hasData, traits: { database, encoding, collation, ctype } };
}

function faultOf(facts: ServerFacts): string | null {
  if (facts.major < OLDEST_MAJOR || facts.major > NEWEST_MAJOR) {
    return `the server is PostgreSQL ${facts.major}: use ${OLDEST_MAJOR} to ${NEWEST_MAJOR}`;
  }
  if (!facts.superuser) return "the agent's role is not a superuser: run ALTER ROLE ... SUPERUSER";
  if (facts.standby) return 'the server is a standby: promote it, or use one that takes writes';
  if (!facts.trackCounts) return 'track_counts is off: turn it on in postgresql.conf';
  if (facts.encoding !== 'UTF8') {
    return `database "${facts.database}" has encoding ${facts.encoding}: create it with ENCODING 'UTF8'`;
  }
  if (facts.largeObjects)
    return 'the database holds large objects, which do not replicate: move them to bytea columns';
  return null;
}

/** The SQL that gives roles on other servers this one's verifiers: equal passwords have unequal salts. */
export async function verifierStatements(client: pg.ClientBase): Promise<string[]> {
  const { rows } = await client.query<{ sql: string }>(`
    SELECT format('UPDATE pg_authid SET rolpassword = %L WHERE rolname = %L', rolpassword, rolname) AS sql
    FROM pg_authid WHERE rolpassword LIKE 'SCRAM-%' AND (rolname <> current_user OR rolname = 'postgres')`);
  return rows.map((row) => row.sql);
}
