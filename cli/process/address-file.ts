import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { z } from 'zod';
import { type DataFolder, readJson } from './data-folder.js';
import type { Lifetime } from './lifetime.js';

const FILE = 'address.json';

const addressSchema = z.object({
  url: z.url(),
  token: z.string(),
  /** The one that it serves, if it serves TLS. */
  certificate: z.string().optional(),
  /** With the password. Only `up` has one. */
  sqlUrl: z.string().optional(),
});

export type LocalAddress = Readonly<z.infer<typeof addressSchema>>;

/** Lets commands that are given this data folder find the process that runs on it. */
export function publishAddress(folder: DataFolder, address: LocalAddress, lifetime: Lifetime): void {
  folder.write(FILE, address);
  lifetime.defer(() => rmSync(join(folder.path, FILE), { force: true }));
}

/** A process that was killed leaves its address behind, so nothing need answer there. */
export function readAddress(folder: string): LocalAddress | undefined {
  return addressSchema.safeParse(readJson(folder, FILE)).data;
}
