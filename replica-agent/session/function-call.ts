import { SqlError } from '../../shared/errors.js';
import { Backend, decodeDataRow } from '../../shared/wire/backend.js';
import { FieldReader, type Frame, FrameWriter } from '../../shared/wire/frames.js';
import { encodeBind } from '../../shared/wire/frontend.js';
import type { Builtins } from '../catalog/builtins.js';
import { Prepared } from './statements.js';
import { emptyUnit, type Unit } from './units.js';

/** From here on, a function's id may differ between replicas, and the connection may have moved since it was looked up. */
const FIRST_UNPINNED_OID = 12_000;

/** A FunctionCall, the protocol's fast path, as the SELECT that does the same. */
export class FunctionCall {
  readonly prepared: Prepared;
  readonly unit: Unit;
  #result: Buffer | null = null;

  constructor(frame: Frame, builtins: Builtins) {
    const reader = new FieldReader(frame);
    const oid = reader.int32() >>> 0;
    const formats = reader.list(() => reader.uint16());
    const values = reader.list(() => reader.value());
    const resultFormats = [reader.uint16()];
    if (oid >= FIRST_UNPINNED_OID) {
      throw new SqlError(
        '0A000',
        `function with OID ${oid} is not built in, and cannot be called by the fast path`,
        {
          hint: 'Call it with SELECT.',
        },
      );
    }
    const routine = builtins.functionsByOid.get(oid);
    if (!routine) throw new SqlError('42883', `function with OID ${oid} does not exist`);
    const { name, argumentTypes, scalar } = routine;
    if (!scalar) throw new SqlError('0A000', `cannot call function "${name}" via fastpath interface`);
    if (values.length !== argumentTypes.length) {
      const given = `function call message contains ${values.length} arguments`;
      throw new SqlError('08P01', `${given} but function requires ${argumentTypes.length}`);
    }
    const sql = `SELECT pg_catalog."${name}"(${values.map((_, at) => `$${at + 1}`).join(', ')})`;
    this.prepared = new Prepared('', sql, argumentTypes, null);
    this.prepared.resolvedTypes = argumentTypes;
    const message = { portal: '', statement: '', formats, values, resultFormats };
    this.unit = {
      ...emptyUnit(),
      statement: '',
      portal: '',
      bind: { frame: encodeBind(message), message },
      execute: { portal: '', maxRows: 0 },
      last: true,
    };
  }

  /** Keeps the SELECT's own replies from the client, and says whether this is one. */
  readonly intercept = (frame: Frame): boolean => {
    if (frame[0] === Backend.DataRow) this.#result = decodeDataRow(frame)[0] ?? null;
    return frame[0] === Backend.DataRow || frame[0] === Backend.BindComplete;
  };

  response(): Frame {
    return new FrameWriter(Backend.FunctionCallResponse).value(this.#result).end();
  }
}
