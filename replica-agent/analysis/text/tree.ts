import type { DefElem, Node } from 'libpg-query';

type KeysOf<T> = T extends unknown ? keyof T : never;
export type Tag = KeysOf<Node>;
export type Body<T extends Tag> = Extract<Node, Record<T, unknown>>[T];

/** The node's fields if it is of this type. */
export function as<T extends Tag>(node: Node | undefined, tag: T): Body<T> | undefined {
  return node ? (node as object as Partial<Record<T, Body<T>>>)[tag] : undefined;
}

export function tagOf(node: Node): Tag {
  return Object.keys(node)[0] as Tag;
}

/** The members of a list that are of this type. */
export function each<T extends Tag>(nodes: readonly Node[] | undefined, tag: T): Body<T>[] {
  return (nodes ?? []).map((node) => as(node, tag)).filter((body) => body !== undefined);
}

export function strings(nodes: readonly Node[] | undefined): string[] {
  return each(nodes, 'String').map((node) => node.sval ?? '');
}

export interface Name {
  readonly schema: string | null;
  readonly name: string;
}

export function nameOf(nodes: readonly Node[] | undefined): Name {
  const parts = strings(nodes);
  return { schema: parts.at(-2) ?? null, name: parts.at(-1) ?? '' };
}

export function option(options: readonly Node[] | undefined, name: string): DefElem | undefined {
  return each(options, 'DefElem').findLast((element) => element.defname === name);
}

/** Whether a boolean option such as `(ANALYZE off)` is given and true. */
export function isOn(options: readonly Node[] | undefined, name: string): boolean {
  const element = option(options, name);
  if (!element?.arg) return element !== undefined;
  const integer = as(element.arg, 'Integer');
  return integer ? Boolean(integer.ival) : !/^(false|off)$/i.test(as(element.arg, 'String')?.sval ?? '');
}

/**
 * Calls `visit` for each field that holds an object, at any depth and without recursion. The key is
 * a node's type, or a field's name where the grammar fixes the type. `false` skips what is below.
 */
export function walk(tree: unknown, visit: (key: string, value: object) => boolean | undefined): void {
  const pending = [tree];
  while (pending.length > 0) {
    const next = pending.pop();
    if (typeof next !== 'object' || next === null) continue;
    if (Array.isArray(next)) {
      for (let at = next.length - 1; at >= 0; at -= 1) pending.push(next[at]);
      continue;
    }
    for (const key in next) {
      const value = (next as Record<string, unknown>)[key];
      if (typeof value === 'object' && value !== null && visit(key, value) !== false) pending.push(value);
    }
  }
}

/** Whether a node of one of these types lies anywhere in the tree. */
export function contains(tree: unknown, ...tags: readonly Tag[]): boolean {
  let found = false;
  walk(tree, (key) => {
    found ||= tags.some((tag) => tag === key);
    return !found;
  });
  return found;
}
