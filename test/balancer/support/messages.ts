import {
  Backend,
  decodeCommandComplete,
  decodeDataRow,
  decodeParameterStatus,
  decodeReadyForQuery,
  decodeReport,
  encodeReport,
} from '../../../shared/wire/backend.js';
import { type Frame, FrameWriter, HEADER_BYTES } from '../../../shared/wire/frames.js';
import {
  type Bind,
  decodeParse,
  decodeQuery,
  encodeBind,
  encodeExecute,
  encodeParse,
  encodeTarget,
  Frontend,
  PORTAL,
  STATEMENT,
} from '../../../shared/wire/frontend.js';

export {
  BIND_COMPLETE,
  encodeCommandComplete as complete,
  encodeDataRow as row,
  encodeParameterStatus as parameter,
  PARSE_COMPLETE,
  READY_FOR_QUERY as READY,
} from '../../../shared/wire/backend.js';
export {
  encodeCopyFail as copyFail,
  encodeQuery as query,
  FLUSH,
  SYNC,
} from '../../../shared/wire/frontend.js';

export const parse = (sql: string, name = '', types: number[] = []) => encodeParse({ name, sql, types });
export const bind = (fields: Partial<Bind<Buffer | string>> = {}) =>
  encodeBind({ portal: '', statement: '', formats: [], values: [], resultFormats: [], ...fields });
export const execute = (portal = '', maxRows = 0) => encodeExecute({ portal, maxRows });
export const describePortal = (name = '') => encodeTarget(Frontend.Describe, { kind: PORTAL, name });
export const describeStatement = (name = '') => encodeTarget(Frontend.Describe, { kind: STATEMENT, name });
export const closePortal = (name: string) => encodeTarget(Frontend.Close, { kind: PORTAL, name });
export const closeStatement = (name: string) => encodeTarget(Frontend.Close, { kind: STATEMENT, name });
/** Parse, Bind and Execute of one unnamed statement. */
export const extended = (sql: string) => [parse(sql), bind(), execute()];
export const copyData = (text: string) => new FrameWriter(Frontend.CopyData).bytes(Buffer.from(text)).end();
export const COPY_DONE = new FrameWriter(Frontend.CopyDone).end();

export const COPY_IN = new FrameWriter(Backend.CopyInResponse).byte(0).uint16(0).end();
export const error = (C: string) =>
  encodeReport(Backend.ErrorResponse, { S: 'ERROR', V: 'ERROR', C, M: 'no' });
export const notice = (M: string) => encodeReport(Backend.NoticeResponse, { S: 'NOTICE', C: '00000', M });
export const notification = (channel: string) =>
  new FrameWriter(Backend.NotificationResponse).int32(1).string(channel).string('').end();
/** One integer column of the table with this object id. */
export const columnOf = (table: number) =>
  new FrameWriter(Backend.RowDescription)
    .uint16(1)
    .string('n')
    .int32(table)
    .uint16(1)
    .int32(23)
    .uint16(4)
    .int32(-1)
    .uint16(0)
    .end();

const nameOf = (types: object, frame: Frame) =>
  Object.entries(types).find(([, type]) => type === frame[0])?.[0] ?? `type ${frame[0]}`;

/** A server's message as one short line of a transcript. */
export function showReply(frame: Frame): string {
  switch (frame[0]) {
    case Backend.CommandComplete:
      return decodeCommandComplete(frame);
    case Backend.ReadyForQuery:
      return `ready ${decodeReadyForQuery(frame)}`;
    case Backend.DataRow:
      return `row ${decodeDataRow(frame).map((value) => value?.toString('latin1') ?? 'NULL')}`;
    case Backend.ErrorResponse:
      return `${decodeReport(frame).V} ${decodeReport(frame).C}`;
    case Backend.NoticeResponse:
      return `notice ${decodeReport(frame).M}`;
    case Backend.ParameterStatus:
      return decodeParameterStatus(frame).join('=');
    case Backend.CopyData:
      return `data ${frame.toString('latin1', HEADER_BYTES)}`;
    default:
      return nameOf(Backend, frame);
  }
}

/** A client's message as one short line of a transcript. */
export function showRequest(frame: Frame): string {
  if (frame[0] === Frontend.Query) return decodeQuery(frame);
  return frame[0] === Frontend.Parse ? `Parse ${decodeParse(frame).sql}` : nameOf(Frontend, frame);
}
