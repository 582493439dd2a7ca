import type { DefElem, Node } from 'libpg-query';
import { SqlError } from '../../../shared/errors.js';
import { as, each, option } from '../text/tree.js';

export type DatabaseCommand = { readonly name: string } & (
  | {
      readonly action: 'create';
      readonly owner: string | null;
      readonly template: string | null;
      readonly allowsConnections: boolean;
      /** The rest, which PostgreSQL judges. */
      readonly options: Readonly<Record<string, string>>;
    }
  | { readonly action: 'drop'; readonly ifExists: boolean; readonly force: boolean }
  | { readonly action: 'rename'; readonly to: string }
  | { readonly action: 'admit'; readonly allowsConnections: boolean }
);

const BOOLEAN = /^(?:(true|on|1)|false|off|0)$/i;

/** The command, if it is one that no transaction can replicate, or else the error to give for it. */
export function databaseCommand(node: Node): DatabaseCommand | SqlError | null {
  try {
    return commandOf(node);
  } catch (error) {
    if (error instanceof SqlError) return error;
    throw error;
  }
}

function commandOf(node: Node): DatabaseCommand | null {
  if ('CreatedbStmt' in node) {
    const { dbname: name = '', options: given } = node.CreatedbStmt;
    const {
      owner = null,
      template = null,
      allow_connections = 'on',
      tablespace = 'pg_default',
      oid,
      ...options
    } = optionsOf(given);
    if (tablespace !== 'pg_default')
      throw unsupported('a database in another tablespace', 'Leave TABLESPACE out.');
    if (oid !== undefined) throw unsupported("choosing a database's object id", 'Leave OID out.');
    return { action: 'create', name, owner, template, allowsConnections: allows(allow_connections), options };
  }
  if ('DropdbStmt' in node) {
    const { dbname: name = '', missing_ok: ifExists = false, options } = node.DropdbStmt;
    return { action: 'drop', name, ifExists, force: option(options, 'force') !== undefined };
  }
  const renaming = as(node, 'RenameStmt');
  if (renaming?.renameType === 'OBJECT_DATABASE')
    return { action: 'rename', name: renaming.subname ?? '', to: renaming.newname ?? '' };
  const { dbname: name = '', options } = as(node, 'AlterDatabaseStmt') ?? {};
  if (!option(options, 'allow_connections')) return null;
  const { allow_connections = 'on', ...others } = optionsOf(options);
  if (Object.keys(others).length > 0)
    throw unsupported('ALLOW_CONNECTIONS beside other options', 'Give it an ALTER DATABASE of its own.');
  return { action: 'admit', name, allowsConnections: allows(allow_connections) };
}

/** Without those that are DEFAULT. */
function optionsOf(nodes: readonly Node[] | undefined): Record<string, string> {
  const elements = each(nodes, 'DefElem');
  if (new Set(elements.map(({ defname }) => defname)).size < elements.length)
    throw new SqlError('42601', 'conflicting or redundant options');
  return Object.fromEntries(
    elements.filter(({ arg }) => arg).map((element) => [element.defname, textOf(element)]),
  );
}

function textOf({ arg }: DefElem): string {
  return (
    as(arg, 'String')?.sval ??
    as(arg, 'Float')?.fval ??
    String(as(arg, 'Integer')?.ival ?? (as(arg, 'String') ? '' : 0))
  );
}

function allows(text: string): boolean {
  const match = BOOLEAN.exec(text);
  if (!match) throw new SqlError('42601', 'allow_connections requires a Boolean value');
  return match[1] !== undefined;
}

function unsupported(what: string, hint: string): SqlError {
  return new SqlError('0A000', `${what} is not supported on a replicated database`, { hint });
}
