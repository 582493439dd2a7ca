import type { Recorder } from '../measure/recorder.js';
import { SHOPPING, SHOPPING_UNDER_GSI } from '../workloads/shop.js';
import { SSIBENCH } from '../workloads/ssibench.js';
import { contestOnUp } from './on-up.js';

/** Makes the default of 8 clients the 80 with which the RSSI paper starts. */
const SSIBENCH_CLIENT_FACTOR = 10;

/** What serializability costs over snapshot isolation. */
export function gsi(recorder: Recorder): Promise<void> {
  return contestOnUp(recorder, [
    { cell: recorder.cell('sgsi', SHOPPING.name), workload: SHOPPING },
    { cell: recorder.cell('gsi', SHOPPING.name), workload: SHOPPING_UNDER_GSI },
  ]);
}

/** How often each kind of certification aborts writers, with no replay to hide it. */
export async function rssi(recorder: Recorder): Promise<void> {
  const clients = recorder.options.clients * SSIBENCH_CLIENT_FACTOR;
  const load = { clients, settings: { 'onecopy.retry': 'off' } };
  for (const mode of ['sgsi', 'rssi']) {
    const contender = { cell: recorder.cell(mode, SSIBENCH.name), workload: SSIBENCH, load };
    await contestOnUp(recorder, [contender], [`--certification=${mode}`]);
  }
}
