import { once } from 'node:events';
import { createServer, type Server } from 'node:http';
import type { AddressInfo } from 'node:net';
import { pino } from 'pino';
import { onTestFinished } from 'vitest';
import type { ChannelServer } from '../../shared/channel/accept.js';
import { LinkProxy } from '../faults/proxy.js';

export const OPTIONS = { token: 'the-token', logger: pino({ level: 'silent' }) };

/** Serves channels for the length of a test, behind a proxy. */
export async function listen(
  accept: (server: Server) => ChannelServer,
  server: Server = createServer(),
): Promise<LinkProxy> {
  const channels = accept(server);
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const proxy = await LinkProxy.to((server.address() as AddressInfo).port);
  onTestFinished(() => {
    proxy.close();
    channels.close();
    server.close();
  });
  return proxy;
}

export function never<Value>(): Promise<Value> {
  return new Promise(() => {});
}
