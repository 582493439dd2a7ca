import { pbkdf2Sync } from 'node:crypto';
import pg from 'pg';
import { sign, storedKeyOf } from '../../shared/wire/scram.js';
import { column } from './connect.js';

const { escapeIdentifier: identifier, escapeLiteral: literal } = pg;

/** What belongs to the server or to the database as a whole, and so is not in a dump of its contents. */
export interface Globals {
  readonly roles: readonly Role[];
  readonly memberships: readonly RoleGrant[];
  readonly settings: readonly Setting[];
  /** A row of pg_database, whose columns differ between releases. */
  readonly database: Readonly<Record<string, string | null>>;
  readonly grants: readonly { privilege: string; grantee: string; grantable: boolean }[];
}

interface Role {
  readonly name: string;
  readonly options: string;
  readonly verifier: string | null;
}

interface RoleGrant {
  readonly role: string;
  readonly member: string;
  /** Null for the superuser that initdb made, whatever its name. */
  readonly grantor: string | null;
  readonly admin: boolean;
  /** Null before release 16. */
  readonly options: string | null;
}

interface Setting {
  readonly role: string | null;
  readonly inDatabase: boolean;
  readonly name: string;
  readonly value: string;
}

const ATTRIBUTES = Object.entries({
  rolsuper: 'SUPERUSER',
  rolinherit: 'INHERIT',
  rolcreaterole: 'CREATEROLE',
  rolcreatedb: 'CREATEDB',
  rolcanlogin: 'LOGIN',
  rolreplication: 'REPLICATION',
  rolbypassrls: 'BYPASSRLS',
}).map(([field, word]) => `CASE WHEN ${field} THEN '${word}' ELSE 'NO${word}' END`);

const ROLES = `SELECT rolname AS name, rolpassword AS verifier, concat_ws(' ', ${ATTRIBUTES},
    'CONNECTION LIMIT', rolconnlimit, 'VALID UNTIL', quote_literal(coalesce(rolvaliduntil, 'infinity'))) AS options
  FROM pg_authid WHERE rolname !~ '^pg_'`;

/** In the order granted, since a grantor needs its own grant first. */
const MEMBERSHIPS = `SELECT r.rolname AS role, m.rolname AS member, g.rolname AS grantor, admin_option AS admin,
    'INHERIT ' || (to_jsonb(a) ->> 'inherit_option') || ', SET ' || (to_jsonb(a) ->> 'set_option') AS options
  FROM pg_auth_members a JOIN pg_authid r ON r.oid = roleid JOIN pg_authid m ON m.oid = member
    LEFT JOIN pg_authid g ON g.oid = grantor AND g.oid <> 10
  WHERE m.rolname !~ '^pg_' ORDER BY (to_jsonb(a) ->> 'oid')::oid`;

const SETTINGS = `SELECT rolname AS role, setdatabase <> 0 AS "inDatabase",
    split_part(item, '=', 1) AS name, substr(item, strpos(item, '=') + 1) AS value
  FROM pg_db_role_setting LEFT JOIN pg_authid a ON a.oid = setrole, unnest(setconfig) AS item
  WHERE setrole <> 1 AND setdatabase IN (0, (SELECT oid FROM pg_database WHERE datname = current_database()))`;

const DATABASE = `SELECT to_jsonb(d) || jsonb_build_object('owner', pg_get_userbyid(datdba),
    'encoding', pg_encoding_to_char(encoding), 'comment', shobj_description(oid, 'pg_database'))
  FROM pg_database d WHERE datname = current_database()`;

const GRANTS = `SELECT privilege_type AS privilege, is_grantable AS grantable,
    CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END AS grantee
  FROM pg_database, aclexplode(nullif(coalesce(datacl, acldefault('d', datdba)), '{}'))
  WHERE datname = current_database()`;

export async function readGlobals(source: pg.ClientBase): Promise<Globals> {
  const [database = {}] = await column<Globals['database']>(source, DATABASE);
  return {
    roles: (await source.query(ROLES)).rows,
    memberships: (await source.query(MEMBERSHIPS)).rows,
    settings: (await source.query(SETTINGS)).rows,
    grants: (await source.query(GRANTS)).rows,
    database,
  };
}

/**
 * Makes the target's roles like the source's, all at once. The role that we came in as keeps its
 * powers and its password, and takes the source's verifier only if that is of the same password.
 */
