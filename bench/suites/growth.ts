import type { CertDbStatus } from '../../certifier/admin.js';
import { Connections } from '../../test/support/connection.js';
import { contest } from '../measure/contest.js';
import type { Recorder } from '../measure/recorder.js';
import { interrupted, Scope } from '../process/scope.js';
import type { Figures } from '../results.js';
import { startUp, type Up } from '../systems/onecopy-up.js';
import { ACCOUNTS_PER_SCALE, SIMPLE_UPDATE } from '../workloads/stock.js';
import { contestOnUp } from './on-up.js';

const FACTORS = [1, 10];
/** Ten times as many still fit the connections of a single replica. */
const IDLE_CONNECTIONS = 30;
const WINDOW_ROWS_PER_SCALE = 1000;
/** Fills the window quickly, in transactions that are still of an ordinary size. */
const ROWS_PER_FILL = 50;

/** The cost of simple-update with a quantity at one and at ten times its size. */
export async function growth(recorder: Recorder): Promise<void> {
  const { options } = recorder;
  const scale = Math.ceil(options.scale / 10);
  const contender = (quantity: string, factor: number) => ({
    cell: recorder.cell(`${quantity} ×${factor}`, SIMPLE_UPDATE.name),
    workload: SIMPLE_UPDATE,
    load: { scale },
  });

  const stages: Record<string, (up: Up, factor: number, scope: Scope) => Promise<Figures>> = {
    window: (up, factor) => fillWindow(up, factor * options.scale * WINDOW_ROWS_PER_SCALE),
    idle: (up, factor, scope) => holdIdle(up, factor * IDLE_CONNECTIONS, scope),
  };
  for (const [quantity, stage] of Object.entries(stages)) {
    const pair = FACTORS.map((factor) => ({ ...contender(quantity, factor), factor }));
    await recorder.attempt(
      pair.map(({ cell }) => cell),
      async (scope) => {
        const up = await startUp(scope, options);
        const staged = pair.map((one) => ({
          ...one,
          system: up,
          prepare: (round: Scope) => stage(up, one.factor, round),
        }));
        await contest(recorder, staged);
      },
    );
  }

  for (const factor of FACTORS) {
    const load = { scale: scale * factor };
    const prepare = async () => ({ size: load.scale * ACCOUNTS_PER_SCALE });
    await contestOnUp(recorder, [{ ...contender('rows', factor), load, prepare }]);
  }
}

/** Leaves CertDB holding so many changes to the table that the workload reads, and keeping all that follow. */
function fillWindow(up: Up, rows: number): Promise<Figures> {
  return Scope.run(async (scope) => {
    await up.api('PATCH', '/v1/certdb/retention', { minVersions: 1e9, maxBytes: 2 ** 30 });
    await up.api('POST', '/v1/certdb/gc', { force: true });
    const connection = await connectionsOf(scope).open(up.entries[0]);
    const touch = 'UPDATE pgbench_accounts SET filler = md5(filler) WHERE aid > $1 AND aid <= $2';
    for (let done = 0; done < rows; done += ROWS_PER_FILL) {
      interrupted.throwIfAborted();
      await connection.query(touch, [done, done + ROWS_PER_FILL]);
    }
    await up.settle();
    return { size: (await up.api<CertDbStatus>('GET', '/v1/certdb')).tuples };
  });
}

async function holdIdle(up: Up, count: number, scope: Scope): Promise<Figures> {
  const connections = connectionsOf(scope);
  for (let opened = 0; opened < count; opened++) {
    interrupted.throwIfAborted();
    // After a statement it has a backend, as the connections of a pool do.
    await (await connections.open(up.entries[0])).query('SELECT count(*) FROM pgbench_branches');
  }
  return { size: count };
}

function connectionsOf(scope: Scope): Connections {
  const connections = new Connections();
  scope.defer(() => connections.closeAll());
  return connections;
}
