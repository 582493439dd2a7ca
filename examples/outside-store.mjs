// A store of your own, made serializable by onecopy's certifier. It needs no PostgreSQL:
//
//   export ONECOPY_TOKEN=a-secret-of-your-choice
//   npx onecopy certifier --data /tmp/certifier &
//   node examples/outside-store.mjs http://127.0.0.1:6480/
//
// Two copies of a rota live in memory. At least one doctor must stay on call, and two of them try to
// leave at once, each through another copy.
const url = process.argv[2] ?? 'http://127.0.0.1:6480/';

async function send(method, path, body) {
  const response = await fetch(new URL(path, url), {
    method,
    headers: { authorization: `Bearer ${process.env.ONECOPY_TOKEN}`, 'content-type': 'application/json' },
    body: JSON.stringify(body),
  });
  if (!response.ok) throw new Error((await response.json()).error.message);
  return response;
}

class Rota {
  version = 0;
  rows = new Map();

  /** Rows change only here, in version order, so every copy passes through the same states. */
  async catchUp() {
    const { version: newest } = await (await send('GET', 'v1/status')).json();
    const stream = await send('GET', `v1/writesets?after=${this.version}&until=${newest}`);
    for (const line of (await stream.text()).split('\n')) {
      if (!line.startsWith('data: ')) continue;
      const { version, writeset, error } = JSON.parse(line.slice('data: '.length));
      if (error) throw new Error(error.message);
      for (const change of writeset.filter(({ table }) => table === 'rota')) {
        if (change.old) this.rows.delete(change.old.doctor);
        if (change.new) this.rows.set(change.new.doctor, change.new);
      }
      this.version = version;
    }
  }

  onCall() {
    return [...this.rows.values()].filter((row) => row.duty === 'on call').map((row) => row.doctor);
  }

  async setDuty(doctor, duty, readset = []) {
    const writeset = [{ table: 'rota', old: this.rows.get(doctor), new: { doctor, duty } }];
    return (await send('POST', 'v1/certify', { snapshot: this.version, readset, writeset })).json();
  }

  async leave(doctor) {
    if (this.onCall().length < 2) return 'refused, nobody else is on call';
    const readset = [{ table: 'rota', where: 'duty = $1', params: ['on call'] }];
    return (await this.setDuty(doctor, 'off', readset)).verdict;
  }
}

await send('PUT', 'v1/tables/rota', {
  columns: [
    { name: 'doctor', type: 'text' },
    { name: 'duty', type: 'text' },
  ],
  key: ['doctor'],
});

const [east, west] = [new Rota(), new Rota()];
await east.catchUp();
for (const doctor of ['ann', 'bob']) await east.setDuty(doctor, 'on call');
await Promise.all([east.catchUp(), west.catchUp()]);

console.log('ann leaves:', await east.leave('ann'));
console.log('bob leaves:', await west.leave('bob'));
await west.catchUp();
console.log('bob tries again:', await west.leave('bob'));
console.log('on call:', west.onCall().join(', '));
