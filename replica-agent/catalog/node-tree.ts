import type { Code } from './model.js';

// Stored expressions are read as `pg_node_tree` text: unlike their SQL, it takes no lock to print
// and it names each function by id.

const REFERENCE = /:(funcid|aggfnoid|winfnoid|tsmhandler|opno|eqop|sortop|resulttype|typid|relid) (\d+)/g;
const ROW_OPERATORS = /:opnos \(o ([\d ]+)\)/g;

export function codeOf(tree: string): Code {
  const functions = new Set<number>();
  const operators = new Set<number>();
  const types = new Set<number>();
  const relations = new Set<number>();
  for (const [, field, id] of tree.matchAll(REFERENCE)) {
    if (id === '0') continue;
    if (field === 'relid') relations.add(Number(id));
    else if (field === 'resulttype' || field === 'typid') types.add(Number(id));
    else if (field === 'opno' || field === 'eqop' || field === 'sortop') operators.add(Number(id));
    else functions.add(Number(id));
  }
  for (const [, ids = ''] of tree.matchAll(ROW_OPERATORS)) {
    for (const id of ids.split(' ')) operators.add(Number(id));
  }
  return {
    functions: [...functions],
    operators: [...operators],
    keywordValues: tree.includes('{SQLVALUEFUNCTION'),
    types: [...types],
    relations: [...relations],
  };
}

/** Whether it has CURRENT_TIMESTAMP or its kin, which are the first nine keyword values. */
export function hasClockKeyword(tree: string): boolean {
  return /\{SQLVALUEFUNCTION :op [0-8] /.test(tree);
}

/** The attribute numbers that an expression on one table uses; 0 is the whole row. */
export function attributesOf(tree: string): number[] {
  return [...tree.matchAll(/:varattno (\d+)/g)].map((match) => Number(match[1]));
}

/** `nextval(regclass)` of a constant, bare or narrowed to int4 or int2. */
const NEXTVAL = /^(?:\{FUNCEXPR :funcid (?:480|714) [^{]*)?\{FUNCEXPR :funcid 1574 [^{]*\{CONST [^{]*$/;

export function isNextval(tree: string): boolean {
  return NEXTVAL.test(tree);
}
