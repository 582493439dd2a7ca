import { defineCommand } from '../config/command.js';
import { logUrl } from '../config/settings.js';
import * as parse from '../config/values.js';
import type { LogPlace } from '../operate/move-log.js';

const place: parse.Parser<LogPlace> = (text) => {
  const file = /^\s*(?:sqlite|file):(?:\/\/)?(.*)$/i.exec(text)?.[1];
  return file === undefined && text.includes('://')
    ? { url: logUrl(text) }
    : { folder: parse.path(file ?? text) };
};

export const logCommands = [
  defineCommand({
    usage: 'move',
    summary: "Move a stopped cluster's log to another store",
    settings: {
      from: {
        argument: 'url',
        required: true,
        parse: place,
        help: 'the --log that it has now, or its data folder',
      },
      to: {
        argument: 'url',
        required: true,
        parse: place,
        help: 'an empty store: a URL as for --log, or a data folder',
      },
    },
    async run({ from, to }) {
      const { firstVersion, lastVersion } = await (await import('../operate/move-log.js')).moveBetween(
        from,
        to,
      );
      process.stdout.write(
        `moved versions ${firstVersion} to ${lastVersion}; start the certifiers on the new log\n`,
      );
      return 0;
    },
  }),
];
