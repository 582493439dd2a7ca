import { OperatorError } from '../../shared/errors.js';

const OUR_LINE = /^(?:(?:export|set)\s+)?(ONECOPY_\w+)\s*(.*)$/i;
const REPLACEMENT_CHARACTER = '\uFFFD';

/**
 * The ONECOPY_ variables of a `.env` file. The file is often an application's too, so other lines are
 * skipped, but one of ours that cannot be read is an error: skipping it would silently use a default.
 */
export function parseEnvFile(bytes: Buffer): Map<string, string> {
  const variables = new Map<string, string>();
  for (const [index, line] of decode(bytes)
    .split(/\r\n|\r|\n/)
    .entries()) {
    const [, typedName, rest = ''] = OUR_LINE.exec(line.trim()) ?? [];
    if (!typedName) continue;
    const name = typedName.toUpperCase();
    const fail = (problem: string) => new OperatorError(`.env line ${index + 1}: ${name} ${problem}`);
    if (!/^[=:]/.test(rest)) throw fail('must be followed by "=" and a value');
    if (rest.includes(REPLACEMENT_CHARACTER)) throw fail('is not valid UTF-8; save the file as UTF-8');
    const value = parseValue(rest.slice(1));
    if (value === null) throw fail('has a quote that does not close at the end of its value');
    variables.set(name, value);
  }
  return variables;
}

/** Windows tools write UTF-16, with or without a byte-order mark. No other text has a zero byte. */
function decode(bytes: Buffer): string {
  const zero = bytes.indexOf(0);
  const mark = bytes.subarray(0, 2).toString('hex');
  const bigEndian = mark === 'feff' || (mark !== 'fffe' && zero % 2 === 0);
  return new TextDecoder(zero < 0 ? 'utf-8' : bigEndian ? 'utf-16be' : 'utf-16le').decode(bytes);
}

/** As in a shell, `#` starts a comment only after a space, so a password may hold one. */
function parseValue(text: string): string | null {
  if (!/^\s*["'“‘]/.test(text)) return text.replace(/\s#.*/, '').trim();
  const match = /^\s*(?:"((?:\\.|[^"\\])*)"|'([^']*)'|“([^”]*)”|‘([^’]*)’)\s*(?:#.*)?$/.exec(text);
  if (!match) return null;
  return match[1]?.replace(/\\(["\\$])/g, '$1') ?? match[2] ?? match[3] ?? match[4] ?? '';
}
