/** A string always becomes a text node, so no table name or SQL can turn into markup. */
export type Content = Node | string | false | null | undefined;

export function h(
  tag: string,
  attributes: Readonly<Record<string, string>> = {},
  ...content: Content[]
): HTMLElement {
  const element = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...content.filter((part): part is Node | string => Boolean(part)));
  return element;
}

export function byId<T extends HTMLElement = HTMLElement>(id: string): T {
  const element = document.getElementById(id);
  if (!element) throw new Error(`the page has no #${id}`);
  return element as T;
}

/** Changes only what differs, so that focus, selection and scrolling outlive each refresh. */
export function render(id: string, ...content: Content[]): void {
  patchChildren(byId(id), h('div', {}, ...content));
}

function patchChildren(live: Node, wanted: Node): void {
  const parts = [...wanted.childNodes];
  for (const extra of [...live.childNodes].slice(parts.length)) extra.remove();
  for (const [place, part] of parts.entries()) {
    const current = live.childNodes[place];
    if (!current) live.appendChild(part);
    else if (current instanceof Element && part instanceof Element && isSame(current, part))
      patch(current, part);
    else if (!current.isEqualNode(part)) current.replaceWith(part);
  }
}

/** A focused button must not come to act on another replica or table because the rows moved. */
function isSame(live: Element, wanted: Element): boolean {
  return (
    live.tagName === wanted.tagName &&
    live.getAttribute('data-subject') === wanted.getAttribute('data-subject')
  );
}

function patch(live: Element, wanted: Element): void {
  for (const name of live.getAttributeNames()) if (!wanted.hasAttribute(name)) live.removeAttribute(name);
  for (const { name, value } of wanted.attributes)
    if (live.getAttribute(name) !== value) live.setAttribute(name, value);
  patchChildren(live, wanted);
}
