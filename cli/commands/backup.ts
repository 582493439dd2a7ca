import { basename } from 'node:path';
import { OperatorError } from '../../shared/errors.js';
import type { Destination } from '../backup/restore.js';
import { defineCommand } from '../config/command.js';
import { keep, postgresUrl, upSettings } from '../config/settings.js';
import * as parse from '../config/values.js';
import { apiOf, changePasswords, print, settings, UNHEALTHY } from './operate.js';

/** On standard error, which leaves standard output to the result. */
function say(message: string): void {
  process.stderr.write(`${message}\n`);
}

export const backupCommand = defineCommand({
  usage: 'backup',
  summary: 'Add a base copy and the log to a folder; exit with 2 if earlier backups in it are damaged',
  settings: {
    to: {
      argument: 'dir',
      required: true,
      parse: parse.path,
      help: 'an empty folder, or that of earlier backups',
    },
    follow: { default: 'false', parse: parse.boolean, help: 'go on archiving the log until stopped' },
    keep: { ...keep, help: `${keep.help} (default: all)` },
    ...settings,
  },
  async run(values) {
    const { to, follow, json } = values;
    const api = await apiOf(values);
    const { BackupClient } = await import('../backup/back-up.js');
    const { ArchiveWriter } = await import('../backup/writer.js');
    const stopping = new AbortController();
    for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => stopping.abort());
    const warn = (message: string): void => say(`warning: ${message}`);
    const writer = new ArchiveWriter(to, values.keep);
    try {
      const { damage } = writer;
      damage.forEach(warn);
      const client = new BackupClient(api, writer, {
        warn,
        saved({ version, atMs }) {
          const next = follow ? '; following the log' : '';
          print(
            json,
            { version, atMs },
            `backed up version ${version} (${new Date(atMs).toISOString()})${next}`,
          );
        },
      });
      await (follow ? client.follow(stopping.signal) : client.once(stopping.signal));
      return damage.length > 0 ? UNHEALTHY : 0;
    } finally {
      await writer.close();
    }
  },
});

export const restoreCommand = defineCommand({
  usage: 'restore',
  summary: 'Make a new data folder, or plain databases on a server, from a backup',
  settings: {
    from: { argument: 'dir', required: true, parse: parse.path, help: 'the folder of the backups' },
    until: {
      argument: 'moment',
      parse: parse.moment,
      help: 'the last version to restore, or a time (default: the end of the backup)',
    },
    data: { argument: 'dir', parse: parse.path, help: 'a new data folder for `up`' },
    replicas: upSettings.replicas,
    to: { argument: 'url', parse: postgresUrl, help: 'in place of --data: a new database, as a superuser' },
    changePasswords,
    base: {
      argument: 'file',
      parse: (text: string) => basename(text),
      help: 'start from this base copy, not the nearest',
    },
    pgBin: { argument: 'dir', parse: parse.path, help: "the folder of PostgreSQL's programs" },
    json: settings.json,
  },
  async run({ from, until, base, data: path, replicas, to: url, changePasswords, pgBin, json }) {
    const destinations: Destination[] = [
      ...(path === undefined ? [] : [{ kind: 'folder', path, replicas } as const]),
      ...(url === undefined ? [] : [{ kind: 'server', url, changePasswords } as const]),
    ];
    const [destination] = destinations;
    if (!destination || destinations.length > 1)
      throw new OperatorError(
        'a restore needs either --data (ONECOPY_DATA) or --to (ONECOPY_TO), and not both',
      );
    const { planRestore, timeOf } = await import('../backup/plan.js');
    const plan = await planRestore(from, until, base);
    const progress = process.stderr.isTTY ? say : () => {};
    const warnings = await (await import('../backup/restore.js')).restore(
      { plan, pgBin, say: progress },
      destination,
    );
    const { version, committedAtMs: atMs } = plan;
    const when = atMs === undefined ? '' : `, committed at ${timeOf(atMs)}`;
    const next = path === undefined ? '' : `; start it with "onecopy up --data ${path}"`;
    const lines = [
      ...warnings.map((warning) => `warning: ${warning}`),
      `restored version ${version}${when}${next}`,
    ];
    print(json, { version, atMs, warnings }, lines.join('\n'));
    return 0;
  },
});
