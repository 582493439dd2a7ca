import http from 'node:http';
import https from 'node:https';
import { pipeline } from 'node:stream/promises';
import type { FastifyInstance } from 'fastify';
import { messageOf } from '../../shared/errors.js';
import { HttpError } from '../../shared/http/errors.js';
import type { CertifierApiOptions } from './leader.js';

/** Keeps two nodes that each take the other for the leader from passing a request back and forth. */
const FORWARDED = 'onecopy-forwarded';
const PASSED_ON = ['authorization', 'accept', 'content-type', 'content-length', 'last-event-id'];
/** A leader that has been cut off would leave the request open for ever. */
const WATCH_MS = 250;

/** While this node stands by, passes each request that has shown its token to the leader, and streams the answer back. */
export function forwardToLeader(app: FastifyInstance, { admin, forward }: CertifierApiOptions): void {
  if (!forward) return;
  app.addHook('onRequest', async (request, reply) => {
    const leader = forward.leader();
    if (admin() || !leader || request.headers[FORWARDED] || request.routeOptions.config.auth === 'none')
      return;
    const given = Object.entries(request.headers).filter(([name]) => PASSED_ON.includes(name));
    const options = {
      method: request.method,
      path: request.url,
      ca: forward.ca,
      headers: { ...Object.fromEntries(given), [FORWARDED]: '1' },
    };
    const onward = (leader.startsWith('https:') ? https : http).request(leader, { ...options, agent: false });
    const watch = setInterval(
      () => forward.leader() === leader || onward.destroy(new Error('it no longer leads')),
      WATCH_MS,
    );
    reply.raw.once('close', () => {
      clearInterval(watch);
      onward.destroy();
    });
    request.raw.pipe(onward);
    const answer = await new Promise<http.IncomingMessage>((resolve, reject) => {
      onward.once('response', resolve).on('error', reject);
    }).catch((error: unknown) => {
      throw new HttpError(503, 'standby', `the leader did not answer: ${messageOf(error)}`, {
        hint: 'It may have done the work. Try again after the takeover.',
      });
    });
    const { connection: _, ...headers } = answer.headers;
    reply
      .hijack()
      .raw.writeHead(answer.statusCode ?? 502, headers)
      .flushHeaders();
    await pipeline(answer, reply.raw).catch(() => {});
  });
}
