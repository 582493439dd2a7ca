import { randomInt } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:net';

/** Below the range from which the system hands out ports, so that no other socket gets one by chance. Each worker has a band. */
const BAND = 2000;
const FIRST = 10_000 + BAND * (Number(process.env.VITEST_POOL_ID ?? 0) % 10);
let turn = randomInt(BAND);

/** A free loopback port, for servers that cannot pick their own. */
export async function freePort(): Promise<number> {
  for (let tried = 0; tried < BAND; tried += 1) {
    turn = (turn + 1) % BAND;
    const port = FIRST + turn;
    const server = createServer().listen(port, '127.0.0.1');
    if (!(await once(server, 'listening').catch(() => null))) continue;
    await once(server.close(), 'close');
    return port;
  }
  throw new Error(`no port from ${FIRST} is free`);
}
