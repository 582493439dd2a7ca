import type { Column } from '../../shared/writeset.js';
import type { Relation } from '../catalog/model.js';
import { keyReader } from './fields.js';
import type { KeyOf } from './net.js';

/** The object ids of regproc, regclass and their kin, whose values are names that DDL can take away. */
const NAMING_TYPES = new Set([24, 2202, 2203, 2204, 2205, 2206, 3734, 3769, 4089, 4096, 4191]);

/** What a writeset needs to know of a table. */
interface Shape {
  readonly columns: readonly Column[];
  readonly keyOf: KeyOf;
  readonly holdsNames: boolean;
}

const shapes = new WeakMap<Relation, Shape>();

export function shapeOf(relation: Relation): Shape {
  let shape = shapes.get(relation);
  if (!shape) {
    shape = {
      columns: relation.columns.map(({ name, kind }) => ({ name, kind })),
      keyOf: relation.identity && keyReader(relation.identity),
      holdsNames: relation.columns.some((column) => NAMING_TYPES.has(column.typeOid)),
    };
    shapes.set(relation, shape);
  }
  return shape;
}
