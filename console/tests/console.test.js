// The console in headless Chromium, against a real node.

import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, readFileSync, rmSync } from "node:fs";
import { createServer } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { after, afterEach, before, test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";

import { chromium } from "playwright-core";

const MARKUP = `<img src=x onerror="alert('1')">`;
const SCRIPT = "</td><script>alert(2)</script>&amp;";
const folder = mkdtempSync(join(tmpdir(), "tidemill-console-"));
/** Script errors, breaches of the policy, dialogs and requests to anywhere else. */
const mishaps = [];
let node, origin, browser, page;

async function freePorts(count) {
  const servers = Array.from({ length: count }, () => createServer().listen(0, "127.0.0.1"));
  await Promise.all(servers.map((server) => once(server, "listening")));
  const ports = servers.map((server) => server.address().port);
  await Promise.all(servers.map((server) => once(server.close(), "close")));
  return ports;
}

async function sql(body) {
  const headers = { Authorization: `Basic ${btoa("root:taosdata")}` };
  const reply = await (await fetch(`${origin}/rest/sql`, { method: "POST", headers, body })).json();
  assert.equal(reply.code, 0, reply.desc);
}

async function logIn(user, password) {
  await page.fill("#user", user);
  await page.fill("#password", password);
  await page.press("#password", "Enter");
}

const settled = () => page.locator("#cancel").waitFor({ state: "hidden" });
const entry = (name) => page.locator("#tree").getByRole("button", { name, exact: true });
const texts = (selector) => page.locator(selector).allTextContents();
/** Each panel's lines, as their labels and numbers of points. */
const charted = () =>
  page.$$eval("#chart canvas", (all) =>
    all.map((canvas) => Chart.getChart(canvas).data.datasets.map(({ label, data }) => [label, data.length])),
  );

async function run(script) {
  await page.fill("#sql", script);
  await page.press("#sql", "Control+Enter");
  await settled();
}

before(async () => {
  const [port, httpPort, linePort] = await freePorts(3);
  const flags = ["--data-dir", folder, "--cores", 1, "--port", port, "--http-port", httpPort, "--line-port", linePort];
  node = spawn(process.env.TIDEMILL_BINARY, ["serve", ...flags], { stdio: "ignore" });
  origin = `http://127.0.0.1:${httpPort}`;
  for (let tries = 0; tries < 300 && !(await fetch(`${origin}/-/ping`).catch(() => {}))?.ok; tries++) await sleep(100);
  await sql("CREATE DATABASE plant KEEP 36500");
  await sql("CREATE STABLE plant.pumps (ts TIMESTAMP, flow DOUBLE, rpm INT) TAGS (site VARCHAR(64), line INT)");
  for (const [line, site] of ["north", SCRIPT].entries()) {
    const rows = Array.from(
      { length: 1440 },
      (_, minute) => `(${1_709_251_200_000 + minute * 60_000}, ${minute}, ${minute})`,
    );
    await sql(`INSERT INTO plant.p${line} USING plant.pumps TAGS ('${site}', ${line}) VALUES ${rows.join(" ")}`);
  }
  await sql(`CREATE TABLE plant.\`${MARKUP}\` (ts TIMESTAMP, \`<b>n\` BIGINT, words VARCHAR(64))`);
  await sql(`INSERT INTO plant.\`${MARKUP}\` VALUES (1709251200000, 9007199254740993, '${SCRIPT}')`);

  browser = await chromium.launch({ executablePath: process.env.CHROMIUM, args: ["--disable-gpu", "--disable-quic"] });
  page = await browser.newPage({ timezoneId: "Europe/Oslo", locale: "en-GB" });
  page.on("pageerror", (error) => mishaps.push(error.message));
  page.on("dialog", (dialog) => mishaps.push(dialog.message()) && dialog.dismiss());
  page.on("console", (line) => /Content.Security.Policy|Trusted/.test(line.text()) && mishaps.push(line.text()));
  page.on("request", (request) => request.url().startsWith(origin) || mishaps.push(request.url()));
  await page.goto(origin);
});

afterEach(() => assert.deepEqual(mishaps.splice(0), []));

after(async () => {
  await browser?.close();
  if (node.kill("SIGKILL")) await once(node, "exit");
  rmSync(folder, { recursive: true });
});

test("the chart library is the published one", async () => {
  const code = (text) => text.replace(/\/\/# sourceMappingURL.*/, "").trim();
  const published = readFileSync(new URL("../node_modules/chart.js/dist/chart.umd.js", import.meta.url), "utf8");
  assert.ok(code(await (await fetch(`${origin}/console/chart.umd.js`)).text()) === code(published));
});

test("the page has a strict policy, and is not for other origins", async () => {
  const { headers } = await fetch(origin);
  assert.match(
    headers.get("content-security-policy"),
    /^default-src 'none'; script-src 'self';.*frame-ancestors 'none'/,
  );
  assert.equal(headers.get("access-control-allow-origin"), null);
  assert.equal((await fetch(origin, { headers: { Origin: "http://elsewhere.example" } })).status, 403);
});

test("a wrong password is refused, and the right one is not kept", async () => {
  await logIn("root", "wrong");
  await page.locator("#login-error", { hasText: /password/ }).waitFor();
  await logIn("root", "taosdata");
  await entry("pumps").waitFor();
  assert.doesNotMatch(await page.evaluate(() => JSON.stringify([sessionStorage, localStorage])), /taosdata/);
});

test("one click on a table charts it", async () => {
  await entry("pumps").click();
  await settled();
  assert.match(await page.inputValue("#sql"), /PARTITION BY `site`\nINTERVAL\(5m\)/);
  const lines = [
    [SCRIPT, 288],
    ["north", 288],
  ];
  assert.deepEqual(await charted(), [lines, lines]);
  assert.deepEqual(await texts(".legend button"), [SCRIPT, "north"]);
  await entry("Child tables").click();
  await entry("p1").waitFor();
});

test("dragging zooms every panel", async () => {
  const spans = () =>
    page.$$eval("#chart canvas", (all) => all.map((it) => Chart.getChart(it).scales.x).map((x) => x.max - x.min));
  const [canvas, [whole]] = [page.locator("#chart canvas").first(), await spans()];
  await canvas.dragTo(canvas, { sourcePosition: { x: 200, y: 50 }, targetPosition: { x: 400, y: 50 } });
  assert.deepEqual(
    (await spans()).map((span) => span < whole / 2),
    [true, true],
  );
  await canvas.dblclick();
  assert.deepEqual(await spans(), [whole, whole]);
});

test("markup in names, values and errors stays text", async () => {
  await entry(MARKUP).click();
  await settled();
  await entry("<b>n").waitFor();
  assert.deepEqual(await texts("#table td"), ["2024-03-01T01:00:00.000+01:00", "9007199254740993", SCRIPT]);
  assert.deepEqual(await texts("#chart figcaption"), ["<b>n"]);
  await run("SELECT `<b>absent` FROM pumps");
  assert.match(await page.textContent("#error"), /<b>absent/);
  assert.equal(await page.locator("main img, main b, body script").count(), 0);
});

test("a script runs in order, and stops at its first error", async () => {
  await run(
    "CREATE DATABASE more; USE more; -- a note;\nCREATE TABLE t (ts TIMESTAMP, v NCHAR(9)); INSERT INTO t VALUES (now, 'a;b'); SELECT v FROM t;",
  );
  assert.deepEqual(await texts("#table td"), ["a;b"]);
  await entry("t").waitFor();
  await run("SELECT 1; nonsense; DROP TABLE t");
  assert.match(await page.textContent("#error"), /^Statement 2 of 3: /);
  await sql("SELECT * FROM more.t");
});

test("an integer tag tells lines apart", async () => {
  await run("SELECT _wstart, max(rpm), line FROM plant.pumps PARTITION BY line INTERVAL(1h)");
  assert.deepEqual(await charted(), [
    [
      ["0", 24],
      ["1", 24],
    ],
  ]);
});

test("a large result is cut after a whole row, and says so", async () => {
  await run(`SELECT repeat('"],[x', 1000) FROM plant.pumps`);
  assert.match(await page.textContent("#status"), /^1,\d+ rows.*Only the first 8 MiB/);
  assert.equal(await page.locator("#table td").first().textContent(), '"],[x'.repeat(1000));
  await run("SELECT ts FROM plant.pumps");
  await page.click("#table .more");
  assert.equal(await page.locator("#table td").count(), 400);
});

test("the search finds child tables, and takes quotes as text", async () => {
  await page.fill("#filter", "alert('1");
  await entry("pumps").waitFor({ state: "detached" });
  await entry(MARKUP).waitFor();
  await page.fill("#filter", "P0");
  await entry("p0").waitFor();
});

test("the cluster's page shows writes as they come", async () => {
  await page.click("#show-health");
  const figures = () => texts("#tiles dd");
  const isLive = (all) => all.length > 0 && all.every((figure) => /[1-9]/.test(figure));
  let seen = [];
  for (let round = 0; round < 500 && !isLive((seen = await figures())); round++) {
    await sql("INSERT INTO plant.p0 VALUES (now, 1, 1)");
    await sleep(40);
  }
  assert.ok(isLive(seen) && seen[0] === "1 of 1", `${seen} ${await page.textContent("#health-error")}`);
  assert.ok((await texts("#nodes td")).includes("ready"));
});

test("a user sees what is granted, and is sent back to the login when dropped", async () => {
  await sql("CREATE USER ada PASS 'a/b?c#D-12345'");
  await sql("GRANT READ ON more.* TO ada");
  await page.click("#log-out");
  await logIn("ada", "a/b?c#D-12345");
  await entry("t").waitFor();
  assert.equal(await entry("plant").count(), 0);
  await sql("DROP USER ada");
  await page.click("#refresh");
  await page.locator("#login-error", { hasText: /./ }).waitFor();
});
