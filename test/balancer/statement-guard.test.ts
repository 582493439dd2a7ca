import { expect, it } from 'vitest';
import { mayBeChained, refusalOf, visiblyWrite } from '../../load-balancer/http/statement-guard.js';

it.each([
  'commit',
  'END;',
  ';; \n\tCommit AND CHAIN',
  '/* a /* nested */ SELECT */ COMMIT',
  '-- SELECT\rABORT',
  'COMMIT/**/',
  'ROLLBACK',
  'ROLLBACK WORK AND CHAIN',
  'ROLLBACK /* TO a */',
  "PREPARE/**/TRANSACTION'a'",
  'START TRANSACTION',
  'BEGIN',
  'copy"t"from stdin',
])('refuses %j', (sql) => {
  expect(refusalOf(sql)).toMatchObject({ code: '0A000' });
});

it.each([
  "SELECT 'COMMIT'",
  '/* COMMIT */ SELECT 1',
  '/* COMMIT',
  '(SELECT 1)',
  'DO $$ BEGIN END $$',
  'SAVEPOINT a',
  'ROLLBACK TO a',
  'ROLLBACK TRANSACTION TO"a"',
  'PREPARE transactions AS SELECT 1',
  'COMMENT ON TABLE t IS NULL',
])('allows %j', (sql) => {
  expect(refusalOf(sql)).toBeNull();
});

it.each([
  [['SELECT 1', '/* a */ Update t SET n = 1'], true, true],
  [['SELECT 1', 'TABLE t'], false, false],
  [['CREATE TABLE t ()', 'DELETE FROM t'], true, false],
  [['SET TRANSACTION ISOLATION LEVEL SERIALIZABLE', 'DELETE FROM t'], false, false],
  [['WITH gone AS (DELETE FROM t) SELECT 1', 'DELETE FROM t'], true, false],
  [['DELETE FROM t', 'ROLLBACK TO request'], true, false],
  [['DELETE FROM t', '(SELECT 1)'], true, false],
])('takes %j to write: %s, and to be fit for a chain: %s', (texts, writes, chains) => {
  expect([visiblyWrite(texts), mayBeChained(texts)]).toEqual([writes, chains]);
});
