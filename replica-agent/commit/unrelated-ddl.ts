import { isRelation, type Writeset } from '../../shared/writeset.js';
import { tokensOf } from '../analysis/text/tokens.js';

/** The commands that reach no further than the objects which they name, and the name that follows them. */
const NARROW =
  /^(?:create (?:unique |unlogged |materialized )?|alter |drop |comment on )(?:table|index|view|sequence|column) (?:concurrently )?(?:if (?:not )?exists )?(?:only )?(?:\S+ \. )*(\S+)/;
const WIDE = /^(cascade|tablespace|schema|rename)$/;

/** The words of each command, or null if one of them is not narrow. */
function commandsOf({ steps }: Writeset): { subject: string; words: string[] }[] | null {
  const commands = [];
  for (const step of steps) {
    if (step.kind !== 'ddl') continue;
    const words = Array.from(
      tokensOf(step.sql),
      ({ start, end, text }) => text || step.sql.slice(start, end),
    );
    const subject = NARROW.exec(words.join(' '))?.[1];
    // ON DELETE CASCADE drops nothing.
    const wide = words.some((word, at) => WIDE.test(word) && words[at - 2] !== 'on');
    if (
      step.origin === null ||
      subject === undefined ||
      wide ||
      /[^ -~\s]|"[^"]*[ ."][^"]*"|u&/i.test(subject)
    )
      return null;
    commands.push({ subject, words });
  }
  return commands;
}

/**
 * Whether our DDL, which other replicas run by its text after theirs, means there what it meant here before theirs: it
 * names nothing that theirs made, changed or dropped. The witness compares the results all the same.
 */
export function unrelated(ours: Writeset, theirs: Writeset): boolean {
  const [own, other] = [commandsOf(ours), commandsOf(theirs)];
  if (!own || !other) return false;
  const text = own.flatMap(({ words }) => words).join(' ');
  const relations = theirs.altered.filter(isRelation).map((name) => [...tokensOf(name)].at(-1)?.text ?? '');
  // Within any word, since a literal can name a relation too.
  const said =
    `${text} ${ours.steps.map((step) => (step.kind === 'ddl' ? step.sql : '')).join(' ')}`.toLowerCase();
  const isWordPart = (character = ' '): boolean => /[\w$]/.test(character);
  return [...other.map(({ subject }) => subject), ...relations].every((name) =>
    said
      .split(name.toLowerCase())
      .every((piece, at, pieces) => at === 0 || isWordPart(piece[0]) || isWordPart(pieces[at - 1]?.at(-1))),
  );
}
