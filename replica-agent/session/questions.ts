import { createHash } from 'node:crypto';
import { messageOf, SqlError } from '../../shared/errors.js';
import { decodeReport } from '../../shared/wire/backend.js';
import type { Frame } from '../../shared/wire/frames.js';
import type { ClientBackend } from '../backend/client-backend.js';
import type { Uses } from '../services.js';
import { levelOf } from '../transaction/machine.js';
import type { Activity } from './activity.js';
import type { BackendState } from './backend-state.js';
import type { TransactionControl } from './control.js';
import type { Statements } from './statements.js';

/** The field of a notice that holds the SQLSTATE of a question. */
const QUESTION_FIELD = Buffer.from('\0COC100\0');

/** What `pg_onecopy.ask` sends. `ascii` says that the database may be unable to hold other characters. */
type Question = { readonly slot: number; readonly label: string; readonly ascii?: boolean } & (
  | { readonly about: 'query' | 'level' | 'prepared' | 'pids' | 'activity' }
  | { readonly about: 'owner'; readonly pid: number }
  | { readonly about: 'signal'; readonly pid: number; readonly terminates: boolean; readonly waitMs: number }
);

export interface QuestionsOptions {
  readonly replica: Uses<'secret' | 'clients'>;
  readonly backend: Pick<ClientBackend, 'connection' | 'interrupt'>;
  readonly activity: Pick<Activity, 'query'>;
  readonly state: Pick<BackendState, 'reading' | 'defaultIsolation' | 'isolationPolicy'>;
  readonly statements: Pick<Statements, 'named'>;
  readonly control: Pick<TransactionControl, 'tx'>;
}

/** Answers what a backend asks in the middle of a statement: see `install/sql/questions.sql`. */
export class Questions {
  readonly #options: QuestionsOptions;
  /** Its statement may have been cancelled, and then a late answer must not take the place of the next. */
  #open: Question | null = null;

  constructor(options: QuestionsOptions) {
    this.#options = options;
  }

  get pending(): boolean {
    return this.#open !== null;
  }

  /** Returns false for a notice that is no question. Clients' code can raise one that looks alike, but cannot sign it. */
  take(notice: Frame): boolean {
    if (!notice.includes(QUESTION_FIELD)) return false;
    const { replica, backend } = this.#options;
    const { M = '', D } = decodeReport(notice, 'latin1');
    const message = Buffer.from(M, 'hex');
    const key = createHash('sha256').update(replica.secret).digest();
    const signature = createHash('sha256').update(`${backend.connection.pid} `).update(message).update(key);
    if (D !== signature.digest('hex')) return false;
    void this.#answer(JSON.parse(message.toString()));
    return true;
  }

  /** Another backend may take over the file. */
  close(): void {
    this.#open = null;
  }

  async #answer(question: Question): Promise<void> {
    const { replica, backend, activity, state } = this.#options;
    this.#open = question;
    try {
      const answer =
        question.about === 'query'
          ? Buffer.from(activity.query, state.reading.encoding)
          : Buffer.from(
              JSON.stringify(await this.#find(question), question.ascii ? plainQueries : undefined),
            );
      if (this.#open === question) await replica.clients.post(question.slot, question.label, answer);
    } catch (error) {
      const detail = messageOf(error);
      if (this.#open === question)
        backend.interrupt(
          new SqlError('58000', 'the onecopy agent could not answer its backend', { detail }),
        );
    }
    if (this.#open === question) this.#open = null;
  }

  #find(question: Question): unknown {
    const { replica, state, statements, control } = this.#options;
    switch (question.about) {
      case 'level': {
        const raises = state.isolationPolicy === 'serializable';
        return [control.tx?.level ?? levelOf({ isolation: state.defaultIsolation, raises })];
      }
      case 'prepared':
        return statements.named.map((prepared) => {
          const { plan } = prepared.analyse(state.reading);
          const updates =
            plan.kind === 'query' && typeof plan.capture === 'object' && plan.capture.command === 'update';
          const { name, sql, types, resolvedTypes } = prepared;
          return { name, sql, types: resolvedTypes ?? types, added: updates ? 2 : 1 };
        });
      case 'pids':
        return replica.clients.pids();
      case 'owner':
        return replica.clients.ownerOf(question.pid);
      case 'signal':
        return question.terminates
          ? replica.clients.terminate(question.pid, question.waitMs)
          : replica.clients.cancel(question.pid);
      default:
        return replica.clients.activity();
    }
  }
}

function plainQueries(key: string, value: unknown): unknown {
  return key === 'query' && typeof value === 'string' ? value.replace(/[^\0-\x7f]/gu, '?') : value;
}
