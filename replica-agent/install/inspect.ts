import type pg from 'pg';
import { OperatorError } from '../../shared/errors.js';
import type { CollationLibrary } from '../../shared/links/certifier-link.js';

export const OLDEST_MAJOR = 15;
const NEWEST_MAJOR = 18;
/**
 * We update rows of pg_class inside transactions. Before the `oldest` minor release that can lose what
 * VACUUM or CREATE INDEX writes there in place, and so corrupt an index. The `advised` one mends a
 * rarer race, between an update of a catalog and its vacuuming.
 */
const MINORS: Readonly<Record<number, { readonly oldest: number; readonly advised: number }>> = {
  15: { oldest: 9, advised: 11 },
  16: { oldest: 5, advised: 7 },
  17: { oldest: 1, advised: 3 },
};

interface ServerFacts {
  readonly major: number;
  readonly minor: number;
  readonly superuser: boolean;
  readonly standby: boolean;
  readonly trackCounts: boolean;
  readonly encoding: string;
  readonly database: string;
  readonly collation: string;
  readonly ctype: string;
  readonly hasData: boolean;
}

const FACTS = `
  SELECT current_setting('server_version_num')::int / 10000 AS major,
    current_setting('server_version_num')::int % 10000 AS minor,
    current_setting('is_superuser')::bool AS superuser, pg_is_in_recovery() AS standby,
    current_setting('track_counts')::bool AS "trackCounts", pg_encoding_to_char(encoding) AS encoding,
    datname AS database, datctype AS ctype,
    concat_ws(' ', datcollate, to_jsonb(d) ->> 'daticulocale', to_jsonb(d) ->> 'datlocale') AS collation,
    EXISTS (SELECT FROM pg_namespace n WHERE nspname !~ '^pg_' AND nspname <> 'information_schema'
      AND (nspname <> 'public' OR EXISTS (SELECT FROM pg_depend WHERE refobjid = n.oid)))
      OR EXISTS (SELECT FROM pg_largeobject_metadata) AS "hasData"
  FROM pg_database d WHERE datname = current_database()`;

/** A library has one version for all of its collations, but that ICU adds each locale's to that of its root. */
const LIBRARIES = `
  SELECT library, version, d.datlocprovider = provider AND own IS NOT NULL OR EXISTS (
      SELECT FROM pg_depend JOIN pg_collation c ON c.oid = refobjid
      WHERE refclassid = 'pg_collation'::regclass AND objid >= 16384 AND collprovider = provider
        AND collversion IS NOT NULL) AS used
  FROM pg_database d, pg_database_collation_actual_version(d.oid) AS own, LATERAL (VALUES
    ('libc', 'c'::"char", coalesce(CASE d.datlocprovider WHEN 'c' THEN own END, (
      SELECT pg_collation_actual_version(oid) FROM pg_collation
      WHERE collprovider = 'c' AND collversion IS NOT NULL ORDER BY oid LIMIT 1))),
    ('ICU', 'i', (SELECT pg_collation_actual_version(oid) FROM pg_collation WHERE collname = 'und-x-icu' AND oid < 16384))
  ) AS libraries (library, provider, version)
  WHERE datname = current_database() AND version IS NOT NULL`;

export interface Inspection {
  readonly libraries: readonly Omit<CollationLibrary, 'accepted'>[];
  /** What the operator should change, though the server can be a replica. */
  readonly warning: string | null;
  readonly hasData: boolean;
  /** What must be equal on all replicas. */
  readonly traits: Readonly<Record<string, string>>;
}

/** Checks that a server can be a replica, and says what to change if it cannot. */
export async function inspectServer(client: pg.ClientBase): Promise<Inspection> {
  const facts = await readFacts(client);
  const [fault] = faultsOf(facts);
  if (fault) throw new OperatorError(fault);
  const { hasData, database, encoding, collation, ctype } = facts;
  const libraries = await readLibraries(client);
  const warning = releaseFault(facts, 'advised');
  return { hasData, traits: { database, encoding, collation, ctype }, libraries, warning };
}

export async function readFacts(client: pg.ClientBase): Promise<ServerFacts> {
  const [facts] = (await client.query<ServerFacts>(FACTS)).rows;
  if (!facts) throw new OperatorError('the database has vanished');
  return facts;
}

export async function readLibraries(client: pg.ClientBase): Promise<Inspection['libraries']> {
  return (await client.query<Inspection['libraries'][number]>(LIBRARIES)).rows;
}

export function releaseFault(
  { major, minor }: Pick<ServerFacts, 'major' | 'minor'>,
  level: 'oldest' | 'advised',
): string | null {
  const minors = MINORS[major];
  if (!minors || minor >= minors[level]) return null;
  return `PostgreSQL ${major}.${minor} can corrupt its catalog when onecopy updates it: upgrade to ${major}.${minors.advised} or later`;
}

export function faultsOf(facts: ServerFacts): string[] {
  return [
    (facts.major < OLDEST_MAJOR || facts.major > NEWEST_MAJOR) &&
      `the server is PostgreSQL ${facts.major}: use ${OLDEST_MAJOR} to ${NEWEST_MAJOR}`,
    !facts.superuser && "the agent's role is not a superuser: run ALTER ROLE ... SUPERUSER",
    facts.standby && 'the server is a standby: promote it, or use one that takes writes',
    !facts.trackCounts && 'track_counts is off: turn it on in postgresql.conf',
    facts.encoding !== 'UTF8' &&
      `database "${facts.database}" has encoding ${facts.encoding}: create it with ENCODING 'UTF8'`,
    releaseFault(facts, 'oldest'),
  ].filter((fault) => typeof fault === 'string');
}

/** The SQL that gives roles on other servers this one's verifiers: equal passwords have unequal salts. */
export async function verifierStatements(client: pg.ClientBase): Promise<string[]> {
  const { rows } = await client.query<{ sql: string }>(`
    SELECT format('UPDATE pg_authid SET rolpassword = %L WHERE rolname = %L', rolpassword, rolname) AS sql
    FROM pg_authid WHERE rolpassword LIKE 'SCRAM-%' AND (rolname <> current_user OR rolname = 'postgres')`);
  return rows.map((row) => row.sql);
}
