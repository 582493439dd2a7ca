import { type Command, Option } from 'commander';
import { OperatorError } from '../../shared/errors.js';
import { type Environment, readEnvironment, type Variable } from './environment.js';
import { BadValue, type Parser } from './values.js';

/** One setting. Under the key `httpPort` it is the flag `--http-port` and the variable ONECOPY_HTTP_PORT. */
export interface Setting<Value = unknown> {
  readonly help: string;
  readonly parse: Parser<Value>;
  /** Names the flag's value in the help. A switch has none. */
  readonly argument?: string;
  /** As it would be typed. */
  readonly default?: string;
  readonly required?: true;
  /** A variable only, since any user of the machine can read a command line. */
  readonly secret?: true;
}

export type Settings = Readonly<Record<string, Setting>>;

export type ValuesOf<Table extends Settings> = {
  readonly [Key in keyof Table]:
    | ReturnType<Table[Key]['parse']>
    | (Table[Key] extends { default: string } | { required: true } ? never : undefined);
};

export interface CommandDefinition<Table extends Settings = Settings> {
  /** The name, and any operands as commander writes them: `drain <name>`. */
  readonly usage: string;
  readonly summary: string;
  readonly settings: Table;
  /** Resolves with the exit code. */
  run(values: ValuesOf<Table>, operands: readonly string[]): Promise<number>;
}

export function defineCommand<const Table extends Settings>(
  definition: CommandDefinition<Table>,
): CommandDefinition {
  return definition as CommandDefinition;
}

export function flagOf(key: string): string {
  return `--${key.replace(/[A-Z]/g, '-$&').toLowerCase()}`;
}

export function variableOf(key: string): string {
  return `ONECOPY_${key.replace(/[A-Z]/g, '_$&').toUpperCase()}`;
}

/** Commander reads the flags and prints the help. Variables, defaults and values are handled here. */
export function addCommand(
  parent: Command,
  definition: CommandDefinition,
  exit: (code: number) => void,
): void {
  const command = parent.command(definition.usage).description(definition.summary);
  const variables: string[] = [];
  for (const [key, setting] of Object.entries(definition.settings)) {
    const note = setting.required
      ? ' (required)'
      : setting.argument && setting.default
        ? ` (default: ${setting.default})`
        : '';
    const flag = setting.argument ? `${flagOf(key)} <${setting.argument}>` : flagOf(key);
    if (setting.secret) variables.push(`  ${variableOf(key).padEnd(21)}${setting.help}${note}\n`);
    else command.addOption(new Option(flag, setting.help + note));
  }
  const rule = 'Each flag is also a variable, in the environment or in ./.env: --tls-ca is ONECOPY_TLS_CA.';
  command.addHelpText('after', `\nVariables:\n${variables.join('')}\n${rule}`);
  command.action(async () => {
    exit(
      await definition.run(
        resolveSettings(definition.settings, command.opts(), readEnvironment()),
        command.args,
      ),
    );
  });
}

/** A flag wins over a variable, and a variable over the default. */
export function resolveSettings<Table extends Settings>(
  settings: Table,
  flags: Readonly<Record<string, string | true | undefined>>,
  environment: Environment,
): ValuesOf<Table> {
  const values = Object.entries(settings).map(([key, setting]) => {
    const flag = flags[key] ?? (environment.has(variableOf(key)) ? undefined : setting.default);
    const given =
      flag === undefined ? environment.get(variableOf(key)) : { text: String(flag), source: flagOf(key) };
    if (given) return [key, parse(setting, given)];
    if (!setting.required) return [key, undefined];
    const names = setting.secret ? variableOf(key) : `${flagOf(key)} or ${variableOf(key)}`;
    throw new OperatorError(`${names} is required: ${setting.help}`);
  });
  return Object.fromEntries(values);
}

function parse(setting: Setting, { text, source }: Variable): unknown {
  try {
    return setting.parse(text);
  } catch (error) {
    throw error instanceof BadValue ? new OperatorError(`${source} ${error.message}`) : error;
  }
}
