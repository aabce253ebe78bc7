// The node's REST API. The password is traded for a token at once, and only the token is kept, for this tab.

/**
 * @typedef {string | number | boolean | object | null} Cell An integer too large for a double is a string.
 * @typedef {{name: string, type: string}} Column
 * @typedef {{columns: Column[], rows: Cell[][], isCut: boolean, warnings: string[]}} Result
 * @typedef {{code: number, desc?: string, column_meta: string[][], data: Cell[][], warnings?: string[]}} Reply
 * @typedef {{user: string, token: string, zone: string}} Session
 */

export const REPLY_MIB_MAX = 8;
/** No such user, and a login that is refused. */
const LOGIN_CODES = [0x351, 0x357];

/** @type {(name: string) => string} */
export const quoteName = (name) => `\`${name.replaceAll("`", "``")}\``;
/** @type {(text: string) => string} */
export const quoteText = (text) => `'${text.replaceAll("\\", "\\\\").replaceAll("'", "''")}'`;
/** @type {(type: string) => boolean} */
export const isNumeric = (type) => /INT|FLOAT|DOUBLE|DECIMAL/.test(type);

/** @type {() => Session | null} */
export const session = () => JSON.parse(sessionStorage.getItem("session") ?? "null");

/** @type {(session: Session) => void} */
const keep = (session) => sessionStorage.setItem("session", JSON.stringify(session));

/**
 * @param {string} user
 * @param {string} password
 * @returns {Promise<void>}
 */
export async function logIn(user, password) {
  const response = await request(`rest/login/${encodeURIComponent(user)}/${encodeURIComponent(password)}`, {});
  const { code, desc: token } = await response.json();
  if (code !== 0) throw new Error(token);
  const zone = Intl.DateTimeFormat().resolvedOptions().timeZone;
  const probe = await post({ user, token, zone }, "SELECT 1", "");
  if (probe.status === 403) {
    throw new Error(
      "While root has the default password, open the console by localhost or an IP address. " +
        "Behind a proxy that changes the Host header, name this page's origin with --cors-origin.",
    );
  }
  // The node may not know the browser's zone.
  keep({ user, token, zone: probe.status === 400 ? "UTC" : zone });
}

/**
 * Reloading leaves nothing of the user's on the page.
 * @returns {void}
 */
export function logOut() {
  sessionStorage.clear();
  location.reload();
}

/**
 * @param {string} sql
 * @param {string} database
 * @param {AbortSignal} [signal] The node stops a statement whose connection closes.
 * @returns {Promise<Result>}
 */
export async function query(sql, database = "", signal) {
  const current = session();
  if (!current) throw new Error("Log in first.");
  const response = await post(current, sql, database, signal);
  const { text, isCut } = await readBounded(response, signal);
  /** @type {Reply} */
  const reply = JSON.parse(isCut ? wholeRows(text) : text, keepDigits);
  if (response.status === 401 || (LOGIN_CODES.includes(reply.code) && !(await isLoggedIn(current)))) {
    sessionStorage.removeItem("session");
    sessionStorage.setItem("farewell", reply.desc ?? "");
    location.reload();
  }
  if (reply.code !== 0) throw new Error(reply.desc);
  const columns = reply.column_meta.map(([name, type]) => ({ name, type }));
  return { columns, rows: reply.data, isCut, warnings: reply.warnings ?? [] };
}

/** @type {(signal: AbortSignal) => Promise<string>} */
export const metrics = async (signal) => (await request("metrics", { signal })).text();

/**
 * A statement about another user can fail with the same code as a login that has expired.
 * @param {Session} current
 * @returns {Promise<boolean>}
 */
async function isLoggedIn(current) {
  return !LOGIN_CODES.includes((await (await post(current, "SELECT 1", "")).json()).code);
}

/**
 * @param {Session} session
 * @param {string} sql
 * @param {string} database
 * @param {AbortSignal} [signal]
 * @returns {Promise<Response>}
 */
function post({ token, zone }, sql, database, signal) {
  const path = `rest/sql/${encodeURIComponent(database)}?${new URLSearchParams({ conn_tz: zone, app: "console" })}`;
  return request(path, { method: "POST", body: sql, headers: { Authorization: `Bearer ${token}` }, signal });
}

/**
 * @param {string} path
 * @param {RequestInit} options
 * @returns {Promise<Response>}
 */
async function request(path, options) {
  try {
    // With stored credentials allowed, a 401 would open the browser's own login box.
    return await fetch(path, { ...options, credentials: "omit", cache: "no-store" });
  } catch (error) {
    options.signal?.throwIfAborted();
    throw new Error("The node does not answer. Check that it is running.", { cause: error });
  }
}

/**
 * @param {Response} response
 * @param {AbortSignal} [signal]
 * @returns {Promise<{text: string, isCut: boolean}>}
 */
async function readBounded(response, signal) {
  const reader = response.body?.pipeThrough(new TextDecoderStream()).getReader();
  let text = "";
  try {
    while (text.length < REPLY_MIB_MAX << 20) {
      const piece = await reader?.read();
      if (!piece || piece.done) return { text, isCut: false };
      text += piece.value;
    }
  } catch (error) {
    signal?.throwIfAborted();
    // A statement that fails midway ends its reply with a line that says why.
    const last = /\n(\{"code".*\})\s*$/.exec(text);
    throw new Error(last ? JSON.parse(last[1]).desc : "The reply broke off before its end.", { cause: error });
  }
  await reader?.cancel();
  return { text, isCut: true };
}

/**
 * Closes a reply that was cut, after its last whole row.
 * @param {string} text
 * @returns {string}
 */
function wholeRows(text) {
  const start = text.indexOf('"data":[') + '"data":['.length;
  let [end, depth, isInString] = [start, 0, false];
  for (let at = start; at < text.length && depth >= 0; at++) {
    if (text[at] === "\\") at++;
    else if (text[at] === '"') isInString = !isInString;
    else if (!isInString && text[at] === "[") depth++;
    else if (!isInString && text[at] === "]" && --depth === 0) end = at + 1;
  }
  return `${text.slice(0, end)}]}`;
}

/** @type {(key: string, value: unknown, context?: {source?: string}) => unknown} */
const keepDigits = (_, value, context) =>
  typeof value === "number" && Math.abs(value) > Number.MAX_SAFE_INTEGER ? (context?.source ?? value) : value;
