/** What a session of this replica is doing about an advisory lock. */
type Interest = 'holds' | 'waits here' | 'waits at the certifier';

/**
 * Chooses where a session waits for an advisory lock. Behind a neighbour it waits in PostgreSQL, which then finds deadlocks
 * with row locks. But all neighbours must wait in one place, or one could get the lock here and another the claim.
 */
export class AdvisoryWaits {
  readonly #interests = new Map<string, Interest[]>();

  mayWaitHere(key: string): boolean {
    return this.#interests.get(key)?.includes('waits at the certifier') === false;
  }

  mustWaitHere(key: string): boolean {
    return this.#interests.get(key)?.includes('waits here') === true;
  }

  add(key: string, interest: Interest): void {
    this.#interests.set(key, [...(this.#interests.get(key) ?? []), interest]);
  }

  remove(key: string, interest: Interest): void {
    const interests = this.#interests.get(key) ?? [];
    if (interests.includes(interest)) interests.splice(interests.indexOf(interest), 1);
    if (interests.length === 0) this.#interests.delete(key);
  }
}
