import type { IncomingMessage, Server, ServerResponse } from 'node:http';
import type { SecureContextOptions } from 'node:tls';
import Fastify, {
  errorCodes,
  type FastifyBaseLogger,
  type FastifyInstance,
  type FastifyReply,
  type FastifyRequest,
} from 'fastify';
import type { Logger } from 'pino';
import { Registry } from 'prom-client';
import { z } from 'zod';
import { sizeText } from '../size.js';
import { HttpError, toHttpError } from './errors.js';
import { formatJson, parseJson } from './json.js';
import { BODY_LIMITS } from './json-survey.js';
import { addReading, PROCESS_READINGS } from './metrics.js';
import { textResponse, useSchemas, type ZodProvider } from './schemas.js';
import { FAILURE_WINDOW_SECONDS, TokenGate, type Tokens } from './token.js';

declare module 'fastify' {
  interface FastifyInstance {
    /** What `GET /metrics` serves. */
    readonly metrics: Registry;
  }
  interface FastifyContextConfig {
    /** `bearer` unless given. A `basic` route checks the credentials itself. */
    readonly auth?: 'bearer' | 'basic' | 'none';
  }
}

export type HttpServer = FastifyInstance<
  Server,
  IncomingMessage,
  ServerResponse,
  FastifyBaseLogger,
  ZodProvider
>;

export interface HttpServerOptions extends Tokens {
  readonly logger: Logger;
  readonly tls?: SecureContextOptions;
  /** Why this process cannot serve now, or null when it can. */
  whyNotReady(): string | null;
}

/** A body is parsed on the thread that also certifies, so it must stay small. */
export const MAX_BODY_BYTES = 4 * 1024 * 1024;
/** Leaves file descriptors for SQL connections. */
const MAX_CONNECTIONS = 1024;
/** A peer that dawdles over its handshake or request must not keep a connection. */
const HEADERS_TIMEOUT_MS = 10_000;
const REQUEST_TIMEOUT_MS = 30_000;
/** How long requests in flight may delay a shutdown. */
const CLOSE_GRACE_MS = 2000;
/** Fits a quoted, percent-encoded table name or a transaction id. */
const MAX_PATH_PARAMETER_LENGTH = 1024;

/** What the read token may GET. The stream of writesets has every row, and asking for an outcome can decide it. */
const FOR_MONITORING =
  /^\/(metrics|openapi\.json|dashboard\/overview|v1\/(status|certdb|conflicts|events|jobs(\/:id)?))$/;

const SECURITY_HEADERS = {
  'content-security-policy':
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
  'x-content-type-options': 'nosniff',
  'referrer-policy': 'no-referrer',
  'cross-origin-resource-policy': 'same-origin',
  'cache-control': 'no-store',
};

/** The server that every component's routes are registered on. The caller listens and closes. */
export async function createHttpServer(options: HttpServerOptions): Promise<HttpServer> {
  // Requests are not logged: the dashboard and health checks alone would drown everything else.
  const loggerInstance: FastifyBaseLogger = options.logger.child(
    {},
    { level: options.logger.isLevelEnabled('warn') ? 'warn' : options.logger.level },
  );
  const app: FastifyInstance = Fastify({
    loggerInstance,
    bodyLimit: MAX_BODY_BYTES,
    requestTimeout: REQUEST_TIMEOUT_MS,
    routerOptions: { maxParamLength: MAX_PATH_PARAMETER_LENGTH },
    frameworkErrors: (error, _request, reply) => sendError(error, reply),
    ...(options.tls && { https: { ...options.tls, handshakeTimeout: HEADERS_TIMEOUT_MS } }),
  });
  limitConnections(app);
  useJson(app);
  useToken(app, new TokenGate(options));
  app.setErrorHandler((error, _request, reply) => sendError(error, reply));
  app.setNotFoundHandler(notFound);
  app.decorate('metrics', new Registry());
  await useSchemas(app);

  const server = app.withTypeProvider<ZodProvider>();
  addCommonRoutes(server, options);
  return server;
}

