// Drivers that learn the id of an enum's array once, and go on using it wherever their connections are.
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import postgres from 'postgres';
import { QueryTypes, Sequelize } from 'sequelize';
import { Command } from '../support/command.js';
import { needs } from '../support/needs.js';
import { range } from './orm.js';

export const ENUM_SCHEMA = `CREATE TYPE perm AS ENUM ('view', 'edit');
  CREATE TABLE member (perms perm[]); INSERT INTO member VALUES ('{view,edit}')`;
export const PERMS = ['view', 'edit'];

const QUERY = `SELECT current_setting('unix_socket_directories') || current_setting('port') AS server, perms
  FROM member WHERE perms = $1`;
const CONNECTIONS = 4;
const PAUSE_MS = 40;
const PYTHON = '/usr/bin/python3';
const JAVA = '/usr/lib/jvm/default-java/bin/java';
const JDBC = '/usr/share/java/postgresql.jar';

interface Read {
  /** Tells the replica that answered from the others. */
  readonly server: string;
  readonly perms: unknown;
}

/** A pool that reads over and over, with no retry. */
export interface EnumReader {
  /** All so far. Throws once one has failed. */
  reads(): readonly Read[];
  stop(): Promise<unknown>;
}

export const hasEnumReaders = (): boolean =>
  needs(PYTHON, '/usr/lib/python3/dist-packages/asyncpg', JAVA, `${JAVA}c`, JDBC);

export function startEnumReaders(url: string): Record<string, EnumReader> {
  const orm = new Sequelize(url, { logging: false, pool: { max: CONNECTIONS }, retry: { max: 0 } });
  const sql = postgres(url, { max: CONNECTIONS });
  const source = (name: string) => fileURLToPath(new URL(`enum-readers/${name}`, import.meta.url));
  return {
    Sequelize: here(
      () => orm.query<Read>(QUERY, { bind: [PERMS], type: QueryTypes.SELECT }),
      () => orm.close(),
    ),
    'postgres.js': here(
      () => sql.unsafe<Read[]>(QUERY, [PERMS], { prepare: true }),
      () => sql.end(),
    ),
    asyncpg: inProcess(url, PYTHON, '-B', source('read.py')),
    JDBC: inProcess(url, JAVA, '-XX:TieredStopAtLevel=1', '-cp', JDBC, source('Read.java')),
  };
}

function here(read: () => Promise<readonly Read[]>, close: () => Promise<void>): EnumReader {
  const reads: Read[] = [];
  let failure: unknown;
  let stopped = false;
  const loops = range(CONNECTIONS).map(async () => {
    try {
      for (; !stopped; await sleep(PAUSE_MS)) reads.push(...(await read()));
    } catch (error) {
      failure = error;
    }
  });
  return {
    reads() {
      if (failure) throw failure;
      return reads;
    },
    stop() {
      stopped = true;
      return Promise.all(loops).then(close);
    },
  };
}

function inProcess(url: string, program: string, ...args: readonly string[]): EnumReader {
  const all = [...args, QUERY, String(CONNECTIONS), String(PAUSE_MS)];
  const command = new Command(program, all, { env: { DATABASE_URL: url } });
  return {
    reads() {
      if (!command.isRunning) throw new Error(`${program} has ended:\n${command.stderr}`);
      const lines = command.stdout.split('\n').slice(0, -1);
      return lines.map((line) => JSON.parse(line));
    },
    stop: () => command.stop(),
  };
}
