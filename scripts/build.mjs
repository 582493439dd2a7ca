// Compiles into dist/ and puts SQL files and dashboard assets beside the code that reads them.
// Files are replaced one at a time and only when changed, so a running cluster or test is not disturbed.
import { spawnSync } from 'node:child_process';
import fs from 'node:fs';
import { createRequire } from 'node:module';
import { tmpdir } from 'node:os';
import { dirname, join, relative } from 'node:path';
import { fileURLToPath } from 'node:url';

const root = fileURLToPath(new URL('..', import.meta.url));
const dist = join(root, 'dist');
const sources = JSON.parse(fs.readFileSync(join(root, 'tsconfig.json'), 'utf8')).include;

function filesUnder(folder) {
  if (!fs.existsSync(folder)) return [];
  const entries = fs.readdirSync(folder, { recursive: true, withFileTypes: true });
  return entries.filter((entry) => entry.isFile()).map((entry) => join(entry.parentPath, entry.name));
}

function publish(file, base) {
  const target = join(dist, relative(base, file));
  const content = fs.readFileSync(file);
  if (fs.existsSync(target) && content.equals(fs.readFileSync(target))) return;
  const draft = `${target}.${process.pid}.tmp`;
  fs.mkdirSync(dirname(target), { recursive: true });
  fs.writeFileSync(draft, content, { mode: content.subarray(0, 2).toString() === '#!' ? 0o755 : 0o644 });
  fs.renameSync(draft, target);
}

function hasSource(file) {
  const path = join(root, relative(dist, file));
  return file.endsWith('.tmp') || fs.existsSync(path) || fs.existsSync(path.replace(/\.js$/, '.ts'));
}

const compiled = fs.mkdtempSync(join(tmpdir(), 'onecopy-build-'));
const tsc = join(dirname(createRequire(import.meta.url).resolve('typescript/package.json')), 'bin/tsc');
const failed = ['certifier/dashboard/browser', '.'].filter((project) => {
  const flags = ['--project', join(root, project), '--outDir', compiled];
  return spawnSync(process.execPath, [tsc, ...flags], { stdio: 'inherit' }).status !== 0;
});

for (const file of filesUnder(compiled)) publish(file, compiled);
for (const file of sources.flatMap((source) => filesUnder(join(root, source)))) {
  if (!/\.(ts|js|md)$|tsconfig\.json$/.test(file)) publish(file, root);
}
for (const file of filesUnder(dist)) if (!hasSource(file)) fs.rmSync(file, { force: true });
fs.rmSync(compiled, { recursive: true });
process.exitCode = failed.length > 0 ? 1 : 0;
