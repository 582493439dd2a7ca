import { groupBy } from './grouping.js';
import type { Relation } from './model.js';
import type { ObjectRows } from './rows.js';

const PUBLIC = 0;
const PG_DATABASE_OWNER = 6171;
const PG_READ_ALL_DATA = 6181;

export class Roles {
  readonly #byName: ReadonlyMap<string, ObjectRows['roles'][number]>;
  readonly #inherited: ReadonlyMap<number, readonly { role: number }[]>;

  constructor(rows: ObjectRows) {
    this.#byName = new Map(rows.roles.map((role) => [role.name, role]));
    const owners = rows.database.map(({ owner }) => ({ member: owner, role: PG_DATABASE_OWNER }));
    this.#inherited = groupBy([...rows.memberships, ...owners], (row) => row.member);
  }

  isSuperuser(name: string): boolean {
    return this.#byName.get(name)?.superuser === true;
  }

  /** Whether the role holds SELECT on the whole table. Grants on single columns do not count. */
  maySelect(name: string, relation: Relation): boolean {
    const role = this.#byName.get(name);
    if (!role || role.superuser) return role !== undefined;
    const held = new Set([PUBLIC, role.oid]);
    for (const member of held) for (const row of this.#inherited.get(member) ?? []) held.add(row.role);
    return held.has(PG_READ_ALL_DATA) || relation.readers.some((reader) => held.has(reader));
  }
}
