import { createHash } from 'node:crypto';
import type { FastifyInstance, FastifyReply, FastifyRequest } from 'fastify';
import { SqlError } from '../../shared/errors.js';
import { HttpError, toHttpError } from '../../shared/http/errors.js';
import { addReading } from '../../shared/http/metrics.js';
import type { ZodProvider } from '../../shared/http/schemas.js';
import { DUPLICATE_REQUEST, type Login } from '../../shared/links/agent-link.js';
import type { Version } from '../../shared/writeset.js';
import type { Balancer } from '../balancer.js';
import { type Authenticator, Throttled } from '../login/authenticator.js';
import { FAILURE_INTERVAL_MS } from '../login/throttle.js';
import { isReplicaFault } from '../routing/search.js';
import { Chains } from './chains.js';
import { headersSchema, requestSchema, responseSchema } from './schemas.js';
import { refusalOf } from './statement-guard.js';
import { type Ending, runTransaction, type Submission } from './transaction.js';
import { Turnstile } from './turnstile.js';

/** Results must not depend on the defaults of a role. */
const PARAMETERS = { application_name: 'onecopy-http', client_encoding: 'UTF8', DateStyle: 'ISO' };

/** Errors of a login or of the cluster, which are no fault of the request's statements. */
function statusOf(error: SqlError): number {
  if (error instanceof Throttled) return 429;
  if (error.code.startsWith('28')) return 401;
  if (error.code === '42501') return 403;
  const status = toHttpError(error)?.status ?? 400;
  return status === 400 && error.code !== '08P01' && isReplicaFault(error) ? 503 : status;
}

function failure(error: SqlError, fields: object = {}): HttpError {
  const { code, message, detail, hint } = error;
  return new HttpError(statusOf(error), code, message, { detail, hint, ...fields });
}

async function logIn(authenticator: Authenticator, request: FastifyRequest): Promise<Login> {
  const encoded = /^basic +(\S+)$/i.exec(request.headers.authorization ?? '')?.[1] ?? '';
  const [, user, password] = /^([^:\0]+):(.*)$/s.exec(Buffer.from(encoded, 'base64').toString()) ?? [];
  if (user === undefined || password === undefined) {
    throw new HttpError(401, 'unauthorized', 'no database user and password were sent', {
      hint: 'This route takes Basic authentication, as in "curl -u postgres:PASSWORD", and not the token.',
    });
  }
  const clientKey = await authenticator.byPassword({ user, address: request.ip }, password);
  return { user, database: '', clientKey, parameters: PARAMETERS };
}

/** One user can neither use up nor probe the keys of another. */
function scopeKey(user: string, key: string): string {
  return createHash('sha256').update(`${user}\0${key}`).digest('base64url');
}

function answer(ending: Ending) {
  if (ending.kind === 'failed') throw failure(ending.error, { statement: ending.statement, id: ending.id });
  return { id: ending.id, version: ending.version, duplicate: false, results: ending.results };
}

async function transact({ parts }: Balancer, submission: Submission) {
  const { idempotencyKey } = submission;
  const committedAs = async () =>
    idempotencyKey ? parts.context.certifier.committedAs(idempotencyKey) : null;
  const duplicate = (version: Version) => ({ id: null, version, duplicate: true, results: [] });
  const before = await committedAs();
  if (before !== null) return duplicate(before);

  const ending = await runTransaction(parts.connections, submission);
  if (ending.kind === 'committed') return answer(ending);
  // A twin that won the race shows as `DUPLICATE_REQUEST`, or as whatever its rows did to our statements.
  const meanwhile = await committedAs().catch(() => null);
  if (meanwhile !== null) return duplicate(meanwhile);
  if (ending.error.code === DUPLICATE_REQUEST) throw failure(twinUnknown());
  return answer(ending);
}

function twinUnknown(): SqlError {
  return new SqlError(
    '57P03',
    'a request with this key has committed, but its version cannot be learned now',
    {
      hint: 'Send the request again, with the same key.',
    },
  );
}

function explain(error: unknown, reply: FastifyReply): never {
  const known = error instanceof SqlError ? failure(error) : error;
  const status = known instanceof HttpError ? known.status : 500;
  if (status === 401) reply.header('www-authenticate', 'Basic realm="onecopy", charset="UTF-8"');
  if (status === 429 || status === 503) reply.header('retry-after', FAILURE_INTERVAL_MS / 1000);
  throw known;
}

/** A Fastify plugin with `POST /v1/transactions` and the balancer's metrics. */
export async function transactionsApi(
  app: FastifyInstance,
  { balancer }: { balancer: Balancer },
): Promise<void> {
  const { authenticator, context, connections } = balancer.parts;
  const turnstile = new Turnstile();
  const chains = new Chains(connections, turnstile);
  app.decorateRequest('login', null);
  app.withTypeProvider<ZodProvider>().post(
    '/v1/transactions',
    {
      config: { auth: 'basic' },
      schema: {
        summary: 'Run statements as one transaction, as a database user',
        headers: headersSchema,
        body: requestSchema,
        response: { 200: responseSchema },
      },
      // Before the body is read, so that a stranger cannot make us parse megabytes.
      async onRequest(request, reply) {
        request.setDecorator(
          'login',
          await logIn(authenticator, request).catch((error) => explain(error, reply)),
        );
      },
    },
    async (request, reply) => {
      for (const [statement, { sql }] of request.body.statements.entries()) {
        const refusal = refusalOf(sql);
        if (refusal) throw failure(refusal, { statement });
      }
      const login = { ...request.getDecorator<Login>('login'), database: request.body.database ?? '' };
      const key = request.headers['idempotency-key'];
      const { statements, lanes = [] } = request.body;
      const submission = { login, statements, lanes, idempotencyKey: key && scopeKey(login.user, key) };
      const answering = chains.takes(submission)
        ? chains.run(submission).then(answer)
        : turnstile.pass(() => transact(balancer, submission));
      return answering.catch((error) => explain(error, reply));
    },
  );
  addReading(app.metrics, {
    name: 'onecopy_balancer_connections',
    help: 'Client connections of this balancer, by the replica that they are on.',
    labelNames: ['replica'],
    read: () =>
      context.router.replicas.map(({ name, connections }) => ({
        labels: { replica: name },
        value: connections,
      })),
  });
}
