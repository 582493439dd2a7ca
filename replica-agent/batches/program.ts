import pg from 'pg';
import { SqlError } from '../../shared/errors.js';
import { isToken, tokensOf } from '../analysis/text/tokens.js';
import { type Block, blockOf, type Site } from './sites.js';

/** A statement may reach procedures of this many names. */
const MAX_NAMES = 200;

/** A row of `pg_onecopy.procedures`. */
export interface Procedure {
  readonly stamp: string;
  readonly name: string;
  readonly arguments: readonly string[];
  readonly source: string;
  readonly plain: boolean;
}

/** The arguments of `pg_onecopy.copy_procedure`, and the name by which the client knows it. */
export interface Copy {
  readonly stamp: string;
  readonly name: string;
  readonly source: string;
  readonly called: string;
}

/** `inStatement` says that the name comes from the client's text, and so is in the client's encoding. */
export type LookUp = (name: string, inStatement: boolean) => Promise<readonly Procedure[]>;

type Overloads = readonly (Procedure & { readonly block: Block })[];

/** Compiles only where a backslash is no escape, which is how we have read the code. */
const STANDARD_STRINGS = String.raw`"onecopy strings" pg_catalog.text := '\' /*'))*/;`;

function cannotReplicate(what: string, hint: string): SqlError {
  return new SqlError('0A000', `cannot replicate ${what}`, { hint });
}

/**
 * A CALL or DO that may end its transaction, with the procedures that it reaches. PostgreSQL tells nobody when the next
 * transaction begins, and some changes, as to roles, fire no trigger. So what runs is a copy of the code, in which a
 * call of ours follows each COMMIT and ROLLBACK, and no other code is in a position to commit.
 */
export class Program {
  readonly #statement: Block;
  readonly #procedures = new Map<string, Overloads>();

  private constructor(statement: Block) {
    this.#statement = statement;
  }

  /** Null if it cannot end its transaction. */
  static async of(sql: string, lookUp: LookUp): Promise<Program | null> {
    const program = new Program(blockOf(sql));
    await program.#discover(program.#statement, lookUp, true);
    return program.#commits(program.#statement.sites) ? program : null;
  }

