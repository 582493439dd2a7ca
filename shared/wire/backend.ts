import { SqlError } from '../errors.js';
import { FieldReader, type Frame, FrameWriter } from './frames.js';

/** Messages that a server sends, named as in PostgreSQL's protocol manual. */
export const Backend = {
  Authentication: 0x52,
  BackendKeyData: 0x4b,
  BindComplete: 0x32,
  CloseComplete: 0x33,
  CommandComplete: 0x43,
  CopyData: 0x64,
  CopyDone: 0x63,
  CopyInResponse: 0x47,
  CopyOutResponse: 0x48,
  DataRow: 0x44,
  EmptyQueryResponse: 0x49,
  ErrorResponse: 0x45,
  FunctionCallResponse: 0x56,
  NegotiateProtocolVersion: 0x76,
  NoData: 0x6e,
  NoticeResponse: 0x4e,
  NotificationResponse: 0x41,
  ParameterDescription: 0x74,
  ParameterStatus: 0x53,
  ParseComplete: 0x31,
  PortalSuspended: 0x73,
  ReadyForQuery: 0x5a,
  RowDescription: 0x54,
} as const;

export const Authentication = { Ok: 0, Sasl: 10, SaslContinue: 11, SaslFinal: 12 } as const;

export const PARSE_COMPLETE: Frame = new FrameWriter(Backend.ParseComplete).end();
export const BIND_COMPLETE: Frame = new FrameWriter(Backend.BindComplete).end();
export const CLOSE_COMPLETE: Frame = new FrameWriter(Backend.CloseComplete).end();
export const NO_DATA: Frame = new FrameWriter(Backend.NoData).end();
export const EMPTY_QUERY_RESPONSE: Frame = new FrameWriter(Backend.EmptyQueryResponse).end();

/** Idle, in a transaction block, or in a failed one. */
export type TransactionStatus = 'I' | 'T' | 'E';

const readyForQuery = (status: TransactionStatus): Frame =>
  new FrameWriter(Backend.ReadyForQuery).byte(status.charCodeAt(0)).end();

export const READY_FOR_QUERY: Readonly<Record<TransactionStatus, Frame>> = {
  I: readyForQuery('I'),
  T: readyForQuery('T'),
  E: readyForQuery('E'),
};

export function decodeReadyForQuery(frame: Frame): TransactionStatus {
  const status = frame[5];
  return status === 0x49 ? 'I' : status === 0x54 ? 'T' : 'E';
}

export function encodeCommandComplete(tag: string): Frame {
  return new FrameWriter(Backend.CommandComplete).string(tag).end();
}

export function decodeCommandComplete(frame: Frame): string {
  return new FieldReader(frame).string('latin1');
}

export function encodeDataRow(values: readonly (Buffer | string | null)[]): Frame {
  const writer = new FrameWriter(Backend.DataRow);
  return writer.list(values, (value) => writer.value(value)).end();
}

export function decodeDataRow(frame: Frame): (Buffer | null)[] {
  const reader = new FieldReader(frame);
  return reader.list(() => reader.value());
}

export function encodeParameterStatus(name: string, value: string): Frame {
  return new FrameWriter(Backend.ParameterStatus).string(name).string(value).end();
}

export function decodeParameterStatus(frame: Frame): [name: string, value: string] {
  const reader = new FieldReader(frame);
  return [reader.string(), reader.string()];
}

/** The fields of an error or a notice by their one-letter codes: C is the SQLSTATE, M the message. */
export type ReportFields = Readonly<Record<string, string | undefined>>;

export function encodeReport(
  type: typeof Backend.ErrorResponse | typeof Backend.NoticeResponse,
  fields: ReportFields,
  encoding: 'utf8' | 'latin1' = 'utf8',
): Frame {
  const writer = new FrameWriter(type, 256);
  for (const [code, value] of Object.entries(fields)) {
    if (value !== undefined) writer.byte(code.charCodeAt(0)).string(value.replaceAll('\0', ''), encoding);
  }
  return writer.byte(0).end();
}

export function decodeReport(frame: Frame, encoding: 'utf8' | 'latin1' = 'utf8'): ReportFields {
  const reader = new FieldReader(frame);
  const fields: Record<string, string> = {};
  for (let code = reader.byte(); code !== 0; code = reader.byte()) {
    fields[String.fromCharCode(code)] = reader.string(encoding);
  }
  return fields;
}

export function encodeError({ severity, code, message, detail, hint }: SqlError): Frame {
  return encodeReport(Backend.ErrorResponse, {
    S: severity,
    V: severity,
    C: code,
    M: message,
    D: detail,
    H: hint,
  });
}

export function decodeError(frame: Frame): SqlError {
  const { V, C = 'XX000', M = '', D, H } = decodeReport(frame);
  return new SqlError(C, M, { detail: D, hint: H, severity: V === 'ERROR' ? 'ERROR' : 'FATAL' });
}

export function encodeNotice(message: string): Frame {
  return encodeReport(Backend.NoticeResponse, { S: 'NOTICE', V: 'NOTICE', C: '00000', M: message });
}

export function encodeWarning(code: string, message: string): Frame {
  return encodeReport(Backend.NoticeResponse, { S: 'WARNING', V: 'WARNING', C: code, M: message });
}
