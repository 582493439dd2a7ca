import { expect, onTestFinished, test, vi } from 'vitest';
import { connectAgents } from '../../shared/channel/agent/client.js';
import { acceptAgentLinks } from '../../shared/channel/agent/server.js';
import { WINDOW_BYTES } from '../../shared/channel/agent/window.js';
import { SqlError } from '../../shared/errors.js';
import type {
  AgentLink,
  AgentSession,
  Login,
  SessionPeer,
  SessionReset,
} from '../../shared/links/agent-link.js';
import { until } from '../support/until.js';
import { listen, never, OPTIONS } from './harness.js';

const LOGIN: Login = { user: 'ann', database: 'postgres', clientKey: Buffer.from('key'), parameters: {} };
const CHUNK = Buffer.alloc(64 * 1024);

/** The two ends of one session, each recording what reaches it. */
function sessionEnds() {
  const backend = {
    greeting: [Buffer.from('hello')],
    pid: 42,
    send: vi.fn<AgentSession['send']>(() => true),
    reset: vi.fn(async () => {}),
    setPaused: vi.fn<AgentSession['setPaused']>(),
    close: vi.fn(),
  };
  const committing = vi.fn<SessionPeer['committing']>(() => true);
  return { backend, client: { replies: vi.fn(), committing, drained: vi.fn(), closed: vi.fn() } };
}

async function linkedAgent() {
  const agent = { verifier: async (user: string) => `verifier of ${user}`, open: vi.fn<AgentLink['open']>() };
  const proxy = await listen((server) => acceptAgentLinks(server, () => agent, OPTIONS));
  const agents = connectAgents(OPTIONS);
  onTestFinished(() => agents.close());
  const link = agents.agentFor({
    name: 'r1',
    state: 'serving',
    address: proxy.url,
    slow: false,
  }) as AgentLink;
  const open = async () => {
    const { backend, client } = sessionEnds();
    agent.open.mockResolvedValueOnce(backend as unknown as AgentSession);
    const session = await link.open(LOGIN, client);
    return { backend, client, session, peer: agent.open.mock.lastCall?.[1] as SessionPeer };
  };
  return { agent, proxy, link, open };
}

test('a session carries frames, events and errors as they are', async () => {
  const { agent, link, open } = await linkedAgent();
  const { backend, client, session, peer } = await open();
  expect(agent.open.mock.lastCall?.[0]).toEqual(LOGIN);
  expect(session).toMatchObject({ pid: 42, greeting: backend.greeting });

  session.send([Buffer.from('query')]);
  const replies = [Buffer.from('row'), { kind: 'seen', version: 2 ** 40 }] as const;
  peer.replies(replies);
  expect(await peer.committing({ id: 't1', completion: null })).toBe(true);
  expect(backend.send.mock.calls).toEqual([[[Buffer.from('query')]]]);
  expect(client.replies.mock.calls).toEqual([[replies]]);

  const fatal = new SqlError('57P05', 'idle', { severity: 'FATAL' });
  peer.closed(fatal);
  expect(await until(() => client.closed.mock.lastCall)).toStrictEqual([fatal]);
  agent.open.mockRejectedValueOnce(fatal);
  await expect(link.open(LOGIN, client)).rejects.toMatchObject({ code: '57P05', severity: 'FATAL' });
});

test('replies that follow a reset do not overtake it', async () => {
  const { backend, client, session, peer } = await (await linkedAgent()).open();
  const order: string[] = [];
  client.replies.mockImplementation(() => order.push('replies'));
  backend.reset.mockImplementation(async () => void setImmediate(() => peer.replies([CHUNK.subarray(0, 1)])));
  await session.reset({} as SessionReset);
  order.push('reset');
  await until(() => order.length === 2);
  expect(order).toEqual(['reset', 'replies']);
});

test('a client that does not read holds back its own session, and no other', async () => {
  const { open } = await linkedAgent();
  const [slow, other] = [await open(), await open()];
  let sentBytes = 0;
  const isPaused = () => slow.backend.setPaused.mock.lastCall?.[0] === true;
  const pour = () => {
    for (; !isPaused() && sentBytes < 8 * WINDOW_BYTES; sentBytes += CHUNK.length) slow.peer.replies([CHUNK]);
  };
  slow.backend.setPaused.mockImplementation(pour);
  slow.client.replies.mockImplementationOnce(() => slow.session.setPaused(true));
  pour();
  for (const id of ['t1', 't2']) expect(await other.peer.committing({ id, completion: null })).toBe(true);
  expect(sentBytes).toBe(WINDOW_BYTES);

  slow.session.setPaused(false);
  await until(() => slow.client.replies.mock.calls.length * CHUNK.length === 8 * WINDOW_BYTES);
});

test('a backend that does not read holds back its client until it drains', async () => {
  const { link, open } = await linkedAgent();
  const { backend, client, session, peer } = await open();
  backend.send.mockReturnValue(false);
  let sentBytes = CHUNK.length;
  while (session.send([CHUNK])) sentBytes += CHUNK.length;
  expect(sentBytes).toBe(WINDOW_BYTES);
  await link.verifier('ann');
  expect(client.drained).not.toHaveBeenCalled();
  peer.drained();
  await until(() => client.drained.mock.calls.length === 1);
});

test.each(['cut', 'stall'] as const)('a %s link ends both ends and forbids the commit', async (how) => {
  const { proxy, link, open } = await linkedAgent();
  const { backend, client, peer } = await open();
  client.committing.mockImplementation(never);
  const allowed = peer.committing({ id: 't1', completion: null });
  proxy[how]();
  await expect(link.verifier('ann')).rejects.toMatchObject({ code: '57P03' });
  expect(await allowed).toBe(false);
  expect(client.closed.mock.calls).toEqual([[null]]);
  expect(backend.close).toHaveBeenCalledOnce();

  proxy.heal();
  expect(await link.verifier('ann')).toBe('verifier of ann');
});

test('a session that opens after its link has died is closed', async () => {
  const { agent, proxy, link, open } = await linkedAgent();
  const witness = await open();
  const { backend, client } = sessionEnds();
  agent.open.mockImplementationOnce(async () => {
    proxy.cut();
    await until(() => witness.backend.close.mock.calls.length > 0);
    return backend as unknown as AgentSession;
  });
  await expect(link.open(LOGIN, client)).rejects.toMatchObject({ code: '57P03' });
  await until(() => backend.close.mock.calls.length > 0);
  expect(client.closed).not.toHaveBeenCalled();
});
