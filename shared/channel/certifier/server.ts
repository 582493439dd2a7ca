import { SqlError } from '../../errors.js';
import type { CertifierLink, Membership, ReplicaPort } from '../../links/certifier-link.js';
import { acceptChannels, type ChannelServer, type Upgrading } from '../accept.js';
import type { Channel } from '../channel.js';
import type { ServerOptions } from '../protocol.js';
import { Rpc } from '../rpc.js';
import { encodeError } from '../wire-error.js';
import type { CertifierApi, FollowerApi, Seat } from './messages.js';

/** Lets agents and balancers reach the certifier through `server`. `current` returns null on a standby. */
export function acceptCertifierLinks(
  server: Upgrading,
  current: () => CertifierLink | null,
  options: ServerOptions,
): ChannelServer {
  const serve = (channel: Channel, link: CertifierLink): void => serveFollower(channel, link, options);
  return acceptChannels(
    server,
    { kind: 'certifier', current, absence: 'it is not the leader', serve },
    options,
  );
}

function serveFollower(channel: Channel, link: CertifierLink, { logger }: ServerOptions): void {
  const seats = new Map<Seat, Membership>();
  let open = true;
  let unwatch: (() => void) | undefined;
  const member = (seat: Seat): Membership => {
    const membership = seats.get(seat);
    if (!membership) throw new SqlError('57P03', 'the replica has not joined this certifier');
    return membership;
  };
  const handlers: CertifierApi = {
    async join(seat, hello) {
      const membership = await link.join(hello, remotePort(rpc, seat));
      if (open) seats.set(seat, membership);
      else membership.leave();
      return { clusterId: membership.clusterId, mode: membership.mode };
    },
    watch() {
      unwatch ??= link.watch((view) => rpc.note('watched', view));
    },
    outcome: (id) => link.outcome(id),
    committedAs: (key) => link.committedAs(key),
    count: (counts) => link.count(counts),
    attend: (report) => link.attend(report),
    follow: (seat, after) => member(seat).follow(after),
    certify: (seat, request) => member(seat).certify(request),
    foreseeLoss: (seat, request) => member(seat).foreseeLoss(request),
    addSlice: (seat, upload, slice) => member(seat).addSlice(upload, slice),
    endUpload: (seat, upload) => member(seat).endUpload(upload),
    readSlice: (seat, version) => member(seat).readSlice(version),
    witness: (seat, request, subjects) => member(seat).witness(request, subjects),
    dispute: (seat, dispute) => member(seat).dispute(dispute),
    beginRebuild: (seat) => member(seat).beginRebuild(),
    askDonor: (seat, donor, request) => member(seat).askDonor(donor, request),
    holdLog: (seat, ms) => member(seat).holdLog(ms),
    rebuildFailed: (seat, reason) => member(seat).rebuildFailed(reason),
    confirmRebuild: (seat) => member(seat).confirmRebuild(),
    async latest(seat, wantsLease) {
      const leased = wantsLease ? member(seat).lease?.(() => rpc.call('recall', seat)) : null;
      return { version: leased ?? (await member(seat).latest()), leased: typeof leased === 'number' };
    },
    report: (seat, progress) => member(seat).report(progress),
    acquireLanes: (seat, claim) => member(seat).acquireLanes(claim),
    releaseLanes: (seat, holder) => member(seat).releaseLanes(holder),
    lock: (seat, claim, waitMs) => member(seat).lock(claim, waitMs),
    unlock: (seat, claim) => member(seat).unlock(claim),
    appliedEverywhere: (seat, version) => member(seat).appliedEverywhere(version),
    broadcast: (seat, message) => member(seat).broadcast(message),
    leave(seat) {
      seats.get(seat)?.leave();
      seats.delete(seat);
    },
  };
  const rpc = new Rpc<FollowerApi>(channel, handlers, (reason) => {
    open = false;
    logger.info({ reason }, `the link to ${seats.size > 0 ? 'an agent' : 'a balancer'} ended`);
    // Sending may be what ended the channel, and the certifier must not be entered from inside its own call.
    queueMicrotask(() => {
      unwatch?.();
      for (const membership of seats.values()) membership.leave();
    });
  });
}

function remotePort(rpc: Rpc<FollowerApi>, seat: Seat): Required<ReplicaPort> {
  return {
    refresh: (entries) => rpc.note('refresh', seat, entries),
    view: (view) => rpc.note('view', seat, view),
    reportAt: (version) => rpc.note('reportAt', seat, version),
    receive: (message) => rpc.call('receive', seat, message),
    expelled: (error) => rpc.note('expelled', seat, encodeError(error)),
    // Only the agent's end can know that it has joined before.
    rejoined: () => {},
    condemned: (reason) => rpc.note('condemned', seat, reason),
    witness: (trial) => rpc.call('witness', seat, trial),
    activity: () => rpc.call('activity', seat),
    donate: (request) => rpc.call('donate', seat, request),
    openSnapshot: (version, database) => rpc.call('openSnapshot', seat, version, database),
    digest: (snapshot) => rpc.call('digest', seat, snapshot),
    readTable: (table, maxBytes) => rpc.call('readTable', seat, table, maxBytes),
    describe: (table) => rpc.call('describe', seat, table),
  };
}
