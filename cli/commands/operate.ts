import type { ClusterStatus, Verification } from '../../certifier/admin.js';
import { OperatorError } from '../../shared/errors.js';
import { defineCommand, type Settings, type ValuesOf } from '../config/command.js';
import { data, httpUrls, postgresUrl, tlsCa, token } from '../config/settings.js';
import * as parse from '../config/values.js';
import { addBetweenServers, addByJob } from '../operate/add-replica.js';
import type { ApiClient, Target } from '../operate/api-client.js';
import { formatHomes, formatStatus, formatVerification } from '../operate/report.js';

/** The command did its work, and found the cluster at fault. Failing to do the work is 1. */
export const UNHEALTHY = 2;

const postgresUrls = parse.listOf(postgresUrl);

export const changePasswords = {
  default: 'false',
  parse: parse.boolean,
  help: "even those of roles that the target's other databases use",
} as const;

export const settings = {
  data: { ...data, help: 'the data folder of a cluster on this machine' },
  url: { argument: 'urls', parse: httpUrls, help: "the certifiers' HTTP addresses, in place of --data" },
  certifier: { argument: 'urls', parse: httpUrls, help: 'the same, as agents and balancers have it' },
  tlsCa,
  json: { default: 'false', parse: parse.boolean, help: 'print JSON' },
  token: { ...token, help: `${token.help}, for --url` },
} as const satisfies Settings;

export async function apiOf(target: Target): Promise<ApiClient> {
  const { ApiClient } = await import('../operate/api-client.js');
  return new ApiClient(target);
}

export function print(json: boolean, result: object, text: string): void {
  process.stdout.write(`${json ? JSON.stringify(result, null, 2) : text}\n`);
}

export const statusCommand = defineCommand({
  usage: 'status',
  summary: 'Show the replicas; exit with 2 if there are some and none serves',
  settings,
  async run(values) {
    const status = await (await apiOf(values)).status();
    print(values.json, status, formatStatus(status));
    const { replicas } = status;
    return replicas.length === 0 || replicas.some(({ state }) => state === 'serving') ? 0 : UNHEALTHY;
  },
});

export const verifyCommand = defineCommand({
  usage: 'verify',
  summary: 'Compare schema and rows on all replicas; exit with 2 unless they are identical',
  settings,
  async run(values) {
    const verification = await (await apiOf(values)).request<Verification>('POST', '/v1/verify');
    print(values.json, verification, formatVerification(verification));
    return verification.ok ? 0 : UNHEALTHY;
  },
});

export const homeCommand = defineCommand({
  usage: 'home [replica]',
  summary: 'Show the replica on which transactions that count on locks run, or choose it',
  settings: {
    ...settings,
    database: { argument: 'name', parse: (text: string) => text, help: 'the database whose home it is' },
  },
  async run(values, [replica]) {
    const { database } = values;
    const api = await apiOf(values);
    const query = new URLSearchParams(database === undefined ? {} : { database });
    const status = await (replica === undefined
      ? api.status()
      : api.request<ClusterStatus>('POST', `/v1/replicas/${encodeURIComponent(replica)}/home?${query}`));
    const homes = Object.entries(status.homes ?? {}).filter(([name]) => name === (database ?? name));
    if (homes.length === 0 && database !== undefined)
      throw new OperatorError(`the cluster has no database named ${JSON.stringify(database)}`);
    print(values.json, { homes: Object.fromEntries(homes) }, formatHomes(homes));
    return 0;
  },
});

export const doctorCommand = defineCommand({
  usage: 'doctor',
  summary:
    'List what stands in the way of adopting a server, and change nothing; exit with 2 if anything does',
  settings: {
    postgres: {
      argument: 'url',
      required: true,
      parse: postgresUrl,
      help: 'the database to adopt, as a superuser',
    },
    with: {
      argument: 'urls',
      parse: postgresUrls,
      help: 'the servers that are to get copies of it, comma-separated',
    },
    json: settings.json,
  },
  async run({ postgres, with: others = [], json }) {
    const findings = await (await import('../../replica-agent/install/doctor.js')).examine(postgres, others);
    const stopped = findings.some(({ level }) => level === 'stop');
    const lines = findings.map(({ level, message }) => `${level}: ${message}`);
    print(
      json,
      { ok: !stopped, findings },
      [...lines, ...(stopped ? [] : ['nothing stands in the way'])].join('\n'),
    );
    return stopped ? UNHEALTHY : 0;
  },
});

const addReplicaCommand = defineCommand({
  usage: 'add [name]',
  summary: 'Copy a serving replica to a new one, or over one that is out of service',
  settings: {
    ...settings,
    from: {
      argument: 'url',
      parse: postgresUrl,
      help: "outside `up`: a serving replica's database, as a superuser",
    },
    to: {
      argument: 'url',
      parse: postgresUrl,
      help: "outside `up`: the new server's database, as a superuser",
    },
    pgBin: { argument: 'dir', parse: parse.path, help: 'the folder of pg_dump and pg_restore, for --from' },
    changePasswords,
  },
  async run(values, [name]) {
    const { from: source, to: target, pgBin, changePasswords, json } = values;
    const api = await apiOf(values);
    if (!source && !target) {
      const replica = await addByJob(api, name);
      print(json, { name: replica, state: 'serving' }, `${replica} is serving`);
      return 0;
    }
    if (!source || !target || !name)
      throw new OperatorError('a copy between servers needs a name, --from and --to');
    const { version, warnings } = await addBetweenServers(api, name, {
      source,
      target,
      pgBin,
      changePasswords,
    });
    const next = `copied version ${version}; start "onecopy agent --name ${name}" on the new server within 15 minutes`;
    print(
      json,
      { name, version, warnings },
      [...warnings.map((warning) => `warning: ${warning}`), next].join('\n'),
    );
    return 0;
  },
});

async function change(
  values: ValuesOf<typeof settings>,
  method: string,
  name: string,
  suffix: string,
): Promise<number> {
  const path = `/v1/replicas/${encodeURIComponent(name)}${suffix}`;
  const status = await (await apiOf(values)).request<ClusterStatus>(method, path);
  print(values.json, status, formatStatus(status));
  return 0;
}

function withdrawCommand(verb: string, summary: string, method: string, suffix: string) {
  return defineCommand({
    usage: `${verb} <name>`,
    summary,
    settings: {
      ...settings,
      force: { default: 'false', parse: parse.boolean, help: 'even if it is the last replica that serves' },
    },
    run: (values, [name = '']) => change(values, method, name, `${suffix}?force=${values.force}`),
  });
}

export const replicaCommands = [
  addReplicaCommand,
  withdrawCommand('drain', 'Take a replica out of service once its transactions end', 'POST', '/drain'),
  defineCommand({
    usage: 'resume <name>',
    summary: 'Put a drained replica back in service',
    settings,
    run: (values, [name = '']) => change(values, 'POST', name, '/resume'),
  }),
  withdrawCommand('remove', 'Remove a replica; under `up`, delete its data too', 'DELETE', ''),
];
