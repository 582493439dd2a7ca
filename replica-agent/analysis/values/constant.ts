/** A value that does not depend on any row. A `string` has no type until it meets one. */
export type Constant =
  | { readonly kind: 'fixed'; readonly type: 'string' | 'number' | 'bool'; readonly text: string | null }
  /** One of `Statement.literals`. */
  | {
      readonly kind: 'literal';
      readonly type: 'string' | 'number';
      readonly index: number;
      readonly negated: boolean;
    }
  | { readonly kind: 'parameter'; readonly index: number }
  | {
      readonly kind: 'arithmetic';
      readonly op: '+' | '-' | '*';
      readonly left: Constant;
      readonly right: Constant;
    }
  | { readonly kind: 'coalesce'; readonly of: readonly Constant[] }
  | { readonly kind: 'md5'; readonly of: Constant }
  /** To a type that is no domain, without a length or a precision. */
  | { readonly kind: 'cast'; readonly type: number; readonly of: Constant };

/** A value in a text form that its type would accept. */
export interface Datum {
  readonly type: number;
  readonly text: string | null;
}
