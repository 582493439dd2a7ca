import { existsSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { needs } from '../support/needs.js';

const PACKAGED = '/usr/lib/postgresql';

/** The bin folder of a PostgreSQL that comes with pg_dump, which the embedded one does not. */
export function serverWithPgDump(): string | undefined {
  const packaged = existsSync(PACKAGED)
    ? readdirSync(PACKAGED).map((major) => join(PACKAGED, major, 'bin'))
    : [];
  const bins = [process.env.ONECOPY_PG_BIN ?? [], packaged.reverse()].flat();
  const found = bins.find((bin) =>
    ['postgres', 'pg_dump'].every((program) => existsSync(join(bin, program))),
  );
  return needs(join(found ?? `${PACKAGED}/15/bin`, 'pg_dump')) ? found : undefined;
}
