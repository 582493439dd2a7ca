// A program: main.js PORT LOG_FILE HOME_URL FOLLOWER_URL…, with PGPASSWORD set.
//
// The least that a Node relay must do to keep three copies under pgbench's prepared simple-update: capture
// the rows, sync a log, commit at home in the log's order, and apply elsewhere in batches. It neither certifies
// nor recovers, so it is a limit and not a design. Whatever it does not expect ends it.
import { connect, createServer } from 'node:net';
import { join } from 'node:path';
import pg from 'pg';
import { LOOPBACK } from '../../systems/system.js';
import { Follower } from './follower.js';
import { Home } from './home.js';
import { Log } from './log.js';
import { Session } from './session.js';

const [port, logFile = '', homeUrl, ...followerUrls] = process.argv.slice(2);
const server = new pg.Client(homeUrl);
const socket = join(server.host, `.s.PGSQL.${server.port}`);
const log = new Log(logFile, [new Home(), ...(await Promise.all(followerUrls.map(Follower.open)))]);

createServer({ noDelay: true }, (client) => new Session(client, connect(socket), log)).listen(
  Number(port),
  LOOPBACK,
);
