import { type DatabaseId, FIRST, fromShownName, shownName } from '../shared/databases.js';
import { OperatorError } from '../shared/errors.js';
import type { TableDescription } from '../shared/links/certifier-link.js';
import type { CertifierAdmin, ClusterStatus, OutsideTable, Retention } from './admin.js';
import { BackupRun } from './backup/source.js';
import { gatherActivity } from './cluster/activity.js';
import { checkName } from './cluster/admission.js';
import { within } from './cluster/deadline.js';
import type { Parts } from './parts.js';
import { withOutsideTable, withRetention } from './upkeep/settings.js';

const MAX_DESCRIBE_MS = 10_000;
/** Each copy is looked at with every commit. */
const MAX_EXTENDED_TABLES = 100;

export function adminOf(parts: Parts): CertifierAdmin {
  const { log, state, pipeline, collector, cutter, membership, healing } = parts;
  const shown = <Row extends { readonly table: string }>(rows: readonly Row[]): Row[] =>
    rows.map((row) => ({ ...row, table: shownName(row.table, state.current.databases) }));
  return {
    status: () => statusOf(parts),
    databaseId: (name) => databaseId(parts, name),
    certdb() {
      const status = collector.status();
      return { ...status, tables: shown(status.tables), extended: shown(parts.copyLoader.status()) };
    },
    conflicts() {
      const { tables, shapes, recent } = parts.conflicts.report(log.durableVersion);
      return { tables: shown(tables), shapes, recent: shown(recent) };
    },
    events: () => parts.events.recent,
    activity: () => gatherActivity(parts.roster),
    logPeers: async () => (await log.store.peers?.()) ?? [],
    outcome: (id) => pipeline.outcome(id, 'outside'),
    previewCollection: (force) => collector.preview(force),
    collect(force) {
      log.checkOpen();
      return collector.collect(force);
    },
    setRetention: (changes) => setRetention(parts, changes),
    truncateLog: () => cutter.cut(),
    verify: () => healing.verify(),
    rebuildBegun: (name, donor) => healing.begun(name, donor),
    rebuildFailed: (name, reason) => healing.failed(name, reason),
    confirmRebuild: (name) => healing.confirm(name),
    drain: (name, force = false) => membership.drain(name, force),
    resume: (name) => membership.resume(name),
    async moveHome(name, database) {
      parts.roster.moveHome(name, database === undefined ? FIRST : databaseId(parts, database));
      await log.synced();
    },
    remove: (name, force = false) => membership.remove(name, force),
    holdLog(name, ms) {
      checkName(name);
      cutter.hold(name, ms);
      membership.expect(name);
    },
    backUp: (request, send, signal) => new BackupRun(parts, send, signal).run(request),
    async backupSaved(receipt) {
      parts.archives.saved(receipt, log.durableVersion);
      await log.synced();
    },
    setExtended: (tables) =>
      setExtended(
        parts,
        tables.map((table) => fromShownName(table, state.current.databases)),
      ),
    declareTable: (table) => declareTable(parts, table),
    outsideTables: () => state.current.outsideTables,
    describe: (table) => describe(parts, fromShownName(table, state.current.databases)),
    shownName: (table) => shownName(table, state.current.databases),
    certify: (request, dryRun) => (dryRun ? pipeline.dryRun(request) : pipeline.certify(request, 'outside')),
    readSlice: (version) => parts.log.readSlice(version),
    stream: (after, signal) => parts.feed.stream(after, signal),
  };
}

function databaseId({ state }: Parts, name: string): DatabaseId {
  if (name === state.current.founding?.traits.database) return FIRST;
  const found = state.current.databases.find((database) => database.name === name);
  if (!found) throw new OperatorError(`the cluster has no database named ${JSON.stringify(name)}`);
  return found.id;
}

function statusOf(parts: Parts): ClusterStatus {
  const { name: leader, log, state, mode, roster, statistics, lanes } = parts;
  const { home, databases } = roster.homes;
  const first = { name: state.current.founding?.traits.database, home };
  return {
    clusterId: state.current.clusterId,
    mode,
    epoch: log.store.epoch,
    leader,
    version: log.durableVersion,
    log: { firstVersion: log.firstVersion, store: log.store.kind },
    replicas: roster.members.map((member) => member.status()),
    balancers: parts.balancers.status(performance.now()),
    lastBackup: parts.archives.newest,
    homes: Object.fromEntries(
      [first, ...databases].flatMap(({ name, home }) => (name && home ? [[name, home]] : [])),
    ),
    totals: { ...statistics.totals, syncs: log.syncs },
    latency: statistics.latency,
    lanes: lanes.status().map((lane) => ({ ...lane, name: shownName(lane.name, databases) })),
  };
}

async function setRetention({ state, core, log }: Parts, changes: Partial<Retention>): Promise<Retention> {
  const retention = withRetention(state.current.retention, changes);
  state.update({ retention });
  core.maxBytes = retention.maxBytes;
  core.enforceLimit();
  await log.synced();
  return retention;
}

async function declareTable({ state, log }: Parts, table: OutsideTable): Promise<void> {
  const outsideTables = withOutsideTable(state.current.outsideTables, table);
  if (outsideTables !== state.current.outsideTables) state.update({ outsideTables });
  await log.synced();
}

async function setExtended(parts: Parts, names: readonly string[]): Promise<void> {
  const { state, copyLoader, log } = parts;
  if (names.length > MAX_EXTENDED_TABLES) {
    throw new OperatorError(`extended certification takes at most ${MAX_EXTENDED_TABLES} tables`);
  }
  if (parts.mode === 'rssi' && names.some((name) => !state.current.extended.includes(name))) {
    throw new OperatorError('extended certification has no effect under --certification rssi');
  }
  const tables = new Set<string>();
  for (const name of names) {
    // One that is already chosen stays, even if it is gone for the moment or no replica can be asked.
    const table = state.current.extended.includes(name) ? name : (await describe(parts, name))?.table;
    if (table === undefined) throw new OperatorError(`there is no replicated table ${JSON.stringify(name)}`);
    tables.add(table);
  }
  state.update({ extended: [...tables] });
  copyLoader.retryNow();
  copyLoader.review();
  await log.synced();
}

async function describe({ roster, log }: Parts, table: string): Promise<TableDescription | null> {
  if (roster.members.length === 0) return null;
  // The table may have been created a moment ago.
  const version = await log.latest();
  for (const { connection } of roster.members) connection?.port.reportAt?.(version);
  await roster.until(() => (roster.freshest()?.applied ?? version) >= version, MAX_DESCRIBE_MS);
  const port = roster.freshest()?.connection?.port;
  const description = port && (await within(MAX_DESCRIBE_MS, port.describe(table)));
  if (description === undefined)
    throw new OperatorError(`no replica can describe ${JSON.stringify(table)} now`);
  return description;
}
