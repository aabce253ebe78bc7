// The schema tree, whose branches are read when they are opened, and the query that a click on a table runs.

import { isNumeric, query, quoteName, quoteText } from "./api.js";
import { roundStep } from "./chart.js";
import { button, find, make, messageOf } from "./dom.js";

/**
 * @typedef {{database: string, name: string, kind: "supertable" | "table" | "view"}} Table
 * @typedef {{pickDatabase: (name: string) => void, pickTable: (table: Table) => unknown, pickColumn: (name: string) => void}} Actions
 * @typedef {{action?: () => unknown, children?: () => Promise<HTMLElement[]>, isOpen?: boolean}} Behaviour
 */

const LISTED_MAX = 200;
const OPEN_DATABASES_MAX = 8;
const SYSTEM_DATABASES = ["information_schema", "performance_schema"];
const [RAW_ROWS_MAX, SCANNED_ROWS_MAX, WINDOWS, MEASURES_MAX, LINES_MAX] = [1000, 50_000_000, 300, 3, 12];

const tree = find("tree", HTMLElement);

/** What the user opened or closed, by path, so that reloading keeps the tree's shape. @type {Map<string, boolean>} */
const opened = new Map();

/** @type {(sql: string, signal?: AbortSignal) => Promise<string[]>} */
const firstColumn = async (sql, signal) => (await query(sql, "", signal)).rows.map(([cell]) => String(cell));
/** @type {(table: Table) => string} */
const fullName = ({ database, name }) => `${quoteName(database)}.${quoteName(name)}`;
/** @type {(text: string) => HTMLElement} */
const note = (text) => make("li", "note", text);

/**
 * @param {Actions} actions
 * @returns {Promise<string[]>} The databases.
 */
export async function load(actions) {
  const names = (await firstColumn("SHOW DATABASES")).filter((name) => !SYSTEM_DATABASES.includes(name)).sort();
  const filter = find("filter", HTMLInputElement).value.trim();
  const branches = names.map((name, position) =>
    branch([name], "", {
      action: () => actions.pickDatabase(name),
      children: () => tablesOf(name, filter, actions),
      isOpen: position < OPEN_DATABASES_MAX || filter !== "",
    }),
  );
  tree.replaceChildren(...(names.length ? branches : [note("No databases yet. Try CREATE DATABASE demo.")]));
  return names;
}

/**
 * @param {string[]} path It ends in the name.
 * @param {string} remark
 * @param {Behaviour} behaviour
 * @returns {HTMLElement}
 */
function branch(path, remark, { action, children, isOpen = false }) {
  const [name, key, list] = [path[path.length - 1], JSON.stringify(path), make("ul")];
  /** @type {(wanted: boolean) => Promise<void>} */
  const open = async (wanted) => {
    if (!children) return;
    [twist.ariaExpanded, list.hidden] = [String(wanted), !wanted];
    if (wanted) list.replaceChildren(...(await children().catch((error) => [note(messageOf(error))])));
  };
  /** @type {(wanted: boolean) => void} */
  const choose = (wanted) => {
    opened.set(key, wanted);
    open(wanted);
  };
  const twist = children ? button("twist", "", () => choose(Boolean(list.hidden))) : make("span", "twist");
  if (children) twist.ariaLabel = `Contents of ${name}`;
  const label = button("name", name, () => {
    if (children && action) {
      tree.querySelector("[aria-current]")?.removeAttribute("aria-current");
      entry.ariaCurrent = "true";
    }
    if (list.hidden || !action) choose(Boolean(list.hidden));
    action?.();
  });
  label.title = name;
  const entry = make("div", "entry", twist, label, make("small", "", remark));
  open(opened.get(key) ?? isOpen);
  return make("li", "", entry, list);
}

/**
 * Child tables are listed under their supertable, unless they are searched for.
 * @type {(database: string, filter: string, actions: Actions) => Promise<HTMLElement[]>}
 */
async function tablesOf(database, filter, actions) {
  const lists = await Promise.all([
    listed(database, "supertable", filter, "", actions),
    listed(database, "table", filter, filter ? "" : "AND stable_name IS NULL", actions),
    listed(database, "view", filter, "", actions),
  ]);
  return lists.flat().length ? lists.flat() : [note(filter ? "No match" : "No tables")];
}

