// A component imports only itself and shared/, so that each can run in a process of its own.
import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join, relative, resolve, sep } from 'node:path';

const COMPONENTS = ['certifier', 'load-balancer', 'replica-agent'];
const ALLOWED = {
  shared: ['shared'],
  cli: ['cli', 'shared', ...COMPONENTS],
  ...Object.fromEntries(COMPONENTS.map((component) => [component, [component, 'shared']])),
};
const RELATIVE_IMPORT = /\b(?:from|import|require)\s*\(?\s*['"](\.[^'"]*)['"]/g;

const root = resolve(process.argv[2] ?? '.');
for (const [folder, allowed] of Object.entries(ALLOWED)) {
  const files = readdirSync(join(root, folder), { recursive: true }).filter((name) =>
    /\.m?[jt]s$/.test(name),
  );
  for (const file of files.map((name) => join(folder, name))) {
    for (const [, target] of readFileSync(join(root, file), 'utf8').matchAll(RELATIVE_IMPORT)) {
      const [top] = relative(root, resolve(root, dirname(file), target)).split(sep);
      if (allowed.includes(top) || top === 'package.json') continue;
      console.error(`${file} imports ${target}, but ${folder}/ may import only from ${allowed.join(', ')}`);
      process.exitCode = 1;
    }
  }
}
