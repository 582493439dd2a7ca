// A component imports only itself and shared/, so that each can run in a process of its own. And imports,
// of types too, run one way, so that each file can be read knowing only those below it.
import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join, relative, resolve, sep } from 'node:path';

const COMPONENTS = ['certifier', 'load-balancer', 'replica-agent'];
const ALLOWED = {
  shared: ['shared'],
  cli: ['cli', 'shared', ...COMPONENTS],
  ...Object.fromEntries(COMPONENTS.map((component) => [component, [component, 'shared']])),
};
/** A recursive descent, whose files call each other as the grammar's rules do. */
const MAY_CIRCLE = join('replica-agent', 'analysis', 'reads') + sep;
const RELATIVE_IMPORT = /\b(?:from|import|require)\s*\(?\s*['"](\.[^'"]*)['"]/g;

const root = resolve(process.argv[2] ?? '.');
const withoutExtension = (file) => file.replace(/\.m?[jt]s$/, '');
const imports = new Map();

function fail(message) {
  console.error(message);
  process.exitCode = 1;
}

for (const [folder, allowed] of Object.entries(ALLOWED)) {
  const files = readdirSync(join(root, folder), { recursive: true }).filter((name) =>
    /\.m?[jt]s$/.test(name),
  );
  for (const file of files.map((name) => join(folder, name))) {
    const targets = [];
    for (const [, target] of readFileSync(join(root, file), 'utf8').matchAll(RELATIVE_IMPORT)) {
      const path = relative(root, resolve(root, dirname(file), target));
      const [top] = path.split(sep);
      targets.push(withoutExtension(path));
      if (allowed.includes(top) || top === 'package.json') continue;
      fail(`${file} imports ${target}, but ${folder}/ may import only from ${allowed.join(', ')}`);
    }
    imports.set(withoutExtension(file), targets);
  }
}

function reachableFrom(file) {
  const reached = new Set(imports.get(file));
  for (const next of reached) for (const target of imports.get(next) ?? []) reached.add(target);
  return reached;
}

const reaches = new Map([...imports.keys()].map((file) => [file, reachableFrom(file)]));
const reported = new Set();
for (const [file, reached] of reaches) {
  if (!reached.has(file) || reported.has(file)) continue;
  const circle = [...reached].filter((other) => reaches.get(other)?.has(file)).sort();
  for (const member of circle) reported.add(member);
  if (!circle.every((member) => member.startsWith(MAY_CIRCLE)))
    fail(`these files import each other in a circle: ${circle.join(', ')}`);
}
