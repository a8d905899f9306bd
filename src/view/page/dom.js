// Small helpers for elements and numbers. Text only ever goes in as text.

/**
 * @template {Element} T
 * @param {string} id
 * @param {new () => T} type
 * @returns {T}
 */
export function find(id, type) {
  const element = document.getElementById(id);
  if (!(element instanceof type)) throw new Error(`the page has no ${id}`);
  return element;
}

/** @param {string} id */
export const element = (id) => find(id, HTMLElement);

/**
 * @template {keyof HTMLElementTagNameMap} K
 * @param {K} tag
 */
export function make(tag, text = "", className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

/**
 * Leaves unchanged text alone, so that it can be selected.
 * @param {Element} target
 * @param {string} text
 */
export function write(target, text) {
  if (target.textContent !== text) target.textContent = text;
}

/**
 * With a true minus sign, and never "−0".
 * @param {number} value
 */
export function fixed(value, digits = 0) {
  return (Number(value.toFixed(digits)) + 0).toFixed(digits).replace("-", "−");
}

/**
 * The decimals that tell steps of this size apart.
 * @param {number} step
 */
export const digitsFor = (step) => Math.min(9, Math.max(0, Math.ceil(-Math.log10(step) - 1e-6)));

/** @type {(value: number, low: number, high: number) => number} */
export const clamp = (value, low, high) => Math.min(high, Math.max(low, value));
