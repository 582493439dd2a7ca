import { OperatorError } from '../../shared/errors.js';

/** A `postgres://` URL, in the forms that node-postgres and PostgreSQL's own programs need. */
export class ServerUrl {
  readonly #url: URL;
  readonly #otherPassword: string;

  /** `otherPassword` is the one that clients find elsewhere, as in PGPASSWORD, when the URL has none. */
  constructor(text: string, side: 'source' | 'target', otherPassword = '') {
    const url = URL.canParse(text) ? new URL(text) : undefined;
    if (!url || !/^postgres(ql)?:$/.test(url.protocol) || url.pathname.length < 2) {
      throw new OperatorError(
        `the ${side} must be a URL such as postgres://USER:PASSWORD@HOST:5432/DATABASE`,
      );
    }
    this.#url = url;
    this.#otherPassword = otherPassword;
  }

  get database(): string {
    return decodeURIComponent(this.#url.pathname.slice(1));
  }

  get password(): string {
    return (
      this.#url.searchParams.get('password') ??
      (decodeURIComponent(this.#url.password) || this.#otherPassword)
    );
  }

  get config(): { readonly connectionString: string } {
    return { connectionString: this.#url.href };
  }

  /** Fit for a command line, which other users of the machine can read. */
  get withoutPassword(): string {
    const url = new URL(this.#url);
    url.password = '';
    if (url.searchParams.has('password')) url.searchParams.delete('password');
    return url.href;
  }

  /** Another database of the server: one cannot be dropped or renamed from inside. */
  get outside(): ServerUrl {
    return this.at(this.database === 'postgres' ? 'template1' : 'postgres');
  }

  /** The same server and user. */
  at(database: string): ServerUrl {
    const url = new URL(this.#url);
    url.pathname = `/${encodeURIComponent(database)}`;
    return new ServerUrl(url.href, 'target', this.#otherPassword);
  }
}
