import { SqlError } from '../../shared/errors.js';
import { Backend, decodeReport, encodeReport } from '../../shared/wire/backend.js';
import type { Frame } from '../../shared/wire/frames.js';
import { Loss } from '../loss.js';
import type { Copy } from './program.js';

const COPY_NAME = /pg_onecopy\.(call_\d+_\d+)\b/g;

/** An error or a notice as the client's own code would have caused it. A position would be one in our text. */
export function asOriginal(frame: Frame, copies: readonly Copy[]): Frame {
  // As latin1, which keeps the bytes of any encoding.
  const fields = decodeReport(frame, 'latin1');
  const [M, W] = [fields.M, fields.W].map((text) =>
    text?.replace(COPY_NAME, (whole, copy: string) => {
      const called = copies.find(({ name }) => name === copy)?.called;
      return called !== undefined && /^[ -~]*$/.test(called) ? called : whole;
    }),
  );
  const type = frame[0] === Backend.ErrorResponse ? Backend.ErrorResponse : Backend.NoticeResponse;
  return encodeReport(type, { ...fields, M, W, P: undefined }, 'latin1');
}

export function afterCommits({ message, detail, table, winner }: Loss): Loss {
  return new Loss(message, `${detail} What the call had committed before stays committed.`, table, winner);
}

export function cutShort(): SqlError {
  return new SqlError('08007', 'the call was ended at a COMMIT', {
    detail: 'That transaction had to give up its locks. It has committed, and what follows it has not run.',
    hint: 'Do not run the whole call again.',
  });
}

export function wroteReadOnly(): SqlError {
  return new SqlError('25006', 'cannot write in a read-only transaction');
}

export function misread(): SqlError {
  return new SqlError(
    '0A000',
    'cannot replicate a procedure that commits and has a backslash, in this session',
    {
      hint: 'Turn standard_conforming_strings on, and set client_encoding to UTF8.',
    },
  );
}
