// A program: pipe.js PORT SOCKET. It copies bytes between clients and one server, which any relay must do.
import { connect, createServer } from 'node:net';
import { LOOPBACK } from '../systems/system.js';

const [port, path = ''] = process.argv.slice(2);

createServer({ noDelay: true }, (client) => {
  const backend = connect(path);
  client.on('error', () => backend.destroy());
  backend.on('error', () => client.destroy());
  client.pipe(backend).pipe(client);
}).listen(Number(port), LOOPBACK);
