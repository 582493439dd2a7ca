import { invalidRequest } from '../../../shared/http/errors.js';
import type { Condition, Operand } from './where-syntax.js';

const MAX_READ_VALUES = 50_000;
const MAX_CHARACTERS = 16 * 2 ** 20;

/** What one request may grow to. A small body can name one parameter a million times, and `1e999` has 1,000 digits. */
export class Budget {
  #values = 0;
  #characters = 0;

  spendOnRead(
    condition: Condition,
    params: readonly (string | null)[],
    columns: readonly string[] = [],
  ): void {
    this.#spendValues(columns.length);
    this.#spendOnCondition(condition, params);
  }

  spendCharacters(count: number): void {
    this.#characters += count;
    if (this.#characters > MAX_CHARACTERS)
      throw invalidRequest(`written out, the request's values have more than ${MAX_CHARACTERS} characters`);
  }

  #spendOnCondition(condition: Condition, params: readonly (string | null)[]): void {
    if ('terms' in condition) for (const term of condition.terms) this.#spendOnCondition(term, params);
    else if (condition.kind === 'in')
      for (const value of condition.values) this.#spendOnOperand(value, params);
    else if (condition.kind === 'compare') this.#spendOnOperand(condition.value, params);
    else this.#spendValues(1);
  }

  #spendOnOperand(operand: Operand, params: readonly (string | null)[]): void {
    this.#spendValues(1);
    if (operand.kind === 'literal') this.spendCharacters(operand.text.length);
    if (operand.kind === 'parameter') this.spendCharacters(params[operand.number - 1]?.length ?? 0);
  }

  #spendValues(count: number): void {
    this.#values += count;
    if (this.#values > MAX_READ_VALUES)
      throw invalidRequest(
        `body.readset: its reads name more than ${MAX_READ_VALUES} values and columns in all`,
      );
  }
}
