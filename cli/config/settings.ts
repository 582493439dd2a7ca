import { DEFAULT_LIMITS } from '../../load-balancer/limits.js';
import type { Settings, ValuesOf } from './command.js';
import * as parse from './values.js';

/** Each replica of `up` is a whole PostgreSQL server on one machine. */
const MAX_LOCAL_REPLICAS = 16;

export const postgresUrl = parse.url('postgres', 'postgresql');
/** `URL` takes no list of hosts, so it is the store that reads the rest. */
const etcdUrl: parse.Parser<string> = (text) => {
  if (/^etcds?:\/\//i.test(text.trim())) return text.trim();
  throw new parse.BadValue('must be a URL such as etcd://HOST:PORT,HOST:PORT,HOST:PORT');
};
export const logUrl: parse.Parser<string> = (text) =>
  /^\s*etcds?:/i.test(text) ? etcdUrl(text) : parse.url('postgres', 'postgresql', 'etcd', 'etcds')(text);
export const httpUrls = parse.listOf(parse.url('http', 'https'));

export const data = {
  argument: 'dir',
  default: '.onecopy',
  parse: parse.path,
  help: 'the data folder',
} as const;
export const token = { secret: true, parse: parse.token, help: 'the bearer token of the HTTP API' } as const;
export const tlsCa = {
  argument: 'file',
  parse: parse.pemFile,
  help: 'the certificates to trust for https:// URLs',
} as const;

export const keep = {
  argument: 'count',
  parse: parse.integer(1, 10_000),
  help: 'how many base copies to keep, with their log',
} as const;

const clusterToken = {
  ...token,
  required: true,
  help: 'the secret that all components share, and the bearer token',
} as const;

function listener<const Port extends string>(httpPort: Port) {
  return {
    host: { argument: 'address', default: '127.0.0.1', parse: parse.host, help: 'the address to listen on' },
    httpPort: {
      argument: 'port',
      default: httpPort,
      parse: parse.port,
      help: 'the HTTP port; 0 picks a free one',
    },
    tlsCert: { argument: 'file', parse: parse.pemFile, help: 'serve TLS with this certificate chain' },
    tlsKey: { argument: 'file', parse: parse.pemFile, help: 'the private key of --tls-cert' },
    logLevel: {
      argument: 'level',
      default: 'warn',
      parse: parse.oneOf('debug', 'info', 'warn', 'error', 'silent'),
      help: 'debug, info, warn, error or silent',
    },
    extraToken: { ...token, help: 'a second token, which is admitted while you change the first' },
    readToken: { ...token, help: 'a token that can only read the status, the dashboard and the metrics' },
  } as const satisfies Settings;
}

const certifying = {
  certification: {
    argument: 'mode',
    default: 'sgsi',
    parse: parse.oneOf('sgsi', 'rssi'),
    help: 'sgsi or rssi',
  },
  redis: {
    argument: 'url',
    parse: parse.url('redis', 'rediss'),
    help: 'queue maintenance jobs in this Redis',
  },
  backupTo: { argument: 'dir', parse: parse.path, help: 'back up to this folder, as a job' },
  backupEvery: {
    argument: 'time',
    default: '24h',
    parse: parse.milliseconds,
    help: 'how often, for --backup-to',
  },
  backupKeep: { ...keep, default: '7', help: `${keep.help}, for --backup-to` },
} as const satisfies Settings;

const replicating = {
  maxWriteset: {
    argument: 'size',
    default: '512MB',
    parse: parse.size,
    help: 'the most that one transaction may change',
  },
  rebuild: {
    argument: 'policy',
    default: 'auto',
    parse: parse.oneOf('auto', 'off'),
    help: 'auto copies a failed replica afresh from a good one; off leaves it to you',
  },
  acceptCollation: {
    argument: 'versions',
    parse: parse.listOf((text) => text),
    help: "make these versions of the collation libraries the cluster's, comma-separated",
  },
} as const satisfies Settings;

const balancing = {
  port: { argument: 'port', default: '6432', parse: parse.port, help: 'the SQL port; 0 picks a free one' },
  routing: {
    argument: 'policy',
    default: 'home',
    parse: parse.oneOf('home', 'least-busy', 'round-robin'),
    help: 'home, least-busy or round-robin',
  },
  isolation: {
    argument: 'policy',
    default: 'serializable',
    parse: parse.oneOf('serializable', 'requested'),
    help: 'the default of onecopy.isolation: serializable or requested',
  },
  maxConnections: {
    argument: 'count',
    default: String(DEFAULT_LIMITS.maxConnections),
    parse: parse.integer(1, 100_000),
    help: 'the most SQL clients at once',
  },
  loginTimeout: {
    argument: 'time',
    default: `${DEFAULT_LIMITS.loginTimeoutMs / 1000}s`,
    parse: parse.milliseconds,
    help: 'how long a SQL client may take to log in',
  },
} as const satisfies Settings;

const following = {
  certifier: {
    argument: 'urls',
    required: true,
    parse: httpUrls,
    help: "the certifiers' HTTP addresses, comma-separated",
  },
  tlsCa,
  token: clusterToken,
} as const satisfies Settings;

export const upSettings = {
  replicas: {
    argument: 'count',
    default: '3',
    parse: parse.integer(1, MAX_LOCAL_REPLICAS),
    help: 'how many replicas a new cluster gets',
  },
  data,
  pgBin: { argument: 'dir', parse: parse.path, help: 'use this PostgreSQL in place of the embedded one' },
  ...balancing,
  ...listener('6480'),
  ...certifying,
  ...replicating,
  password: {
    secret: true,
    parse: parse.password,
    help: 'the password of user postgres (default: generated once)',
  },
  token: { ...token, help: `${token.help} (default: generated once)` },
} as const satisfies Settings;

export const certifierSettings = {
  data: { ...data, help: 'the folder of the log, unless --log is given' },
  log: {
    argument: 'url',
    parse: logUrl,
    help: 'keep the log in this PostgreSQL database or etcd, and allow standbys',
  },
  ...listener('6480'),
  ...certifying,
  token: clusterToken,
} as const satisfies Settings;

const replica = {
  name: { argument: 'name', required: true, parse: parse.replicaName, help: "this replica's name" },
  postgres: {
    argument: 'url',
    required: true,
    parse: postgresUrl,
    help: 'the replicated database, as a superuser',
  },
  adopt: {
    argument: 'databases',
    parse: parse.listOf((text) => text),
    help: "the server's other databases that a new cluster takes on, comma-separated",
  },
  advertise: {
    argument: 'url',
    parse: parse.url('http', 'https'),
    help: 'where the other machines reach this process (default: where it listens)',
  },
  pgBin: { argument: 'dir', parse: parse.path, help: 'the folder of pg_dump and pg_restore, for rebuilds' },
  ...replicating,
} as const satisfies Settings;

export const agentSettings = { ...replica, ...following, ...listener('6481') } as const satisfies Settings;

export const nodeSettings = {
  ...replica,
  log: {
    argument: 'url',
    required: true,
    parse: etcdUrl,
    help: 'the etcd in which the nodes keep the log and find each other',
  },
  ...balancing,
  ...listener('6480'),
  ...certifying,
  tlsCa,
  token: clusterToken,
} as const satisfies Settings;

const etcdPeer: parse.Parser<readonly [name: string, url: string]> = (text) => {
  const [, name, url] = /^([^=]+)=(.+)$/.exec(text) ?? [];
  if (name === undefined || url === undefined)
    throw new parse.BadValue('must be a list such as n1=http://n1:2380,n2=http://n2:2380');
  return [parse.replicaName(name), new URL(parse.url('http', 'https')(url)).origin];
};

export const etcdSettings = {
  name: { ...replica.name, help: "this machine's name" },
  log: { ...nodeSettings.log, help: "the nodes' --log, with the members in the order of --peers" },
  peers: {
    argument: 'list',
    required: true,
    parse: parse.listOf(etcdPeer),
    help: 'every member as NAME=URL, where the others reach it',
  },
  data: { ...data, default: '.onecopy-etcd', help: "etcd's data folder" },
  host: listener('0').host,
  etcdBin: { argument: 'file', default: 'etcd', parse: (text: string) => text, help: 'the program' },
} as const satisfies Settings;

export const balancerSettings = {
  ...following,
  ...balancing,
  ...listener('6482'),
} as const satisfies Settings;

export type ListenerValues = ValuesOf<ReturnType<typeof listener>>;
export type BalancingValues = ValuesOf<typeof balancing> & ListenerValues;
export type CertifyingValues = ValuesOf<typeof certifying>;
export type FollowingValues = ValuesOf<typeof following>;
export type UpValues = ValuesOf<typeof upSettings>;
export type CertifierValues = ValuesOf<typeof certifierSettings>;
export type ReplicaValues = ValuesOf<typeof replica> & ListenerValues;
export type NodeValues = ValuesOf<typeof nodeSettings>;
export type EtcdValues = ValuesOf<typeof etcdSettings>;
export type AgentValues = ValuesOf<typeof agentSettings>;
export type BalancerValues = ValuesOf<typeof balancerSettings>;
