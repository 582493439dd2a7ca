import { FieldReader, type Frame, FrameWriter } from './frames.js';

/**
 * Messages that a client sends, named as in PostgreSQL's protocol manual. Statement and portal
 * names are read and written as latin1, which keeps their bytes in any client encoding.
 */
export const Frontend = {
  Bind: 0x42,
  Close: 0x43,
  CopyData: 0x64,
  CopyDone: 0x63,
  CopyFail: 0x66,
  Describe: 0x44,
  Execute: 0x45,
  Flush: 0x48,
  FunctionCall: 0x46,
  Parse: 0x50,
  Password: 0x70,
  Query: 0x51,
  Sync: 0x53,
  Terminate: 0x58,
} as const;

export const SYNC: Frame = new FrameWriter(Frontend.Sync).end();
export const FLUSH: Frame = new FrameWriter(Frontend.Flush).end();
export const TERMINATE: Frame = new FrameWriter(Frontend.Terminate).end();

export const PROTOCOL_3_0 = 196_608;
export const CANCEL_REQUEST = 80_877_102;
export const SSL_REQUEST = 80_877_103;
export const GSS_REQUEST = 80_877_104;

type Encoding = 'utf8' | 'latin1';

/** Startup packets have a length but no type byte. */
export function encodeStartup(parameters: Readonly<Record<string, string>>): Buffer {
  const writer = new FrameWriter(0).int32(PROTOCOL_3_0);
  for (const [name, value] of Object.entries(parameters)) writer.string(name).string(value);
  return writer.byte(0).end().subarray(1);
}

export function encodeQuery(sql: string, encoding: Encoding = 'utf8'): Frame {
  return new FrameWriter(Frontend.Query, sql.length + 1).string(sql, encoding).end();
}

export function decodeQuery(frame: Frame, encoding: Encoding = 'utf8'): string {
  return new FieldReader(frame).string(encoding);
}

export interface Parse {
  readonly name: string;
  readonly sql: string;
  readonly types: readonly number[];
}

export function encodeParse({ name, sql, types }: Parse, encoding: Encoding = 'utf8'): Frame {
  const writer = new FrameWriter(Frontend.Parse, name.length + sql.length + 4 + types.length * 4);
  writer.string(name, 'latin1').string(sql, encoding);
  return writer.list(types, (type) => writer.int32(type)).end();
}

export function decodeParse(frame: Frame, encoding: Encoding = 'utf8'): Parse {
  const reader = new FieldReader(frame);
  const name = reader.string('latin1');
  const sql = reader.string(encoding);
  return { name, sql, types: reader.list(() => reader.int32() >>> 0) };
}

export const TEXT_FORMAT = 0;
export const BINARY_FORMAT = 1;

export interface Bind<Value = Buffer> {
  readonly portal: string;
  readonly statement: string;
  /** None means all text; one applies to all. The same holds for `resultFormats`. */
  readonly formats: readonly number[];
  readonly values: readonly (Value | null)[];
  readonly resultFormats: readonly number[];
}

export function encodeBind(bind: Bind<Buffer | string>): Frame {
  const writer = new FrameWriter(Frontend.Bind);
  writer.string(bind.portal, 'latin1').string(bind.statement, 'latin1');
  writer.list(bind.formats, (format) => writer.uint16(format));
  writer.list(bind.values, (value) => writer.value(value));
  return writer.list(bind.resultFormats, (format) => writer.uint16(format)).end();
}

export function decodeBind(frame: Frame): Bind {
  const reader = new FieldReader(frame);
  return {
    portal: reader.string('latin1'),
    statement: reader.string('latin1'),
    formats: reader.list(() => reader.uint16()),
    values: reader.list(() => reader.value()),
    resultFormats: reader.list(() => reader.uint16()),
  };
}

export interface Execute {
  readonly portal: string;
  /** Zero means no limit. */
  readonly maxRows: number;
}

export function encodeExecute({ portal, maxRows }: Execute): Frame {
  return new FrameWriter(Frontend.Execute, portal.length + 5).string(portal, 'latin1').int32(maxRows).end();
}

export function decodeExecute(frame: Frame): Execute {
  const reader = new FieldReader(frame);
  return { portal: reader.string('latin1'), maxRows: Math.max(0, reader.int32()) };
}

export const STATEMENT = 0x53;
export const PORTAL = 0x50;

/** What a Describe or a Close names: `STATEMENT` or `PORTAL`, or whatever byte a bad client sent. */
export interface Target {
  readonly kind: number;
  readonly name: string;
}

export function encodeTarget(type: typeof Frontend.Describe | typeof Frontend.Close, target: Target): Frame {
  return new FrameWriter(type, target.name.length + 2).byte(target.kind).string(target.name, 'latin1').end();
}

export function decodeTarget(frame: Frame): Target {
  const reader = new FieldReader(frame);
  return { kind: reader.byte(), name: reader.string('latin1') };
}

export const COPY_DONE: Frame = new FrameWriter(Frontend.CopyDone).end();

export function encodeCopyData(text: string): Frame {
  const bytes = Buffer.from(text);
  return new FrameWriter(Frontend.CopyData, bytes.length).bytes(bytes).end();
}

export function encodeCopyFail(reason: string): Frame {
  return new FrameWriter(Frontend.CopyFail).string(reason).end();
}
