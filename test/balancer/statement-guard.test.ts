import { expect, it } from 'vitest';
import { refusalOf } from '../../load-balancer/http/statement-guard.js';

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
