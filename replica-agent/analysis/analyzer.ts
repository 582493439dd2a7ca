import { LRUCache } from 'lru-cache';
import type { Catalog } from '../catalog/catalog.js';
import { CodeEffects } from './effects/code-effects.js';
import { Names } from './names.js';
import { CONTEXT_SETTINGS, type Context, type Plan, type Statement } from './plan.js';
import type { Environment } from './reads/findings.js';
import { classify } from './statements/classify.js';
import { type Piece, split, withoutEscapes } from './text/split.js';

export { loadParser } from './text/parser.js';

export interface ContextAnalyzer {
  /** The statements of a query string; null when it has a syntax error. */
  analyze(sql: string): Statement[] | null;
}

/** Applications have some thousands of statement shapes; a plan's size goes with its text's. */
const MAX_CACHED_PLANS = 10_000;
const MAX_CACHED_CHARACTERS = 4 * 1024 * 1024;
/** A longer text is a bulk load, which seldom comes twice in one shape. */
const MAX_KEY_CHARACTERS = 64 * 1024;
/** Contexts in recent use. A session keeps its own alive whatever happens here. */
const MAX_CONTEXTS = 256;

/** Under a shape's key: its plan, or which literals to add to the key before looking again. */
type Entry = Plan | { readonly kind: 'pinned'; readonly indexes: readonly number[] };

const NON_ASCII = /[\u0080-\uffff]/;
const SURROGATE_PAIRS = /[\ud800-\udbff][\udc00-\udfff]/g;

/** Turns SQL into plans against one catalog. `loadParser` must have finished. */
export class Analyzer {
  readonly #catalog: Catalog;
  readonly #code: CodeEffects;
  readonly #contexts = new LRUCache<string, ContextAnalyzer>({ max: MAX_CONTEXTS });
  /** One cache for all contexts, so that its bound holds however many there are. */
  readonly #plans = new LRUCache<string, Entry>({
    max: MAX_CACHED_PLANS,
    maxSize: MAX_CACHED_CHARACTERS,
    maxEntrySize: MAX_KEY_CHARACTERS,
    sizeCalculation: (_, key) => key.length,
  });
  #contextCount = 0;

  constructor(catalog: Catalog) {
    this.#catalog = catalog;
    this.#code = new CodeEffects(catalog);
  }

  forContext(context: Context): ContextAnalyzer {
    const { searchPath, role, tempNames, ownSchema, settings } = context;
    const key = JSON.stringify([
      searchPath,
      role,
      tempNames,
      ownSchema,
      CONTEXT_SETTINGS.map((name) => settings[name]),
    ]);
    let analyzer = this.#contexts.get(key);
    if (!analyzer) {
      const [catalog, code] = [this.#catalog, this.#code];
      const names = new Names(catalog, code, searchPath, tempNames);
      const environment = { catalog, code, context, names, viewNames: new Names(catalog, code, null, []) };
      this.#contextCount += 1;
      analyzer = new CachingAnalyzer(environment, this.#plans, `${this.#contextCount}:`);
      this.#contexts.set(key, analyzer);
    }
    return analyzer;
  }
}

class CachingAnalyzer implements ContextAnalyzer {
  readonly #environment: Environment;
  readonly #plans: LRUCache<string, Entry>;
  readonly #prefix: string;
  readonly #utf8: boolean;
  readonly #backslashEscapes: boolean;

  constructor(environment: Environment, plans: LRUCache<string, Entry>, prefix: string) {
    const { settings } = environment.context;
    this.#environment = environment;
    this.#plans = plans;
    this.#prefix = prefix;
    this.#utf8 = settings.client_encoding === 'UTF8';
    this.#backslashEscapes = settings.standard_conforming_strings === 'off';
  }

  analyze(sql: string): Statement[] | null {
    const escaped = this.#backslashEscapes && sql.includes('\\');
    const text = escaped ? withoutEscapes(sql) : sql;
    // In both cases PostgreSQL reads other names or values in the text than we do.
    const misread = escaped || (!this.#utf8 && NON_ASCII.test(sql));
    const pieces = split(text);
    if (!pieces) return null;
    const statements: Statement[] = [];
    let offset = 0;
    let counted = 0;
    for (const piece of pieces) {
      const { start, end, literals } = piece;
      const plan = misread
        ? classify(text.slice(start, end), piece, this.#environment, true)?.plan
        : this.#planOf(text, piece);
      if (!plan) return null;
      if (start > counted) offset += sql.slice(counted, start).replace(SURROGATE_PAIRS, ' ').length;
      counted = start;
      statements.push({ sql: sql.slice(start, end), offset, plan, literals });
    }
    return statements;
  }

  #planOf(text: string, piece: Piece): Plan | undefined {
    const key = this.#prefix + piece.key;
    const cacheable = key.length <= MAX_KEY_CHARACTERS;
    const entry = cacheable ? this.#plans.get(key) : undefined;
    const known = entry?.kind === 'pinned' ? this.#plans.get(variantKey(key, piece, entry.indexes)) : entry;
    if (known && known.kind !== 'pinned') return known;

    const environment = this.#environment;
    const classified = classify(
      text.slice(piece.start, piece.end),
      piece,
      environment,
      environment.context.ownSchema,
    );
    if (!classified || !cacheable) return classified?.plan;
    const { plan, pinned } = classified;
    if (pinned.length > 0) this.#plans.set(key, { kind: 'pinned', indexes: pinned });
    this.#plans.set(pinned.length > 0 ? variantKey(key, piece, pinned) : key, plan);
    return plan;
  }
}

function variantKey(key: string, { literals }: Piece, pinned: readonly number[]): string {
  return `${key}\0${pinned.map((index) => `\0${index}=${literals[index]}`).join('')}`;
}
