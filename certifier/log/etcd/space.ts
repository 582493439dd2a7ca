import { EtcdError, type Gateway } from './gateway.js';

/** Three quarters of etcd's default quota, which counts the file and not what is in use. */
const LARGE_FILE_BYTES = 1536 * 2 ** 20;
const STATUS_MS = 2000;
const DEFRAGMENT_MS = 120_000;

interface Status {
  readonly dbSize?: string;
  readonly dbSizeInUse?: string;
}

/** Forgets the old values of all keys, so that their pages can be used again. */
export async function compact(gateway: Gateway, physical = false): Promise<void> {
  const { header } = await gateway.call<{ header: { revision: string } }>('kv/txn', {});
  await gateway.call('kv/compaction', { revision: header.revision, physical }).catch((error: unknown) => {
    if (!(error instanceof EtcdError && error.message.includes('has been compacted'))) throw error;
  });
}

/** A member answers nothing while it is defragmented, so this does one at most, and only near the quota. */
export async function shrinkOneMember(gateway: Gateway): Promise<void> {
  for (const endpoint of gateway.address.endpoints) {
    const status = await gateway
      .callAt<Status>(endpoint, 'maintenance/status', {}, STATUS_MS)
      .catch(() => null);
    // Another one's absence would cost the quorum.
    if (!status) return;
    if (Number(status.dbSize) < LARGE_FILE_BYTES || Number(status.dbSizeInUse) > Number(status.dbSize) / 2)
      continue;
    await gateway.callAt(endpoint, 'maintenance/defragment', {}, DEFRAGMENT_MS);
    return;
  }
}

/** Once a member's file has reached its quota, etcd takes no write until its alarm is lifted. */
export async function makeRoom(gateway: Gateway): Promise<void> {
  await compact(gateway, true);
  for (const endpoint of gateway.address.endpoints)
    await gateway.callAt(endpoint, 'maintenance/defragment', {}, DEFRAGMENT_MS).catch(() => {});
  const { alarms = [] } = await gateway.call<{ alarms?: { memberID: string; alarm: string }[] }>(
    'maintenance/alarm',
    {},
  );
  for (const raised of alarms.filter(({ alarm }) => alarm === 'NOSPACE'))
    await gateway.call('maintenance/alarm', { ...raised, action: 'DEACTIVATE' });
}