/** @type {(database: string, kind: Table["kind"], filter: string, condition: string, actions: Actions) => Promise<HTMLElement[]>} */
async function listed(database, kind, filter, condition, actions) {
  const noun = kind === "supertable" ? "stable" : kind;
  const match = filter && `AND position(${quoteText(filter.toLowerCase())} IN lower(${noun}_name)) > 0`;
  const names = await firstColumn(
    `SELECT ${noun}_name FROM information_schema.ins_${noun}s
     WHERE db_name = ${quoteText(database)} ${condition} ${match} LIMIT ${LISTED_MAX + 1}`,
  );
  const branches = names
    .slice(0, LISTED_MAX)
    .sort(new Intl.Collator(undefined, { numeric: true }).compare)
    .map((name) => {
      const table = { database, name, kind };
      const behaviour = { action: () => actions.pickTable(table), children: () => partsOf(table, actions) };
      return branch([database, name], kind === "table" ? "" : kind, behaviour);
    });
  return names.length > LISTED_MAX
    ? [...branches, note(`Only ${LISTED_MAX} are listed. Find others by name.`)]
    : branches;
}

/** @type {(table: Table, signal?: AbortSignal) => Promise<{name: string, type: string, isTag: boolean}[]>} */
async function describe(table, signal) {
  const { rows } = await query(`DESCRIBE ${fullName(table)}`, "", signal);
  return rows.map(([name, type, , remark]) => ({ name: String(name), type: String(type), isTag: remark === "TAG" }));
}

/** @type {(table: Table, actions: Actions) => Promise<HTMLElement[]>} */
async function partsOf(table, actions) {
  const parts = (await describe(table)).map(({ name, type, isTag }) =>
    branch([name], `${isTag ? "tag · " : ""}${type.toLowerCase()}`, { action: () => actions.pickColumn(name) }),
  );
  const children = () => listed(table.database, "table", "", `AND stable_name = ${quoteText(table.name)}`, actions);
  return table.kind === "supertable"
    ? [...parts, branch([table.database, table.name, "Child tables"], "", { children })]
    : parts;
}

/**
 * A query that shows what a table holds: its rows if they are few, and else averages over a few hundred windows.
 * @type {(table: Table, signal: AbortSignal) => Promise<string>}
 */
export async function overview(table, signal) {
  const from = `FROM ${fullName(table)}`;
  if (table.kind === "view") return `SELECT *\n${from}\nLIMIT ${RAW_ROWS_MAX}`;
  const columns = await describe(table, signal);
  const time = quoteName(columns[0].name);
  const measures = columns.filter(({ type, isTag }) => !isTag && isNumeric(type)).slice(0, MEASURES_MAX);
  const [[count, first, last] = []] = (
    await query(`SELECT count(*), first(${time}), last(${time}) ${from}`, "", signal)
  ).rows;
  if (!measures.length || Number(count ?? 0) <= RAW_ROWS_MAX) {
    return `SELECT *\n${from}\nORDER BY ${time} DESC\nLIMIT ${RAW_ROWS_MAX}`;
  }
  const [end, share] = [Date.parse(String(last)), Math.min(1, SCANNED_ROWS_MAX / Number(count))];
  const span = (end - Date.parse(String(first))) * share;
  const tag = table.kind === "supertable" && columns.find(({ type, isTag }) => isTag && type.includes("CHAR"));
  const label = tag ? quoteName(tag.name) : "";
  const isSplit =
    tag && (await firstColumn(`SELECT DISTINCT ${label} ${from} LIMIT ${LINES_MAX + 1}`, signal)).length <= LINES_MAX;
  const averages = measures.map(({ name }) => `avg(${quoteName(name)})`);
  const clauses = [
    `SELECT ${["_wstart", ...(isSplit ? [label] : []), ...averages].join(", ")}`,
    from,
    share < 1 && `WHERE ${time} >= '${new Date(end - span).toISOString()}'`,
    isSplit && `PARTITION BY ${label}`,
    `INTERVAL(${duration(roundStep(span / WINDOWS))})`,
  ];
  return clauses.filter(Boolean).join("\n");
}

/** @type {(ms: number) => string} */
function duration(ms) {
  const units = Object.entries({ d: 86_400_000, h: 3_600_000, m: 60_000, s: 1000 });
  const [unit, size] = units.find(([, size]) => ms % size === 0) ?? ["a", 1];
  return `${ms / size}${unit}`;
}
