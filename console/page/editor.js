// The SQL editor: colours, earlier statements, and cutting a script into statements.

import { find, make } from "./dom.js";

const HISTORY_MAX = 50;
const HIGHLIGHTED_CHARACTERS_MAX = 20_000;
const KEYWORDS = new Set(
  `ALL ALTER AND AS ASC BETWEEN BY CASE COUNT_WINDOW CREATE DATABASE DATABASES DELETE DESC DESCRIBE DISTINCT DROP ELSE
  END EVENT_WINDOW EVERY EXISTS EXPLAIN FILL FROM GRANT GROUP HAVING IF IN INSERT INTERVAL INTO IS JOIN LEFT LIKE LIMIT
  NOT NULL OFFSET ON OR ORDER PARTITION RANGE REVOKE SELECT SESSION SHOW SLIDING SLIMIT STABLE STABLES STATE_WINDOW
  STREAM TABLE TABLES TAGS THEN TOPIC UNION USE USER USING VALUES VIEW WHEN WHERE WITH`.split(/\s+/),
);
const TOKEN =
  /(--.*|\/\*[^]*?(?:\*\/|$))|('(?:\\[^]|[^'\\])*'?|"(?:\\[^]|[^"\\])*"?)|(?:`[^`]*`?)+|(\d[\w.]*)|\w+|\s+|[^]/g;

const input = find("sql", HTMLTextAreaElement);
const highlighted = find("highlighted", HTMLElement);
const history = find("history", HTMLSelectElement);

/**
 * @param {string} sql
 * @returns {{text: string, kind: string}[]}
 */
function tokens(sql) {
  return Array.from(sql.matchAll(TOKEN), ([text, comment, string, number]) => {
    const kinds = { comment, string, number, keyword: KEYWORDS.has(text.toUpperCase()) };
    return { text, kind: Object.entries(kinds).find(([, applies]) => applies)?.[0] ?? "" };
  });
}

/**
 * The statements that are selected, or else all.
 * @returns {string[]}
 */
export function statements() {
  const script = input.value.slice(input.selectionStart, input.selectionEnd).trim() || input.value;
  const found = [""];
  for (const { text, kind } of tokens(script)) {
    const isLeadingComment = kind === "comment" && !found[found.length - 1].trim();
    if (text === ";") found.push("");
    else if (!isLeadingComment) found[found.length - 1] += text;
  }
  return found.map((statement) => statement.trim()).filter(Boolean);
}

/** @type {(sql: string) => void} */
export function setText(sql) {
  input.value = sql;
  paint();
}

/** @type {(text: string) => void} */
export function insert(text) {
  input.setRangeText(text, input.selectionStart, input.selectionEnd, "end");
  input.focus();
  paint();
}

/** @type {() => string[]} */
const earlier = () => JSON.parse(sessionStorage.getItem("history") ?? "[]");

/**
 * Keeps the editor's text, unless it is long or may hold a password.
 * @returns {void}
 */
export function remember() {
  const sql = input.value.trim();
  if (!sql || sql.length > HIGHLIGHTED_CHARACTERS_MAX || /\bpass\b/i.test(sql)) return;
  sessionStorage.setItem("history", JSON.stringify([...new Set([sql, ...earlier()])].slice(0, HISTORY_MAX)));
  listHistory();
}

/** @returns {void} */
function listHistory() {
  history.replaceChildren(new Option("History", ""), ...earlier().map((sql) => new Option(sql.slice(0, 100), sql)));
}

/** @returns {void} */
function paint() {
  const coloured = tokens(input.value.slice(0, HIGHLIGHTED_CHARACTERS_MAX));
  const nodes = coloured.map(({ text, kind }) => (kind ? make("span", kind, text) : text));
  highlighted.replaceChildren(...nodes, `${input.value.slice(HIGHLIGHTED_CHARACTERS_MAX)}\n`);
  highlighted.scrollTop = input.scrollTop;
}

/** @type {(run: () => unknown) => void} */
export function start(run) {
  input.oninput = paint;
  input.onscroll = () => (highlighted.scrollTop = input.scrollTop);
  input.onkeydown = (event) => {
    if (event.key !== "Enter" || !(event.ctrlKey || event.metaKey)) return;
    event.preventDefault();
    run();
  };
  history.onchange = () => {
    // What was being typed stays within reach.
    const chosen = history.value;
    remember();
    setText(chosen);
    history.value = "";
  };
  listHistory();
  setText(earlier()[0] ?? "");
}
