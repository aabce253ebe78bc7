// A result, as a table and as a chart.

import { isNumeric } from "./api.js";
import { draw, shapeOf } from "./chart.js";
import { button, find, make, showOne } from "./dom.js";

/** @typedef {import("./api.js").Result} Result */

const PAGE_ROWS = 200;
const VIEWS = ["chart", "table"];

/** The view that the user chose last. A result that cannot be charted is shown as a table all the same. */
let preferred = "chart";

/** @returns {void} */
export function start() {
  for (const view of VIEWS) find(`show-${view}`, HTMLElement).onclick = () => showOne(VIEWS, (preferred = view));
}

/** @type {(result: Result | null) => void} */
export function show(result) {
  if (result) showOne(VIEWS, shapeOf(result) ? preferred : "table");
  find("table", HTMLElement).replaceChildren(...(result ? table(result) : []));
  draw(find("chart", HTMLElement), result);
}

/**
 * The first rows, and a button for more.
 * @param {Pick<Result, "columns" | "rows">} result
 * @returns {HTMLElement[]}
 */
export function table({ columns, rows }) {
  const alignments = columns.map(({ type }) => (isNumeric(type) ? "right" : ""));
  const heads = columns.map(({ name, type }, at) => make("th", alignments[at], name, make("small", "", type)));
  /** @type {(cell: import("./api.js").Cell, at: number) => HTMLElement} */
  const cellOf = (cell, at) =>
    cell === null
      ? make("td", `null ${alignments[at]}`, "NULL")
      : make("td", alignments[at], typeof cell === "object" ? JSON.stringify(cell) : String(cell));
  const body = make("tbody");
  const addPage = () => {
    const page = rows.slice(body.rows.length, body.rows.length + PAGE_ROWS);
    body.append(...page.map((row) => make("tr", "", ...row.map(cellOf))));
    more.hidden = body.rows.length === rows.length;
  };
  const more = button("more", "Show more rows", addPage);
  addPage();
  return [make("table", "", make("thead", "", make("tr", "", ...heads)), body), more];
}
