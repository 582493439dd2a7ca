/** What a client last asked for, and when, by the clock on the wall. */
export class Activity {
  /** The whole text of its last Query, or of the statement that it last parsed, bound or executed. */
  query = '';
  queryStartMs: number | null = null;
  /** When it last became active or idle. */
  changedMs = Date.now();
  active = false;

  begin(query: string): void {
    this.query = query;
    this.changedMs = Date.now();
    this.queryStartMs = this.changedMs;
    this.active = true;
  }

  /** The client is about to be told that we are ready for its next request. */
  end(): void {
    this.changedMs = Date.now();
    this.active = false;
  }
}
