import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { Command, PROJECT_ROOT } from '../support/command.js';
import { tempFolder } from '../support/folders.js';

test('the import check finds a component that reaches into another', async () => {
  const root = tempFolder();
  const sources = {
    shared: "const { a } = await import('../certifier/a.js');",
    cli: "import { a } from '../certifier/a.js';",
    certifier: "import { a } from '../shared/a.js';",
    'load-balancer': "import type {\n  A,\n} from '../replica-agent/a.js';",
    'replica-agent': "export * from './b.js';",
  };
  for (const [folder, source] of Object.entries(sources)) {
    mkdirSync(join(root, folder));
    writeFileSync(join(root, folder, 'a.ts'), source);
  }
  const { code, stderr } = await new Command(process.execPath, [
    join(PROJECT_ROOT, 'scripts/check-imports.mjs'),
    root,
  ]).exited;
  expect(code).toBe(1);
  expect(stderr.match(/^\S+/gm)).toEqual(['shared/a.ts', 'load-balancer/a.ts']);
});
