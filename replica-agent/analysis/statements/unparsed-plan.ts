import { SqlError } from '../../../shared/errors.js';
import type { Plan } from '../plan.js';
import type { Environment } from '../reads/findings.js';
import { NO_READS } from '../reads/template.js';
import { tokensOf } from '../text/tokens.js';
import { opaquePlan } from './base-plans.js';
import { withMentions } from './command-plans.js';
import { refusalOfNames } from './refusals.js';

/** No statement can read a table without one of these words. */
const READING_WORDS = ['select', 'table', 'update', 'delete', 'merge', 'conflict'];

/** For a text that the parser cannot take. */
export function unparsedPlan(sql: string, isQuery: boolean, environment: Environment): Plan {
  const words = new Set<string>();
  let creates = false;
  let previous = '';
  for (const { kind, text } of tokensOf(sql)) {
    if (kind === 'word' || kind === 'quoted') words.add(text);
    creates ||= kind === 'word' && text === 'into' && previous !== 'insert' && previous !== 'merge';
    previous = text;
  }
  if (!isQuery || creates) {
    const hint = 'Split it into smaller statements.';
    return {
      kind: 'refused',
      error: new SqlError('54000', 'statement is too long or too deeply nested', { hint }),
    };
  }
  const error = refusalOfNames(words);
  if (error) return { kind: 'refused', error };
  const named = environment.catalog.relations.filter((relation) => words.has(relation.localName));
  const relations = [...new Set(named.flatMap((relation) => environment.catalog.family(relation)))];
  const plan = opaquePlan(sql, environment, relations, words.has('for'));
  const reads = READING_WORDS.some((word) => words.has(word)) ? plan.reads : () => NO_READS;
  const locks = ['insert', 'update', 'delete', 'merge'].some((word) => words.has(word)) ? 'yes' : 'perhaps';
  return withMentions({ ...plan, reads, locks }, [...words].join(' '));
}
