import type { ColumnRef, Node, SubLink, TypeName } from 'libpg-query';
import { FIRST_USER_OID } from '../../catalog/model.js';
import { Effect } from '../effects/effect.js';
import { as, strings, walk } from '../text/tree.js';
import type { Findings } from './findings.js';
import { type Field, findField, findRange, type Row, type Scope, SYSTEM_COLUMNS, useAll } from './scope.js';
import { readQuery } from './select.js';

export function isStar(reference: ColumnRef): boolean {
  return as(reference.fields?.at(-1), 'A_Star') !== undefined;
}

/** The field that an expression is, if it is nothing more than one and we know where its values come from. */
export function fieldOf(node: Node | undefined, scope: Scope): Field | undefined {
  const reference = as(node, 'ColumnRef');
  if (!reference || isStar(reference)) return undefined;
  const path = strings(reference.fields);
  const field = findField(scope, path);
  return field?.origin || field?.drawnFrom || field?.constants ? field : undefined;
}

/** Records every column, subquery and call in any part of a tree. */
export function readExpression(found: Findings, tree: unknown, scope: Scope): void {
  walk(tree, (key, value) => {
    if (key === 'ColumnRef') readColumn(found, value, scope);
    if (key === 'ColumnRef' || key === 'A_Const') return false;
    found.add(scope.names.effectsOfNode(key, value));
    switch (key) {
      case 'SubLink':
        readSubLink(found, value, scope);
        return false;
      case 'SelectStmt':
        useAll(readQuery(found, { SelectStmt: value }, scope));
        return false;
      case 'typeName':
        readTypeName(found, value, scope);
        break;
      case 'over':
        found.barriers += 1;
        break;
      case 'CurrentOfExpr':
        found.usesAddresses = true;
        break;
    }
    return true;
  });
}

function readTypeName(found: Findings, name: TypeName, scope: Scope): void {
  const type = scope.names.type(name);
  found.userTypes ||= (type?.oid ?? 0) >= FIRST_USER_OID;
  if (!type || /^_?reg/.test(type.name)) found.add(Effect.local);
}

function readSubLink(found: Findings, link: SubLink, scope: Scope): void {
  readExpression(found, link.testexpr, scope);
  const row = readQuery(found, link.subselect, scope);
  if (link.subLinkType !== 'EXISTS_SUBLINK') useAll(row);
}

function readColumn(found: Findings, reference: ColumnRef, scope: Scope): void {
  const path = strings(reference.fields);
  if (isStar(reference)) {
    readWholeRow(found, findRange(scope, path)?.row);
    return;
  }
  const field = findField(scope, path);
  field?.use();
  if (field?.origin) return;
  const name = path.at(-1) ?? '';
  if (SYSTEM_COLUMNS.has(name)) {
    found.usesAddresses = true;
    found.add(Effect.local);
    for (const scan of found.scans) scan.usesAll = true;
  }
  if ((field && field.name !== null) || (!field && scope.variables?.constant(path))) return;
  // It is no column that we know, so it may be a whole row, or a function applied to one.
  readWholeRow(found, findRange(scope, path.length > 1 ? path.slice(0, -1) : path)?.row);
  if (path.length > 1) found.add(scope.names.ofField(name));
}

function readWholeRow(found: Findings, row: Row | undefined): void {
  if (!row) return;
  useAll(row);
  found.userTypes = true;
}