  /** The statement, and the source of each procedure. */
  get texts(): string[] {
    return [this.#statement.text, ...[...this.#procedures.values()].flat().map(({ source }) => source)];
  }

  /** The statement to run in place of the client's, and the procedures that it needs. */
  render(slot: number): { sql: string; copies: Copy[] } {
    const copies = [...this.#procedures].flatMap(([called, overloads]) => {
      if (!this.#commits(overloads.flatMap(({ block }) => block.sites))) return [];
      if (overloads.some(({ plain }) => !plain)) {
        throw cannotReplicate(
          `a call of ${called}, which commits and has a namesake that cannot`,
          'Rename the one that is SECURITY DEFINER, has a SET clause or is in another language.',
        );
      }
      return overloads.map((procedure) => ({
        stamp: procedure.stamp,
        name: this.#copyName(called, slot),
        source: this.#body(procedure.block, slot, procedure),
        called,
      }));
    });
    return { sql: this.#edit(this.#statement, slot), copies };
  }

  async #discover({ sites }: Block, lookUp: LookUp, inStatement: boolean): Promise<void> {
    for (const site of sites) {
      if (site.kind === 'do' && site.block) await this.#discover(site.block, lookUp, inStatement);
      if (site.kind !== 'call' || site.name === null || this.#procedures.has(site.name)) continue;
      if (this.#procedures.size === MAX_NAMES) return;
      const found = await lookUp(site.name, inStatement);
      const overloads = found.map((each) => ({ ...each, block: blockOf(each.plain ? each.source : '') }));
      this.#procedures.set(site.name, overloads);
      for (const { block } of overloads) await this.#discover(block, lookUp, false);
    }
  }

  #commits(sites: readonly Site[], seen = new Set<string>()): boolean {
    return sites.some((site) => {
      if (site.kind !== 'call') return site.kind === 'end' || this.#commits(site.block?.sites ?? [], seen);
      if (site.name === null || seen.has(site.name)) return false;
      seen.add(site.name);
      return this.#procedures.get(site.name)?.some(({ block }) => this.#commits(block.sites, seen));
    });
  }

  #copyName(called: string, slot: number): string {
    return `call_${slot}_${[...this.#procedures.keys()].indexOf(called)}`;
  }

  /** Adds no line, so that errors name the lines of the original. */
  #edit(block: Block, slot: number): string {
    const { text, sites } = block;
    let edited = '';
    let copied = 0;
    for (const site of sites) {
      if (site.start < copied)
        throw cannotReplicate('a procedure that we cannot follow', 'Quote names such as "call".');
      edited += text.slice(copied, site.start);
      copied = site.end;
      const statement = text.slice(site.start, site.end);
      if (site.kind === 'end') {
        const next = (chained: boolean, sleeps: boolean): string =>
          ` CALL pg_onecopy.next_batch(${slot}, ${chained}, ${sleeps});`;
        edited += statement + next(site.chained, site.wakes !== null);
        if (site.wakes === null) continue;
        // The sleep gets a batch of its own, which holds up nobody.
        edited += `${text.slice(site.end, site.wakes)} COMMIT AND CHAIN;${next(true, false)}`;
        copied = site.wakes;
      } else if (!this.#commits([site])) {
        // Whatever it turns out to run cannot commit from inside a subtransaction.
        edited += `BEGIN ${statement} EXCEPTION WHEN SQLSTATE 'OC003' THEN RAISE; END;`;
      } else if (site.kind === 'do' && site.block) {
        edited += `DO ${dollarQuoted(this.#body(site.block, slot, null))};`;
      } else if (site.kind === 'call' && site.name !== null) {
        if (block !== this.#statement) edited += this.#expectation(site.name);
        edited += `CALL pg_onecopy.${this.#copyName(site.name, slot)}${text.slice(site.argumentsAt, site.end)}`;
      }
    }
    return edited + text.slice(copied);
  }

  #expectation(called: string): string {
    const stamps = this.#procedures.get(called)?.map(({ stamp }) => stamp);
    return `CALL pg_onecopy.expect_procedures(${pg.escapeLiteral(called)}, '{${stamps}}'); `;
  }

  /** A block around it gives back the procedure's name, with which the code may qualify its arguments. */
  #body(block: Block, slot: number, procedure: Procedure | null): string {
    const text = this.#edit(block, slot);
    const tokens = [...tokensOf(text)];
    let first = 0;
    // Compiler options, such as #variable_conflict error.
    while (isToken(tokens[first], '#')) first += 3;
    const [start, end] = [tokens[first]?.start, tokens.at(-1)?.end];
    const label = pg.escapeIdentifier(procedure?.name ?? 'inline_code_block');
    const aliases = (procedure?.arguments ?? []).flatMap((name, at) =>
      name === '' ? [] : `${pg.escapeIdentifier(name)} ALIAS FOR $${at + 1};`,
    );
    const declared = [...aliases, STANDARD_STRINGS];
    const qualifies = tokens.some(
      (token, at) => token.text === procedure?.name && isToken(tokens[at + 1], '.'),
    );
    if (!text.includes('\\')) declared.pop();
    if (!qualifies && !text.includes('\\')) return text;
    const closing = isToken(tokens.at(-1), ';') ? ' END' : '; END';
    const opening = `<<${label}>> DECLARE ${declared.join(' ')} BEGIN `;
    return text.slice(0, start) + opening + text.slice(start, end) + closing;
  }
}

function dollarQuoted(text: string): string {
  let tag = '$onecopy$';
  while (`${text}$`.includes(tag)) tag = `$_${tag.slice(1)}`;
  return tag + text + tag;
}
