/** The startup parameter in which a balancer tells each backend of a connection whom it serves. */
export const CLIENT_PARAMETER = 'onecopy.client';

/** Linux gives no process an id as high as this, so a connection's id is never that of a server's process. */
export const FIRST_CLIENT_PID = 2 ** 22 + 1;

/** What stays the same about a connection on whichever replica it is. */
export interface ClientIdentity {
  /** What `pg_backend_pid()` returns. */
  readonly pid: number;
  readonly loginMs: number;
  /** Null for a request over HTTP. */
  readonly address: string | null;
  readonly port: number | null;
}

/** `install/sql/clients.sql` reads the fields by their places. */
export function encodeIdentity({ pid, loginMs, address, port }: ClientIdentity): string {
  return [pid, loginMs, address, port].join(' ');
}

/** Null for the login of an older balancer, which says nothing. */
export function decodeIdentity(text: string | undefined): ClientIdentity | null {
  const [, pid, loginMs, address, port] = /^(\d+) (\d+) ([\da-f.:]*) (\d*)$/.exec(text ?? '') ?? [];
  if (pid === undefined) return null;
  return { pid: Number(pid), loginMs: Number(loginMs), address: address || null, port: Number(port) || null };
}
