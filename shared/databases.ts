/** Stands for a database through all its renamings, and is never used again. The first database has the empty one. */
export type DatabaseId = string;

export const FIRST: DatabaseId = '';
/** The cluster's state lists them all, and so does every view of it. */
export const MAX_DATABASES = 1000;

export interface Database {
  readonly id: DatabaseId;
  readonly name: string;
}

/** These three belong to no database. `ROLES` is altered by a change of roles, or of a database's owner, privileges or settings. */
export const ROLES = '(roles)';
/** Has a key for each database's name and id. */
export const DATABASES = '(databases)';
export const MEMBERS = '(members)';
/** What a transaction loses to when it only needs its witnesses again. */
export const WITNESSED = '(what its witnesses saw)';

const SHARED = new Set([ROLES, DATABASES, MEMBERS, WITNESSED]);
/** PostgreSQL cuts a longer name short, at login too. */
const MAX_NAME_BYTES = 63;
const ID = /^d[0-9a-f]{12}$/;
const SCOPE = /^d[0-9a-f]{12}(?=\/)/;

export type DatabaseStep = { readonly kind: 'database'; readonly id: DatabaseId; readonly name: string } & (
  | {
      readonly action: 'create';
      readonly owner: string;
      /** Null for an empty database. The template has not changed since the version at which it was `copiedAt`. */
      readonly template: { readonly id: DatabaseId; readonly copiedAt: number } | null;
      /** Of CREATE DATABASE, as the origin resolved them. */
      readonly options: Readonly<Record<string, string>>;
      readonly allowsConnections: boolean;
    }
  /** With `forcedBy`, that role ends the database's connections. */
  | { readonly action: 'drop'; readonly forcedBy: string | null }
  /** `name` is the new one. */
  | { readonly action: 'rename'; readonly from: string }
  | { readonly action: 'admit'; readonly allowsConnections: boolean }
);

export function isDatabaseId(text: unknown): text is DatabaseId {
  return typeof text === 'string' && ID.test(text);
}

/** A database's name for a table, a lane or a lock, as the certifier knows it. No table's own name starts so. */
export function scoped(database: DatabaseId | undefined, name: string): string {
  return !database || SHARED.has(name) ? name : `${database}/${name}`;
}

export function scopeOf(name: string): DatabaseId {
  return SCOPE.exec(name)?.[0] ?? FIRST;
}

export function unscoped(name: string): string {
  const scope = scopeOf(name);
  return scope === FIRST ? name : name.slice(scope.length + 1);
}

/** As operators see it, such as `shop/public.item`. */
export function shownName(name: string, databases: readonly Database[]): string {
  const scope = scopeOf(name);
  const database = databases.find(({ id }) => id === scope);
  return database ? `${database.name}/${unscoped(name)}` : name;
}

export function fromShownName(shown: string, databases: readonly Database[]): string {
  // A database's own name may have a slash in it.
  const [database] = databases
    .filter(({ name }) => shown.startsWith(`${name}/`))
    .sort((a, b) => b.name.length - a.name.length);
  return database ? scoped(database.id, shown.slice(database.name.length + 1)) : shown;
}

/** Tools log in to these two in order to make other databases. A server's own are not ours to change, so we keep one for each. */
export const STAND_INS: ReadonlyMap<string, string> = new Map([
  ['template1', 'onecopy_template1'],
  ['postgres', 'onecopy_postgres'],
]);

/** The database that a login to `name` reaches. */
export function findDatabase<Found extends Database>(
  name: string,
  databases: readonly Found[],
): Found | undefined {
  const named = (wanted: string | undefined) => databases.find((database) => database.name === wanted);
  return named(Buffer.from(name).toString('utf8', 0, MAX_NAME_BYTES)) ?? named(STAND_INS.get(name));
}

export function afterStep(databases: readonly Database[], step: DatabaseStep): readonly Database[] {
  const { id, name } = step;
  const others = databases.filter((database) => database.id !== id);
  return step.action === 'drop' ? others : [...others, { id, name }];
}
