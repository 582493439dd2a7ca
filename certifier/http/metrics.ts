import type { Reading, Sample } from '../../shared/http/metrics.js';
import type { CertDbStatus, ClusterStatus, ReplicaStatus } from '../admin.js';
import type { CertifierApiOptions } from './leader.js';

/** The largest tables get a series each, and the rest share one. */
export const MAX_TABLE_SERIES = 20;

type Values = number | readonly Sample[];
type Metric<Source> = readonly [
  name: string,
  help: string,
  read: (source: Source) => Values,
  ...labels: string[],
];

const labelled = (label: string, values: Readonly<Record<string, number>>): Sample[] =>
  Object.entries(values).map(([name, value]) => ({ labels: { [label]: name }, value }));

const perReplica = (read: (replica: ReplicaStatus) => number) => (status: ClusterStatus) =>
  status.replicas.map((replica) => ({ labels: { replica: replica.name }, value: read(replica) }));

function tableBytes({ tables }: CertDbStatus): Sample[] {
  // Samples with the same labels add up.
  return tables
    .toSorted((a, b) => b.bytes - a.bytes)
    .map(({ table, bytes }, rank) => ({
      labels: { table: rank < MAX_TABLE_SERIES ? table : '(other)' },
      value: bytes,
    }));
}

// biome-ignore format: a table reads best with one row a line
const OF_STATUS: readonly Metric<ClusterStatus>[] = [
  ['version', 'The newest durable version.', (s) => s.version],
  ['log_first_version', 'The oldest version in the log.', (s) => s.log.firstVersion],
  ['log_syncs_total', 'Batches synced to the log.', (s) => s.totals.syncs],
  ['commits_total', 'Transactions that the certifier committed.', (s) => s.totals.commits],
  ['conflicts_total', 'Transactions that lost at the certifier.', (s) => s.totals.conflicts],
  ['too_old_total', 'Transactions with a snapshot behind the horizon.', (s) => s.totals.tooOld],
  ['replays_total', 'Transactions that a balancer ran again.', (s) => s.totals.replays],
  ['rescued_total', 'Replays that hid a loss from the client.', (s) => s.totals.rescued],
  ['client_aborts_total', 'Serialization failures that reached a client.', (s) => s.totals.aborts],
  ['certify_seconds_total', 'Time spent judging.', (s) => s.totals.certifyMs / 1000],
  ['certify_latency_seconds', 'From request to durable verdict, of late.',
    ({ latency }) => labelled('percentile', { 50: latency.p50Ms / 1000, 99: latency.p99Ms / 1000 }), 'percentile'],
  ['last_backup_timestamp_seconds', 'The time of the newest state that a backup holds.',
    ({ lastBackup }) => (lastBackup ? lastBackup.atMs / 1000 : [])],
  ['lanes_held', 'Lanes that have a holder.', (s) => s.lanes.filter((lane) => lane.held).length],
  ['lane_waiters', 'Transactions queued on lanes.', (s) => s.lanes.reduce((sum, lane) => sum + lane.waiting, 0)],
  ['replica_state', '1 for the state that a replica is in.',
    (s) => s.replicas.map(({ name, state }) => ({ labels: { replica: name, state }, value: 1 })), 'replica', 'state'],
  ['home', "1 for the replica that is a database's home.",
    (s) => Object.entries(s.homes).map(([database, replica]) => ({ labels: { database, replica }, value: 1 })), 'database', 'replica'],
  ['replica_lag_versions', 'Versions that a replica has yet to apply.',
    (s) => perReplica((r) => Math.max(0, s.version - r.appliedVersion))(s), 'replica'],
  ['replica_sessions', 'Client sessions.', perReplica((r) => r.sessions), 'replica'],
  ['replica_reads_total', 'Read-only transactions.', perReplica((r) => r.totals.readOnly), 'replica'],
  ['replica_updates_total', 'Transactions that wrote.', perReplica((r) => r.totals.updates), 'replica'],
  ['replica_aborts_total', 'Losses before certification.', perReplica((r) => r.totals.localAborts), 'replica'],
  ['replica_refreshes_total', 'Writesets applied.', perReplica((r) => r.totals.refreshes), 'replica'],
];

const OF_CERTDB: readonly Metric<CertDbStatus>[] = [
  ['certdb_horizon', 'The oldest snapshot that can be certified.', (c) => c.horizon],
  ['certdb_tuples', 'Row images in CertDB.', (c) => c.tuples],
  ['certdb_bytes', 'The size of CertDB.', (c) => c.bytes],
  ['certdb_max_bytes', 'The hard limit of CertDB.', (c) => c.retention.maxBytes],
  ['certdb_table_bytes', 'The size of CertDB, by table.', tableBytes, 'table'],
];

/** Without a source, as on a standby, a metric has no series: a zero would look like a reset. */
function readings<Source>(metrics: readonly Metric<Source>[], source: () => Source | undefined): Reading[] {
  return metrics.map(([name, help, read, ...labelNames]) => ({
    name: `onecopy_${name}`,
    help,
    labelNames,
    read() {
      const current = source();
      return current === undefined ? [] : read(current);
    },
  }));
}

export function certifierReadings({ admin, jobs }: CertifierApiOptions): Reading[] {
  const lastVerification = () => {
    const result = jobs()
      ?.report()
      .jobs.find((job) => job.task.kind === 'verify' && job.result)?.result;
    return result && 'differences' in result ? result : undefined;
  };
  const queue = () => {
    const state = jobs()?.report().queue.state;
    return state === 'up' || state === 'down' ? state : undefined;
  };
  return [
    { name: 'onecopy_leader', help: '1 on the leading certifier.', read: () => Number(admin() !== null) },
    ...readings(OF_STATUS, () => admin()?.status()),
    ...readings(OF_CERTDB, () => admin()?.certdb()),
    ...readings([['queue_up', '1 while the job queue answers.', (state) => Number(state === 'up')]], queue),
    ...readings(
      [
        [
          'verify_differences',
          'Objects that differed at the last verification.',
          (v) => v.differences.length,
        ],
      ],
      lastVerification,
    ),
  ];
}
