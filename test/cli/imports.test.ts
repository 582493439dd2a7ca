import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { Command, PROJECT_ROOT } from '../support/command.js';
import { tempFolder } from '../support/folders.js';

function check(sources: Record<string, string>) {
  const root = tempFolder();
  for (const folder of ['shared', 'cli', 'certifier', 'load-balancer', 'replica-agent'])
    mkdirSync(join(root, folder));
  for (const [file, source] of Object.entries(sources)) writeFileSync(join(root, file), source);
  return new Command(process.execPath, [join(PROJECT_ROOT, 'scripts/check-imports.mjs'), root]).exited;
}

test('the import check finds a component that reaches into another', async () => {
  const { code, stderr } = await check({
    'shared/a.ts': "const { b } = await import('../certifier/b.js');",
    'cli/a.ts': "import { a } from '../certifier/a.js';",
    'certifier/a.ts': "import { a } from '../shared/a.js';",
    'load-balancer/a.ts': "import type {\n  A,\n} from '../replica-agent/a.js';",
    'replica-agent/a.ts': "export * from './b.js';",
  });
  expect(code).toBe(1);
  expect(stderr.match(/^\S+/gm)).toEqual(['shared/a.ts', 'load-balancer/a.ts']);
});

test('the import check finds a circle, also of types', async () => {
  const { code, stderr } = await check({
    'shared/a.ts': "import { b } from './b.js';",
    'shared/b.ts': "import type { A } from './a.js';",
    'shared/c.ts': "import { a } from './a.js';",
  });
  expect(code).toBe(1);
  expect(stderr).toMatch(/^[^\n]* circle: shared\/a, shared\/b\n$/);
});
