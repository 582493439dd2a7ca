import { isRelation, type Writeset } from '../../shared/writeset.js';
import { tokensOf } from '../analysis/text/tokens.js';

/** The commands that reach no further than the objects which they name, and the first of those, if its name is one word. */
const NARROW =
  /^(?:create (?:unique |unlogged |materialized )?|alter |drop |comment on )(?:table|index|view|sequence|column) (?:concurrently )?(?:if (?:not )?exists )?(?:only )?(?:\w+ \. )*(\w+)(?: |$)/;
/** ON DELETE CASCADE drops nothing. */
const WIDE = /(?<! on \w+) cascade\b| (tablespace|schema|rename)\b|^drop .* , /;

/** The names of what the DDL made, changed or dropped. Null unless all of it is narrow. */
function subjectsOf({ steps, altered }: Writeset): string[] | null {
  const subjects = altered.filter(isRelation).map((name) => [...tokensOf(name)].at(-1)?.text ?? '');
  for (const step of steps) {
    if (step.kind !== 'ddl') continue;
    const words = Array.from(tokensOf(step.sql), ({ text }) => text).join(' ');
    const subject = NARROW.exec(words)?.[1];
    if (step.origin === null || subject === undefined || WIDE.test(words)) return null;
    subjects.push(subject);
  }
  return subjects.every((subject) => /^\w+$/.test(subject)) ? subjects : null;
}

/**
 * Whether our DDL, which other replicas run by its text after theirs, means there what it meant here before theirs. So it does
 * if neither it nor any of our `statements` names what theirs touched. The witness compares the results all the same.
 */
export function unrelated(ours: Writeset, statements: readonly string[], theirs: Writeset): boolean {
  const subjects = subjectsOf(theirs);
  if (!subjects || !subjectsOf(ours)) return false;
  const texts = [...statements, ...ours.steps.map((step) => (step.kind === 'ddl' ? step.sql : ''))];
  // Not by tokens, since a literal can name a relation too.
  const words = new Set(texts.join(' ').toLowerCase().match(/\w+/g));
  return !subjects.some((subject) => words.has(subject.toLowerCase()));
}
