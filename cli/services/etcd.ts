import { spawn } from 'node:child_process';
import { existsSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { parseEtcdUrl } from '../../certifier/log/etcd/address.js';
import { Gateway } from '../../certifier/log/etcd/gateway.js';
import { messageOf, OperatorError } from '../../shared/errors.js';
import type { EtcdValues } from '../config/settings.js';
import type { Lifetime } from '../process/lifetime.js';
import { authority, isWildcard } from '../process/listen.js';
import { Census } from './etcd-census.js';

const ASK_MS = 1500;
const RETRY_MS = 250;
/** A member that has just restarted may not have read its own history yet. */
const LOOKS_TO_FOUND = 2;
/** Half of etcd's own, so that an election is over before the certifier's lease is. */
const TIMING = { ETCD_HEARTBEAT_INTERVAL: '50', ETCD_ELECTION_TIMEOUT: '500', ETCD_PRE_VOTE: 'true' };

interface Member {
  readonly ID: string;
  readonly name?: string;
  /** It has none until it has first started. */
  readonly clientURLs?: readonly string[];
  readonly peerURLs: readonly string[];
}

/** `onecopy etcd`. A member that has lost its data must not vote under its old id, so it is first replaced by a new one. */
export async function start(values: EtcdValues, lifetime: Lifetime): Promise<void> {
  const { name, peers, data, host } = values;
  const address = parseEtcdUrl(values.log);
  const place = peers.findIndex(([each]) => each === name);
  const [own, peer] = [address.endpoints[place], peers[place]?.[1]];
  if (peers.length !== address.endpoints.length)
    throw new OperatorError('--peers and --log must name the same members, in the same order');
  if (!own || !peer) throw new OperatorError(`--peers has no member named ${name}`);

  const wal = join(data, 'member', 'wal');
  const others = new Gateway({
    ...address,
    endpoints: address.endpoints.filter((endpoint) => endpoint !== own),
  });
  lifetime.defer(() => others.close());
  const listen = (url: URL): string =>
    `${url.protocol}//${isWildcard(host) ? `0.0.0.0:${url.port}` : authority(host, Number(url.port))}`;
  let members: readonly Member[] | null = null;
  if (!existsSync(wal) || readdirSync(wal).length === 0) {
    const otherPeers = peers.map(([, url]) => url).filter((url) => url !== peer);
    const census = await Census.open(new URL(listen(new URL(peer))), otherPeers);
    members = await rejoin(others, census, peer, lifetime).finally(() => census.close());
  }
  others.close();
  const known = members?.map(({ name: given, peerURLs: [url] }) => [
    given ?? peers.find(([, each]) => each === url)?.[0] ?? url,
    url,
  ]);
  const settings = {
    ETCD_NAME: name,
    ETCD_DATA_DIR: data,
    ETCD_ADVERTISE_CLIENT_URLS: own.origin,
    ETCD_LISTEN_CLIENT_URLS: listen(own),
    ETCD_INITIAL_ADVERTISE_PEER_URLS: peer,
    ETCD_LISTEN_PEER_URLS: listen(new URL(peer)),
    ETCD_INITIAL_CLUSTER: (known ?? peers).map((member) => member.join('=')).join(),
    ETCD_INITIAL_CLUSTER_STATE: members ? 'existing' : 'new',
  };
  const given = Object.fromEntries(
    Object.entries(process.env).filter(([variable]) => !variable.startsWith('ONECOPY_')),
  );
  const child = spawn(values.etcdBin, [], { env: { ...TIMING, ...given, ...settings }, stdio: 'inherit' });
  const stopped = new Promise<Error>((resolve) => {
    child.once('error', (error) =>
      resolve(
        new OperatorError(
          `cannot run ${values.etcdBin}: ${messageOf(error)}; install etcd, or give --etcd-bin`,
        ),
      ),
    );
    child.once('exit', (code, signal) =>
      resolve(new OperatorError(`etcd ended with ${signal ?? `code ${code}`}`)),
    );
  });
  const stop = async (): Promise<void> => {
    child.kill();
    await stopped;
  };
  lifetime.adopt({ stopped, stop });
}

/** The members once this one has been added, or null if the cluster is only now being founded. */
async function rejoin(
  others: Gateway,
  census: Census,
  peer: string,
  lifetime: Lifetime,
): Promise<readonly Member[] | null> {
  let lastReason = '';
  const waitingFor = (reason: string): void => {
    if (reason !== lastReason)
      lifetime.logger.warn({ reason }, 'this member of etcd has no data, and waits for the others');
    lastReason = reason;
  };
  for (let looks = 0; ; await sleep(RETRY_MS, undefined, { signal: lifetime.signal })) {
    const list = (endpoint: URL) =>
      others.callAt<{ members: Member[] }>(endpoint, 'cluster/member/list', {}, ASK_MS);
    const answers = await Promise.allSettled(others.address.endpoints.map(list));
    for (const answer of answers)
      if (answer.status === 'rejected' && answer.reason instanceof OperatorError) throw answer.reason;
    // A member serves no client before it has had a quorum.
    const members = answers.find((answer) => answer.status === 'fulfilled')?.value.members;
    if (!members) {
      const objection = await census.objection();
      if (objection) waitingFor(objection);
      looks = objection ? 0 : looks + 1;
      if (looks === LOOKS_TO_FOUND) return null;
      continue;
    }
    const former = members.find(({ peerURLs }) => peerURLs.includes(peer));
    if (former && !former.clientURLs?.length) return members;
    try {
      if (former) await others.call('cluster/member/remove', { ID: former.ID });
      else await others.call('cluster/member/add', { peerURLs: [peer] });
    } catch (error) {
      if (error instanceof OperatorError) throw error;
      waitingFor(messageOf(error));
    }
  }
}
