import { pbkdf2Sync } from 'node:crypto';
import { pino } from 'pino';
import { expect, onTestFinished } from 'vitest';
import { type Balancer, type BalancerOptions, startBalancer } from '../../../load-balancer/balancer.js';
import type { Reply } from '../../../load-balancer/sessions/backend.js';
import type { Outcome } from '../../../shared/certification.js';
import type {
  AgentLink,
  AgentSession,
  Login,
  SessionPeer,
  SessionReset,
  SessionState,
} from '../../../shared/links/agent-link.js';
import type { CertifierLink, ClusterView, ReplicaState } from '../../../shared/links/certifier-link.js';
import { DEFAULT_SETTINGS, type Settings } from '../../../shared/settings.js';
import type { Frame } from '../../../shared/wire/frames.js';
import { sign, storedKeyOf } from '../../../shared/wire/scram.js';
import { parameter, query, showRequest } from './messages.js';
import { type Credentials, WireClient } from './wire-client.js';

const SALT = Buffer.from('sixteen byte salt');
const SALTED = pbkdf2Sync('secret', SALT, 4096, 32, 'sha256');
export const CLIENT_KEY = sign(SALTED, 'Client Key');
const KEYS = [storedKeyOf(CLIENT_KEY), sign(SALTED, 'Server Key')].map((key) => key.toString('base64'));
const VERIFIER = `SCRAM-SHA-256$4096:${SALT.toString('base64')}$${KEYS.join(':')}`;

export function stateWith(settings: Partial<Settings> = {}, rest: Partial<SessionState> = {}): SessionState {
  const empty = { mobility: 'free', place: 'any', variables: [], prepares: [], channels: [] } as const;
  return { ...empty, ...rest, settings: { ...DEFAULT_SETTINGS, ...settings } };
}

/** A session that does nothing by itself: it writes down what it is asked, and the test answers. */
export class ScriptedSession implements AgentSession {
  readonly peer: SessionPeer;
  readonly login: Login;
  readonly state: SessionState;
  readonly greeting: readonly Frame[];
  readonly pid: number;
  lastReset: SessionReset | undefined;
  paused = false;
  full = false;
  isClosed = false;
  readonly #note: (line: string) => void;

  constructor(stage: Stage, replica: string, login: Login, peer: SessionPeer) {
    this.peer = peer;
    this.login = login;
    this.state = stage.loginState;
    this.greeting = [
      parameter('TimeZone', 'UTC'),
      parameter('server_version', stage.versions[replica] ?? '18'),
    ];
    this.pid = 100 * Number(replica.slice(1));
    this.#note = (line) => stage.note(`${replica}: ${line}`, this);
  }

  reply(...replies: readonly Reply[]): void {
    this.peer.replies(replies);
  }

  send(frames: readonly Frame[]): boolean {
    this.#note(frames.map(showRequest).join(', '));
    return !this.full;
  }

  async reset(reset: SessionReset): Promise<void> {
    this.lastReset = reset;
    this.#note(`reset ${reset.transaction.kind}`);
  }

  setPaused(paused: boolean): void {
    this.paused = paused;
  }

  cancel(): void {
    this.#note('cancel');
  }

  close(): void {
    this.isClosed = true;
  }
}

/** A real balancer between real sockets and three scripted replicas. */
export class Stage {
  balancer!: Balancer;
  loginState = stateWith();
  outcome: () => Promise<Outcome> = () => Promise.reject(new Error('no certifier'));
  readonly verifiers: Record<string, string> = { ann: VERIFIER, bob: VERIFIER };
  readonly versions: Record<string, string> = {};
  /** What `open` rejects with, by replica. */
  readonly refusals: Record<string, Error> = {};
  readonly sessions: ScriptedSession[] = [];
  readonly counts = { replays: 0, rescued: 0, aborts: 0 };
  readonly #states: Record<string, ReplicaState> = { r1: 'serving', r2: 'serving', r3: 'serving' };
  readonly #notes: [line: string, session: ScriptedSession][] = [];
  #watcher: (view: ClusterView) => void = () => {};
  #wake = () => {};

  /** It is stopped when the test ends, which fails if a session was asked something that nobody expected. */
  static async start(options: Partial<BalancerOptions> = {}): Promise<Stage> {
    const stage = new Stage();
    stage.balancer = await startBalancer({
      host: '127.0.0.1',
      port: 0,
      routing: 'least-busy',
      logger: pino({ level: 'error' }),
      certifier: stage.#certifier(),
      agentFor: ({ name }) => stage.#agent(name),
      ...options,
      limits: { stopGraceMs: 0, ...options.limits },
    });
    onTestFinished(async () => {
      await stage.balancer.stop();
      expect(stage.#notes.map(([line]) => line)).toEqual([]);
      expect(stage.balancer.parts.context.router.replicas.filter((r) => r.busy || r.connections)).toEqual([]);
    });
    return stage;
  }

  get credentials(): Credentials {
    return { port: this.balancer.port, user: 'ann', password: 'secret' };
  }

  connect(): Promise<WireClient> {
    return WireClient.logIn(this.credentials);
  }

  set(states: Record<string, ReplicaState>): void {
    const replicas = Object.entries(Object.assign(this.#states, states));
    this.#watcher({
      replicas: replicas.map(([name, state]) => ({ name, state, address: null, slow: false })),
    });
  }

  note(line: string, session: ScriptedSession): void {
    this.#notes.push([line, session]);
    this.#wake();
  }

  /** Expects `line` to be the next thing that any session is asked, and answers it. */
  async gets(line: string, ...replies: readonly Reply[]): Promise<ScriptedSession> {
    for (;;) {
      const [asked, session] = this.#notes.shift() ?? [];
      if (session) {
        expect(asked).toBe(line);
        if (replies.length > 0) session.reply(...replies);
        return session;
      }
      await new Promise<void>((resolve) => {
        this.#wake = resolve;
      });
    }
  }

  /** One whole query, where `line` is its replica and text, as in `r1: BEGIN`. */
  async run(client: WireClient, line: string, ...replies: readonly Reply[]): Promise<ScriptedSession> {
    client.send(query(line.slice('r1: '.length)));
    const session = await this.gets(line, ...replies);
    await client.read();
    return session;
  }

  #agent(name: string): AgentLink {
    return {
      verifier: async (user) => this.verifiers[user] ?? null,
      open: async (login, peer) => {
        if (this.refusals[name]) throw this.refusals[name];
        const session = new ScriptedSession(this, name, login, peer);
        this.sessions.push(session);
        return session;
      },
    };
  }

  #certifier(): CertifierLink {
    return {
      join: () => Promise.reject(new Error('a balancer does not join')),
      outcome: () => this.outcome(),
      committedAs: async () => null,
      attend: () => {},
      count: (counts) => {
        for (const name of ['replays', 'rescued', 'aborts'] as const) this.counts[name] += counts[name];
      },
      watch: (listener) => {
        this.#watcher = listener;
        this.set({});
        return () => {};
      },
    };
  }
}
