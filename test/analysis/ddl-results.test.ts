import { beforeAll, expect, test } from 'vitest';
import { loadParser } from '../../replica-agent/analysis/analyzer.js';
import { withResults } from '../../replica-agent/analysis/ddl-results.js';

beforeAll(loadParser);

const bounds = [
  { schema: 'a', name: 'p', bound: 'FOR VALUES IN (1)' },
  { schema: 'b', name: 'p', bound: 'FOR VALUES IN (2)' },
];

test.each([
  [
    "CREATE TABLE a.p PARTITION OF é FOR VALUES IN (f(')'), (2)) USING heap",
    'CREATE TABLE a.p PARTITION OF é FOR VALUES IN (1) USING heap',
  ],
  [
    'ALTER TABLE t ATTACH PARTITION p FOR VALUES FROM (f()) /* x */ TO (g())',
    'ALTER TABLE t ATTACH PARTITION p FOR VALUES IN (2)',
  ],
  ['CREATE TABLE p PARTITION OF t FOR VALUES WITH (MODULUS 2, REMAINDER 0)', null],
  [
    'ALTER TABLE t ADD CHECK (f(a, b)) NO INHERIT, ADD c int CHECK (c > 0), ADD CONSTRAINT k FOREIGN KEY (a, b) REFERENCES u -- end',
    'ALTER TABLE t ADD CHECK (f(a, b)) NO INHERIT NOT VALID, ADD c int CHECK (c > 0), ADD CONSTRAINT k FOREIGN KEY (a, b) REFERENCES u NOT VALID -- end',
  ],
  ['ALTER TABLE t ADD CHECK (a > 0) NOT VALID', null],
  ['ALTER DOMAIN d ADD CHECK (VALUE > 0);', 'ALTER DOMAIN d ADD CHECK (VALUE > 0) NOT VALID;'],
  ['ALTER DOMAIN d VALIDATE CONSTRAINT k', 'SELECT'],
])('%s', (sql, replayed) => {
  expect(withResults(sql, { bounds })).toBe(replayed ?? sql);
});

test('a foreign key of a partitioned table is validated again', () => {
  const sql = 'ALTER TABLE t ADD FOREIGN KEY (a) REFERENCES u';
  expect(withResults(sql, { partitioned: true })).toBe(sql);
});
