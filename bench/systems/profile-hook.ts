// Loaded into `up` by `--profile`. Each SIGUSR2 starts or ends a CPU profile, so none holds the loading of data.
import { writeFileSync } from 'node:fs';
import { Session } from 'node:inspector/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { isMainThread } from 'node:worker_threads';

if (isMainThread) {
  const session = new Session();
  session.connect();
  let signals = 0;
  process.on('SIGUSR2', async () => {
    const file = join(tmpdir(), `${process.pid}.cpuprofile`);
    signals += 1;
    if (signals % 2 === 1) {
      await session.post('Profiler.enable');
      await session.post('Profiler.start');
    } else {
      writeFileSync(file, JSON.stringify((await session.post('Profiler.stop')).profile));
    }
    console.log(`profile ${signals} ${file}`);
  });
}
