#!/usr/bin/env node
import { createRequire } from 'node:module';
import { setFlagsFromString } from 'node:v8';
import { Command } from 'commander';
import { OperatorError } from '../shared/errors.js';
import { backupCommand, restoreCommand } from './commands/backup.js';
import { logCommands } from './commands/log.js';
import {
  doctorCommand,
  homeCommand,
  replicaCommands,
  statusCommand,
  verifyCommand,
} from './commands/operate.js';
import {
  agentCommand,
  balancerCommand,
  certifierCommand,
  etcdCommand,
  nodeCommand,
  upCommand,
} from './commands/serve.js';
import { addCommand, variableOf } from './config/command.js';
import { readEnvFile } from './config/environment.js';

// A commit runs through much code, little of it often, which at V8's own pace takes a minute of load to optimise. And after an
// idle minute, V8's memory reducer drops that code again. Node 20 has to be started with --no-memory-reducer against that.
// Each release complains of the other's flag.
const isNode20 = process.versions.node.startsWith('20.');
if (isNode20) setFlagsFromString('--interrupt-budget=30000');
else if (!process.versions.node.startsWith('21.')) setFlagsFromString('--memory-reducer-gc-count=0');

const { description, version } = createRequire(import.meta.url)('../../package.json');

function oneLine(message: string): string {
  return `onecopy: ${message
    .trim()
    .replace(/^error: /, '')
    .replace(/\s*\n\s*/g, ' ')}\n`;
}

/** Waits for the output, which `process.exit` would cut short on a pipe. */
function exit(code: number): void {
  process.stdout.write('', () => process.stderr.write('', () => process.exit(code)));
}

// A reader that has seen enough, such as `head`, is no reason to stop a database.
for (const stream of [process.stdout, process.stderr]) stream.on('error', () => {});

const program = new Command('onecopy')
  .description(description)
  .version(version)
  .configureOutput({ outputError: (message, write) => write(oneLine(message)) });
const commands = [
  upCommand,
  nodeCommand,
  etcdCommand,
  certifierCommand,
  agentCommand,
  balancerCommand,
  statusCommand,
  verifyCommand,
  homeCommand,
  doctorCommand,
  backupCommand,
  restoreCommand,
];
for (const command of commands) addCommand(program, command, exit);
const replica = program.command('replica').description('Add, drain, resume or remove a replica');
for (const command of replicaCommands) addCommand(replica, command, exit);
const log = program.command('log').description("Move the certifiers' log");
for (const command of logCommands) addCommand(log, command, exit);

// A misspelt variable would silently leave its default in force. The environment at large is not
// checked, since Kubernetes fills it with names like these for a service called onecopy.
program.hook('preAction', () => {
  const known = [...commands, ...replicaCommands, ...logCommands].flatMap(({ settings }) =>
    Object.keys(settings).map(variableOf),
  );
  for (const name of readEnvFile().keys()) {
    if (!known.includes(name))
      process.stderr.write(oneLine(`ignoring ${name} in .env, which is not a setting`));
  }
});

try {
  await program.parseAsync();
} catch (error) {
  if (error instanceof OperatorError) process.stderr.write(oneLine(error.message));
  // Only the stack: the other fields of a database error may quote rows.
  else process.stderr.write(`onecopy: ${error instanceof Error ? error.stack : error}\n`);
  exit(1);
}
