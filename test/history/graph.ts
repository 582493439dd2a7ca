export interface Edge<Label> {
  readonly from: number;
  readonly to: number;
  readonly label: Label;
}

/** The edges of one cycle, in order, or null. It is the shortest through one of its nodes. */
export function findCycle<Label>(edges: readonly Edge<Label>[]): Edge<Label>[] | null {
  const outgoing = new Map<number, Edge<Label>[]>();
  for (const edge of edges) {
    const siblings = outgoing.get(edge.from);
    if (siblings) siblings.push(edge);
    else outgoing.set(edge.from, [edge]);
  }
  const start = nodeOnCycle(outgoing);
  if (start === undefined) return null;

  // A map iterates over what is added meanwhile, which makes this a breadth-first search.
  const reachedBy = new Map<number, Edge<Label> | undefined>([[start, undefined]]);
  for (const node of reachedBy.keys()) {
    for (const edge of outgoing.get(node) ?? []) {
      if (edge.to === start) {
        const cycle: Edge<Label>[] = [];
        for (let at: typeof edge | undefined = edge; at; at = reachedBy.get(at.from)) cycle.unshift(at);
        return cycle;
      }
      if (!reachedBy.has(edge.to)) reachedBy.set(edge.to, edge);
    }
  }
  throw new Error('a node on a cycle cannot reach itself');
}

/** Depth first, without recursion, since paths are as long as the history. */
function nodeOnCycle(outgoing: ReadonlyMap<number, readonly Edge<unknown>[]>): number | undefined {
  const states = new Map<number, 'on-path' | 'done'>();
  for (const root of outgoing.keys()) {
    const path = states.has(root) ? [] : [{ node: root, next: 0 }];
    for (let top = path.at(-1); top; top = path.at(-1)) {
      const edge = outgoing.get(top.node)?.[top.next];
      top.next += 1;
      states.set(top.node, edge ? 'on-path' : 'done');
      if (!edge) path.pop();
      else if (states.get(edge.to) === 'on-path') return edge.to;
      else if (!states.has(edge.to)) path.push({ node: edge.to, next: 0 });
    }
  }
  return undefined;
}