function limitConnections(app: FastifyInstance): void {
  app.server.maxConnections = MAX_CONNECTIONS;
  app.server.headersTimeout = HEADERS_TIMEOUT_MS;
  app.addHook('preClose', async () => {
    setTimeout(() => app.server.closeAllConnections(), CLOSE_GRACE_MS).unref();
  });
}

function useJson(app: FastifyInstance): void {
  app.removeAllContentTypeParsers();
  app.addContentTypeParser<Buffer>(
    '*',
    { parseAs: 'buffer' },
    async (request: FastifyRequest, body: Buffer) => {
      if (body.length === 0) return undefined;
      // A page on another site can post a form with a browser's saved password, but not this type.
      if (/^application\/json\s*(;|$)/i.test(request.headers['content-type'] ?? ''))
        return parseJson(body, BODY_LIMITS);
      throw new HttpError(415, 'not_json', 'the body must be JSON', {
        hint: 'Send the header "Content-Type: application/json".',
      });
    },
  );
  app.setSerializerCompiler(() => formatJson);
  app.setReplySerializer(formatJson);
}

function useToken(app: FastifyInstance, gate: TokenGate): void {
  app.addHook('onRequest', async (request, reply) => {
    reply.headers(SECURITY_HEADERS);
    // Before the body is read, since no token was asked for.
    if (request.is404) notFound(request);
    if ((request.routeOptions.config.auth ?? 'bearer') !== 'bearer') return;
    const onlyReads =
      ['GET', 'HEAD'].includes(request.method) && FOR_MONITORING.test(request.routeOptions.url ?? '');
    const refusal = gate.refusal(request.headers.authorization, request.ip, onlyReads);
    if (!refusal) return;
    reply.header('www-authenticate', 'Bearer');
    if (refusal.status === 429) reply.header('retry-after', FAILURE_WINDOW_SECONDS);
    throw refusal;
  });
}

function notFound({ method, url }: FastifyRequest): never {
  throw new HttpError(404, 'not_found', `there is no route ${method} ${url.split('?')[0]}`, {
    hint: 'GET /openapi.json lists the routes.',
  });
}

function sendError(error: unknown, reply: FastifyReply): void {
  let known =
    error instanceof errorCodes.FST_ERR_CTP_BODY_TOO_LARGE
      ? new HttpError(413, 'too_large', `the body is larger than ${sizeText(reply.routeOptions.bodyLimit)}`)
      : toHttpError(error);
  if (!known) {
    reply.log.error({ err: error, route: reply.routeOptions.url }, 'an HTTP request failed');
    known = new HttpError(500, 'internal', 'the request failed on a fault that is in the server log');
  }
  reply.code(known.status).type('application/json').send(formatJson(known.body));
}

function addCommonRoutes(app: HttpServer, options: HttpServerOptions): void {
  const probe = (summary: string) => ({
    config: { auth: 'none' as const },
    schema: { summary, response: { 200: z.object({ ok: z.literal(true) }) } },
  });
  app.get('/healthz', probe('Whether the process is alive'), async () => ({ ok: true as const }));
  app.get('/readyz', probe('Whether the process can serve now'), async () => {
    const cause = options.whyNotReady();
    if (cause !== null) throw new HttpError(503, 'not_ready', cause);
    return { ok: true as const };
  });

  for (const reading of PROCESS_READINGS) addReading(app.metrics, reading);
  app.get(
    '/metrics',
    { schema: { summary: 'Prometheus metrics', response: textResponse('text/plain') } },
    async (_request, reply) => reply.type(app.metrics.contentType).send(await app.metrics.metrics()),
  );
  app.get(
    '/openapi.json',
    { schema: { summary: 'This description', response: textResponse('application/json') } },
    async () => app.swagger(),
  );
}
