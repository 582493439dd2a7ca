import type { JoinRead, Read } from '../../shared/readset.js';
import type { TableName, Version } from '../../shared/writeset.js';

/** Why a request lost: the verdict's facts, and what the conflict report adds to them. */
export interface Conflict {
  readonly kind: 'conflict';
  readonly cause: 'read' | 'join' | 'key' | 'schema' | 'structure';
  readonly table: TableName;
  readonly winner: Version;
  readonly key?: string;
  readonly read?: Read;
  readonly join?: JoinRead;
}
