import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { SqlError } from '../../shared/errors.js';
import {
  decodeDataRow,
  decodeError,
  decodeReport,
  encodeDataRow,
  encodeError,
} from '../../shared/wire/backend.js';
import { FrameReader, FrameWriter } from '../../shared/wire/frames.js';
import {
  decodeBind,
  decodeExecute,
  decodeParse,
  decodeQuery,
  decodeTarget,
  encodeBind,
  encodeExecute,
  encodeParse,
  encodeQuery,
  encodeTarget,
  Frontend,
  PORTAL,
  SYNC,
} from '../../shared/wire/frontend.js';

const SEEDED = { seed: 1, numRuns: 300 };
const bytes = fc.uint8Array({ maxLength: 300 }).map((array) => Buffer.from(array));
const PARSE = { name: 's\xe9', sql: 'SELECT $1, \u{1f418}', types: [23, 4_000_000_000] };
const BIND = {
  portal: 'p',
  statement: 's',
  formats: [1],
  values: [Buffer.of(0, 255), null],
  resultFormats: [0, 1],
};
const ERROR = new SqlError('40001', 'lost', { detail: 'why', hint: 'how', severity: 'FATAL' });
const TARGET = { kind: PORTAL, name: 'p' };

const CODECS = [
  ['Query', encodeQuery('SELECT é'), decodeQuery, 'SELECT é'],
  ['Parse', encodeParse(PARSE), decodeParse, PARSE],
  ['Bind', encodeBind(BIND), decodeBind, BIND],
  ['Execute', encodeExecute({ portal: 'p', maxRows: 7 }), decodeExecute, { portal: 'p', maxRows: 7 }],
  ['Describe', encodeTarget(Frontend.Describe, TARGET), decodeTarget, TARGET],
  ['DataRow', encodeDataRow(['', null, 'é']), decodeDataRow, [Buffer.alloc(0), null, Buffer.from('é')]],
  ['ErrorResponse', encodeError(ERROR), decodeError, ERROR],
] as const;

describe('a stream of frames', () => {
  const frames = [SYNC, ...CODECS.map(([, frame]) => frame), SYNC];
  const stream = Buffer.concat(frames);

  it('survives a split at every byte, and at all of them', () => {
    for (let at = 0; at <= stream.length; at += 1) {
      const reader = new FrameReader();
      expect([...reader.push(stream.subarray(0, at)), ...reader.push(stream.subarray(at))]).toEqual(frames);
    }
    const reader = new FrameReader();
    expect([...stream].flatMap((byte) => reader.push(Buffer.of(byte)))).toEqual(frames);
  });

  it('survives random frames in random chunks', () => {
    const property = fc.property(
      fc.array(bytes),
      fc.infiniteStream(fc.integer({ min: 1, max: 400 })),
      (bodies, sizes) => {
        const sent = bodies.map((body) => new FrameWriter(Frontend.CopyData, 0).bytes(body).end());
        const reader = new FrameReader();
        const received: Buffer[] = [];
        for (let rest = Buffer.concat(sent); rest.length > 0; ) {
          const size: number = sizes.next().value;
          received.push(...reader.push(rest.subarray(0, size)));
          rest = rest.subarray(size);
        }
        expect(received).toEqual(sent);
      },
    );
    fc.assert(property, SEEDED);
  });

  it.each([
    [3, '08P01'],
    [-1, '08P01'],
    [101, '54000'],
  ])('refuses the length %i from the header alone', (length, code) => {
    const header = Buffer.of(Frontend.Query, 0, 0, 0, 0);
    header.writeInt32BE(length, 1);
    expect(() => new FrameReader(100).push(header)).toThrow(
      expect.objectContaining({ code, severity: 'FATAL' }),
    );
  });

  it('takes a frame of just the largest size', () => {
    expect(new FrameReader(100).push(encodeQuery('x'.repeat(95)))).toHaveLength(1);
  });
});

describe.each(CODECS)('%s', (_, frame, decode, value) => {
  it('decodes to what was encoded', () => {
    expect(decode(frame)).toEqual(value);
  });

  it('is a protocol violation when cut short anywhere', () => {
    for (let length = 5; length < frame.length; length += 1) {
      expect(() => decode(frame.subarray(0, length))).toThrow(expect.objectContaining({ code: '08P01' }));
    }
  });

  it('yields nothing worse than a protocol violation for random bytes', () => {
    const property = fc.property(bytes, (body) => {
      try {
        decode(new FrameWriter(0).bytes(body).end());
      } catch (error) {
        expect(error).toMatchObject({ code: '08P01' });
      }
    });
    fc.assert(property, SEEDED);
  });
});

it('a NUL in an error cannot start a field of its own', () => {
  expect(decodeReport(encodeError(new SqlError('42601', 'a\0C00000')))).toMatchObject({
    C: '42601',
    M: 'aC00000',
  });
});
