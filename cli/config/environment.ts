import { readFileSync, statSync } from 'node:fs';
import { messageOf, OperatorError } from '../../shared/errors.js';
import { parseEnvFile } from './env-file.js';

export interface Variable {
  readonly text: string;
  /** For messages, such as `ONECOPY_PORT in .env`. */
  readonly source: string;
}

export type Environment = ReadonlyMap<string, Variable>;

/** Our variables from the process, then from `.env` in the working folder. An empty one counts as unset. */
export function readEnvironment(): Environment {
  const environment = new Map<string, Variable>();
  for (const [name, text] of readEnvFile()) {
    if (text) environment.set(name, { text, source: `${name} in .env` });
  }
  for (const [name, raw = ''] of Object.entries(process.env)) {
    const text = unwrap(raw);
    if (name.startsWith('ONECOPY_') && text) environment.set(name, { text, source: name });
  }
  return environment;
}

export function readEnvFile(): ReadonlyMap<string, string> {
  return parseEnvFile(envFileBytes());
}

function envFileBytes(): Buffer {
  try {
    // Python's virtual environments are folders of the same name.
    return statSync('.env', { throwIfNoEntry: false })?.isFile() ? readFileSync('.env') : Buffer.alloc(0);
  } catch (error) {
    throw new OperatorError(`cannot read .env: ${messageOf(error)}`);
  }
}

/** `docker run --env-file` and `source` pass on a file's quotes and line ends as part of the value. */
function unwrap(raw: string): string {
  const text = raw.replace(/^\uFEFF|[\r\n]+$/g, '');
  return /^\s*(["'])(.*)\1\s*$/.exec(text)?.[2] ?? text;
}
