import { describe, expect, test } from 'vitest';
import { query } from '../../bench/drivers/sql.js';
import { bookFaults, copyFaults, readBooks } from '../../bench/measure/checks.js';
import { Scope } from '../../bench/process/scope.js';
import { endpointOf, startServers } from '../../bench/systems/postgres.js';
import type { System } from '../../bench/systems/system.js';
import { ORM } from '../../bench/workloads/orm.js';
import { SMALLBANK } from '../../bench/workloads/smallbank.js';
import { needs } from '../support/needs.js';

describe.runIf(needs('psql'))("the benchmark's checks", () => {
  test('notice a lost commit, unbalanced books and a copy that differs', () =>
    Scope.run(async (scope) => {
      const servers = await startServers(scope, 2, { fsync: 'off' });
      const nodes = servers.map(endpointOf);
      const first = endpointOf(servers[0]);
      const system: System = { entries: [first], nodes, parts: [], isolation: () => ({ level: '' }) };
      const { dataset } = SMALLBANK;
      for (const node of nodes) await dataset.load(node, 1);
      const before = await readBooks(system, SMALLBANK);
      expect(bookFaults(SMALLBANK, before, await readBooks(system, SMALLBANK), 0)).toEqual([]);
      expect(await copyFaults(system, dataset.tables)).toEqual([]);

      await query(first, 'UPDATE bank_saving SET balance = 0, changes = 1 WHERE customer = 7');
      expect(bookFaults(SMALLBANK, before, await readBooks(system, SMALLBANK), 2)).toEqual([
        'it is no longer true that money is neither made nor lost',
        '2 updates committed, but 1 are stored',
      ]);
      expect(await copyFaults(system, dataset.tables)).toEqual(['the copies of bank_saving differ']);

      await ORM.dataset.load(first, 1);
      const blog = await readBooks(system, ORM);
      await query(first, 'UPDATE orm_post SET version = version + 1 WHERE id = 7');
      expect(bookFaults(ORM, blog, await readBooks(system, ORM), 1)).toEqual([]);
      await query(
        first,
        'DELETE FROM orm_audit',
        'DELETE FROM orm_comment WHERE id = 7',
        'UPDATE orm_user SET posts = 0 WHERE id = 7',
      );
      expect(bookFaults(ORM, blog, await readBooks(system, ORM), 1)).toEqual([
        'it is no longer true that posts count their comments',
        'it is no longer true that users count their posts',
        'it is no longer true that each change to a post is audited once',
      ]);
    }));
});
