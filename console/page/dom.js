// Invariant: a string reaches the page only as a text node.

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {string} className
 * @param {...(Node | string)} children
 * @returns {HTMLElementTagNameMap[Tag]}
 */
export function make(tag, className = "", ...children) {
  const element = document.createElement(tag);
  element.className = className;
  element.append(...children);
  return element;
}

/**
 * @param {string} className
 * @param {string} label
 * @param {() => unknown} action
 * @returns {HTMLButtonElement}
 */
export function button(className, label, action) {
  const element = make("button", className, label);
  element.onclick = action;
  return element;
}

/**
 * @template {HTMLElement} Kind
 * @param {string} id
 * @param {new () => Kind} kind
 * @returns {Kind}
 */
export function find(id, kind) {
  const element = document.getElementById(id);
  if (!(element instanceof kind)) throw new Error(`the page has no ${kind.name} called ${id}`);
  return element;
}

/**
 * Shows one of some views, each of which has a button called `show-ID`.
 * @param {string[]} ids
 * @param {string} chosen
 * @returns {void}
 */
export function showOne(ids, chosen) {
  for (const id of ids) {
    find(id, HTMLElement).hidden = id !== chosen;
    find(`show-${id}`, HTMLElement).ariaPressed = String(id === chosen);
  }
}

/** @type {(error: unknown) => string} */
export const messageOf = (error) => (error instanceof Error ? error.message : String(error));