export async function writeRoles(target: pg.Client, globals: Globals, password: string): Promise<void> {
  const existing = new Set(await column(target, 'SELECT rolname FROM pg_authid'));
  const copied = new Set(globals.roles.map(({ name }) => name));
  const statements = globals.roles.flatMap(({ name, options, verifier }) => {
    const role = `ROLE ${identifier(name)}`;
    const secret = `PASSWORD ${verifier === null ? 'NULL' : literal(verifier)}`;
    if (name === target.user) return isVerifierOf(verifier, password) ? [`ALTER ${role} ${secret}`] : [];
    return [
      `${existing.has(name) ? 'ALTER' : 'CREATE'} ${role} ${options} ${secret}`,
      `ALTER ${role} RESET ALL`,
    ];
  });
  const stale = (await target.query<RoleGrant>(MEMBERSHIPS)).rows.filter(({ member }) => copied.has(member));
  for (const grant of stale.reverse()) {
    const { role, member } = grant;
    statements.push(`REVOKE ${identifier(role)} FROM ${identifier(member)}${grantedBy(grant)} CASCADE`);
  }
  for (const grant of globals.memberships) {
    const options = [grant.admin && 'ADMIN OPTION', grant.options].filter(Boolean).join(', ');
    const clause = `${options && ` WITH ${options}`}${grantedBy(grant)}`;
    statements.push(`GRANT ${identifier(grant.role)} TO ${identifier(grant.member)}${clause}`);
  }
  await target.query(statements.join(';\n'));
}

/** Before release 16 a grantor is only a remark, and may have no right to grant. */
function grantedBy({ grantor, options }: RoleGrant): string {
  return grantor === null || options === null ? '' : ` GRANTED BY ${identifier(grantor)}`;
}

function isVerifierOf(verifier: string | null, password: string): boolean {
  const [, rounds, salt = '', storedKey] = /^SCRAM-SHA-256\$(\d+):(.+)\$(.+):/.exec(verifier ?? '') ?? [];
  if (!storedKey) return false;
  const salted = pbkdf2Sync(password, Buffer.from(salt, 'base64'), Number(rounds), 32, 'sha256');
  return storedKeyOf(sign(salted, 'Client Key')).toString('base64') === storedKey;
}

/** The options of CREATE DATABASE that give it the encoding and locale of this row of pg_database. */
export function localeOptions(database: Globals['database']): Record<string, string> {
  const provider = { c: 'libc', i: 'icu', b: 'builtin' }[String(database.datlocprovider)];
  const options = Object.entries({
    encoding: database.encoding,
    lc_collate: database.datcollate,
    lc_ctype: database.datctype,
    locale_provider: provider,
    [provider === 'icu' ? 'icu_locale' : 'builtin_locale']: database.datlocale ?? database.daticulocale,
    icu_rules: database.daticurules,
  });
  return Object.fromEntries(options.flatMap(([option, value]) => (value ? [[option, value]] : [])));
}

export async function createDatabase(
  target: pg.ClientBase,
  name: string,
  { database }: Globals,
): Promise<void> {
  const options = Object.entries({ owner: database.owner ?? '', ...localeOptions(database) }).map(
    ([option, value]) => `${option} ${literal(value)}`,
  );
  // Only superusers get in, until `writeProperties`.
  await target.query(
    `CREATE DATABASE ${identifier(name)} TEMPLATE template0 CONNECTION LIMIT 0 ${options.join(' ')}`,
  );
}

/** Comes after the restore, which a setting such as `default_transaction_read_only` would upset. */
export async function writeProperties(target: pg.ClientBase, name: string, globals: Globals): Promise<void> {
  const database = `DATABASE ${identifier(name)}`;
  const { owner, comment, datconnlimit, datistemplate } = globals.database;
  const statements = [
    `ALTER ${database} CONNECTION LIMIT ${Number(datconnlimit)} IS_TEMPLATE ${Boolean(datistemplate)}`,
    `COMMENT ON ${database} IS ${literal(comment ?? '')}`,
    `REVOKE ALL ON ${database} FROM PUBLIC, ${identifier(owner ?? '')}`,
    ...globals.grants.map(
      ({ privilege, grantee, grantable }) =>
        `GRANT ${privilege} ON ${database} TO ${grantee}${grantable ? ' WITH GRANT OPTION' : ''}`,
    ),
    ...globals.settings.map((setting) => {
      const role = setting.role === null ? 'ALL' : identifier(setting.role);
      const scope = setting.inDatabase ? ` IN ${database}` : '';
      return `ALTER ROLE ${role}${scope} SET ${identifier(setting.name)} TO ${settingValue(setting)}`;
    }),
  ];
  await target.query(statements.join(';\n'));
}

/** PostgreSQL quotes each item of these lists as it stores them, so they must be given item by item. */
const QUOTED_LISTS = /^(search_path|temp_tablespaces|\w+_preload_libraries)$/;

function settingValue({ name, value }: Setting): string {
  if (!QUOTED_LISTS.test(name)) return literal(value);
  const items = [...value.matchAll(/"((?:[^"]|"")*)"|[^\s,]+/g)];
  return items.map(([bare, quoted]) => literal(quoted?.replaceAll('""', '"') ?? bare)).join(', ') || `''`;
}
