import { randomBytes } from 'node:crypto';
import { join } from 'node:path';
import { z } from 'zod';
import { OperatorError } from '../../shared/errors.js';
import { type DataFolder, readJson } from '../process/data-folder.js';

const FILE = 'secrets.json';

const secretsSchema = z.object({
  /** The password that we last gave user `postgres`. */
  password: z.string().min(1),
  token: z.string().min(1),
  agentPassword: z.string().min(1),
});

export type Secrets = Readonly<z.infer<typeof secretsSchema>>;

export function readSecrets(folder: string, required: boolean): Secrets | undefined {
  const stored = readJson(folder, FILE);
  if (stored === undefined && !required) return undefined;
  const { data } = secretsSchema.safeParse(stored);
  if (data) return data;
  throw new OperatorError(`${join(folder, FILE)} is missing or damaged; restore it from a backup`);
}

export function saveSecrets(folder: DataFolder, secrets: Secrets): Secrets {
  folder.write(FILE, secrets);
  return secrets;
}

/** 144 bits, in characters that need no escaping in a URL, a shell or a header. */
export function newSecret(): string {
  return randomBytes(18).toString('hex');
}
