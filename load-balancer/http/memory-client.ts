import { SqlError } from '../../shared/errors.js';
import type { Login } from '../../shared/links/agent-link.js';
import { sizeText } from '../../shared/size.js';
import { Backend } from '../../shared/wire/backend.js';
import type { Frame } from '../../shared/wire/frames.js';
import type { Client } from '../connection/client.js';
import type { Connection } from '../connection/connection.js';
import type { Connections } from '../connection/connections.js';

/** The results of a request are held whole, and turned into JSON on the thread that relays all SQL. */
export const MAX_RESULT_BYTES = 16 * 1024 * 1024;

/** The client of a connection that serves one HTTP request. */
export class MemoryClient implements Client {
  readonly connection: Connection;
  #replies: Frame[] = [];
  #bytes = 0;
  #ended = false;
  #answered: (() => void) | undefined;

  constructor(connections: Connections, login: Login) {
    this.connection = connections.admit(login, this).connection;
  }

  /** The replies up to ReadyForQuery, or else up to the error that ended the connection. */
  async ask(request: readonly Frame[]): Promise<readonly Frame[]> {
    if (!this.#ended) {
      await new Promise<void>((resolve) => {
        this.#answered = resolve;
        this.connection.receive(request);
      });
    }
    this.#bytes = 0;
    return this.#replies.splice(0);
  }

  write(frames: readonly Frame[]): boolean {
    for (const frame of frames) {
      this.#replies.push(frame);
      this.#bytes += frame.length;
    }
    if (frames.at(-1)?.[0] === Backend.ReadyForQuery) this.#answered?.();
    // Once the commit has been asked for, it is too late to refuse.
    else if (this.#bytes > MAX_RESULT_BYTES && this.connection.commitId === null) this.#refuse();
    return true;
  }

  /** The whole request is in memory already. */
  setPaused(): void {}

  end(): void {
    this.#ended = true;
    this.#answered?.();
  }

  #refuse(): void {
    this.connection.end(
      new SqlError('54000', `the results are larger than ${sizeText(MAX_RESULT_BYTES)}`, {
        detail: 'Nothing was written.',
        hint: 'Ask for fewer rows, or use a SQL connection.',
      }),
    );
  }
}
