import { byId, type Content, h } from './dom.js';

/** Resolves with whether the operator agreed. Escape and Cancel say no. */
export function confirm(title: string, verb: string, ...body: Content[]): Promise<boolean> {
  const dialog = byId<HTMLDialogElement>('dialog');
  byId('dialog-title').textContent = title;
  byId('dialog-body').replaceChildren(h('div', { class: 'stack' }, ...body));
  byId('dialog-confirm').textContent = verb;
  byId('dialog-confirm').onclick = () => dialog.close('yes');
  byId('dialog-cancel').onclick = () => dialog.close();
  dialog.returnValue = '';
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.addEventListener('close', () => resolve(dialog.returnValue === 'yes'), { once: true });
  });
}
