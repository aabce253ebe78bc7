// Joins the parts. One run is under way at a time: starting another cancels it.

import { REPLY_MIB_MAX, logIn, logOut, query, quoteName, session } from "./api.js";
import { find, messageOf, showOne } from "./dom.js";
import * as editor from "./editor.js";
import { watch } from "./health.js";
import * as results from "./results.js";
import * as tree from "./tree.js";

const VIEWS = ["query", "health"];
const TYPING_PAUSE_MS = 250;

const database = find("database", HTMLSelectElement);
const [status, error, cancel] = ["status", "error", "cancel"].map((id) => find(id, HTMLElement));
let running = new AbortController();

/** @type {tree.Actions} */
const actions = {
  pickDatabase: (name) => (database.value = name),
  pickColumn: (name) => editor.insert(quoteName(name)),
  pickTable: (table) =>
    run(async (signal) => {
      const sql = await tree.overview(table, signal);
      editor.remember();
      editor.setText(sql);
      database.value = table.database;
      return [sql];
    }),
};

/** @returns {Promise<void>} */
async function loadSchema() {
  try {
    const names = await tree.load(actions);
    const chosen = names.includes(database.value) ? database.value : (names[0] ?? "");
    database.replaceChildren(new Option("No database", ""), ...names.map((name) => new Option(name, name)));
    database.value = chosen;
  } catch (fault) {
    error.textContent = messageOf(fault);
  }
}

/**
 * Runs statements until one fails, and shows the last one's result.
 * @param {(signal: AbortSignal) => Promise<string[]> | string[]} prepare
 * @returns {Promise<void>}
 */
async function run(prepare) {
  running.abort();
  const own = (running = new AbortController());
  [status.textContent, error.textContent, cancel.hidden] = ["Running…", "", false];
  let [place, altersSchema] = ["", false];
  try {
    const statements = await prepare(own.signal);
    editor.remember();
    const [started, warnings] = [performance.now(), /** @type {string[]} */ ([])];
    let result = null;
    for (const [position, sql] of statements.entries()) {
      place = statements.length > 1 ? `Statement ${position + 1} of ${statements.length}: ` : "";
      altersSchema ||= /^(create|drop|alter|insert)\b/i.test(sql);
      result = await query(sql, database.value, own.signal);
      warnings.push(...result.warnings);
      followUse(sql);
    }
    const count = result?.rows.length ?? 0;
    const summary = `${count.toLocaleString()} ${count === 1 ? "row" : "rows"} in ${Math.round(performance.now() - started)} ms`;
    if (result?.isCut) warnings.push(`Only the first ${REPLY_MIB_MAX} MiB of the result were read.`);
    results.show(result);
    status.textContent = result ? [summary, ...warnings].join(". ") : "Nothing to run";
  } catch (fault) {
    if (own !== running) return;
    results.show(null);
    [status.textContent, error.textContent] = own.signal.aborted ? ["Cancelled", ""] : ["", place + messageOf(fault)];
  }
  cancel.hidden = true;
  if (altersSchema) await loadSchema();
}

/**
 * The node keeps no state between requests, so the page remembers a USE.
 * @type {(sql: string) => void}
 */
function followUse(sql) {
  const [, quoted, bare] = /^use\s+(?:`(.+)`|(\w+))/i.exec(sql) ?? [];
  const name = quoted?.replaceAll("``", "`") ?? bare?.toLowerCase();
  if (!name) return;
  if (![...database.options].some(({ value }) => value === name)) database.add(new Option(name, name));
  database.value = name;
}

/** @returns {void} */
function enter() {
  find("login", HTMLElement).hidden = true;
  find("app", HTMLElement).hidden = false;
  find("who", HTMLElement).textContent = `${session()?.user} on ${location.host}`;
  find("log-out", HTMLElement).onclick = logOut;
  find("show-query", HTMLElement).onclick = () => showOne(VIEWS, "query");
  find("show-health", HTMLElement).onclick = () => {
    showOne(VIEWS, "health");
    watch();
  };
  find("run", HTMLElement).onclick = () => run(editor.statements);
  find("refresh", HTMLElement).onclick = loadSchema;
  let typing = 0;
  find("filter", HTMLElement).oninput = () => {
    clearTimeout(typing);
    typing = setTimeout(loadSchema, TYPING_PAUSE_MS);
  };
  cancel.onclick = () => running.abort();
  editor.start(() => run(editor.statements));
  results.start();
  loadSchema();
}

/** @returns {void} */
function askForLogin() {
  const [form, complaint] = [find("login", HTMLFormElement), find("login-error", HTMLElement)];
  const [user, password] = ["user", "password"].map((id) => find(id, HTMLInputElement));
  form.hidden = false;
  complaint.textContent = sessionStorage.getItem("farewell");
  sessionStorage.clear();
  password.focus();
  form.onsubmit = async (event) => {
    event.preventDefault();
    try {
      await logIn(user.value.trim(), password.value);
      password.value = "";
      enter();
    } catch (fault) {
      complaint.textContent = messageOf(fault);
    }
  };
}

if (session()) enter();
else askForLogin();
