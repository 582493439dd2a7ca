import type { Verdict } from '../../shared/certification.js';
import { SqlError } from '../../shared/errors.js';
import { DUPLICATE_REQUEST } from '../../shared/links/agent-link.js';
import { calledOff, lostTo, tooOld } from '../loss.js';

/** The client's error for a verdict. */
export function refusalOf(verdict: Exclude<Verdict, { kind: 'commit' }>): SqlError {
  switch (verdict.kind) {
    case 'conflict':
      return lostTo(verdict.table, verdict.winner);
    case 'too-old':
      return tooOld(verdict.horizon);
    case 'barred':
      return calledOff();
    case 'duplicate':
      return new SqlError(
        DUPLICATE_REQUEST,
        `this request has already committed, as version ${verdict.version}`,
      );
  }
}
