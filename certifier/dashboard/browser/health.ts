import type { Overview } from '../overview.js';
import type { Content } from './dom.js';
import { ago, plural } from './format.js';
import { describeVerification, lastVerification } from './jobs-view.js';
import { alert, badge, table } from './widgets.js';

interface Process {
  readonly name: string;
  readonly role: string;
  readonly answers: boolean;
}

/** A node is a machine's certifier, balancer and agent at once, and all three go by its name. */
function processes({ status: { leader, replicas, balancers }, logPeers }: Overview): Process[] {
  const machines = leader === undefined ? [] : replicas.map(({ name }) => name);
  const ofMachines = machines.map((name) => {
    const balancer = balancers.find((each) => each.name === name);
    const answers = balancer?.answers ?? false;
    const certifier = name === leader ? 'leading certifier' : 'standby certifier';
    const role = answers ? `${certifier}, ${plural(balancer?.connections ?? 0, 'client')}` : 'machine';
    return {
      name,
      role,
      answers: answers || replicas.some((each) => each.name === name && each.state !== 'offline'),
    };
  });
  return [
    ...(leader === undefined
      ? [{ name: location.host, role: 'leading certifier', answers: true }]
      : ofMachines),
    ...logPeers.map((peer) => ({
      ...peer,
      role: peer.role === 'etcd' ? 'member of etcd' : 'standby certifier',
    })),
    ...balancers
      .filter(({ name }) => !machines.includes(name))
      .map(({ name, answers, connections }) => ({
        name,
        answers,
        role: answers ? `balancer with ${plural(connections, 'connection')}` : 'balancer',
      })),
  ];
}

export function processTable(overview: Overview): HTMLElement {
  return table(processes(overview), '', [
    { title: 'Name', cell: ({ name }) => name },
    { title: 'What it is', cell: ({ role }) => role },
    { title: 'State', cell: ({ answers }) => (answers ? badge('good', 'up') : badge('bad', 'down')) },
  ]);
}

/** The banners, worst first. */
export function alerts(overview: Overview): Content[] {
  const { queue, jobs } = overview.maintenance;
  const verification = lastVerification(overview)?.result;
  const down = overview.status.replicas.filter(({ state }) => state === 'failed' || state === 'offline');
  const backup = jobs.find(({ task, finishedAtMs }) => task.kind === 'backup' && finishedAtMs);
  return [
    ...redundancyAlerts(overview),
    verification?.differences[0] &&
      alert('bad', `The replicas differ: ${describeVerification(verification)}`),
    ...down.map(({ name, state, reason }) =>
      alert('bad', `Replica ${name} is ${state}${reason ? `: ${reason}` : '.'}`),
    ),
    backup?.state === 'failed' &&
      alert('bad', `The backup failed ${ago(backup.createdAtMs, overview.nowMs)}: ${backup.error}`),
    queue.state === 'down' &&
      alert('warn', `The job queue is down (${queue.reason}). Commits go on, and jobs run without retries.`),
  ];
}

function redundancyAlerts({ status: { replicas, balancers, log }, logPeers }: Overview): Content[] {
  const serving = replicas.filter(({ state }) => state === 'serving');
  const etcd = logPeers.filter(({ role }) => role === 'etcd');
  const lost = etcd.filter(({ answers }) => !answers).map(({ name }) => name);
  const lastQuorum = lost.length > 0 && etcd.length - lost.length - 1 <= etcd.length / 2;
  return [
    replicas.length > 0 && serving.length === 0 && alert('bad', 'No replica serves, so clients cannot work.'),
    balancers.length > 0 &&
      !balancers.some(({ answers }) => answers) &&
      alert('bad', 'No balancer answers, so clients cannot connect.'),
    replicas.length > 1 &&
      serving.length === 1 &&
      alert('warn', `Only ${serving[0]?.name} serves. If it is lost, service stops.`),
    lastQuorum &&
      alert(
        'warn',
        `Redundancy is lost: etcd is down on ${lost.join(', ')}. The loss of another machine stops all commits.`,
      ),
    log.store === 'postgres' &&
      !logPeers.some(({ answers }) => answers) &&
      alert('warn', 'No certifier stands by. If this one is lost, commits stop.'),
  ];
}
