// The cluster's health. It is sampled only while it is on show.

import { metrics, query } from "./api.js";
import { panel } from "./chart.js";
import { find, make, messageOf } from "./dom.js";
import { table } from "./results.js";

/** @typedef {import("./api.js").Cell} Cell */

const PERIOD_MS = 2000;
const PATIENCE_MS = 10_000;
const SAMPLES_MAX = 300;
/** Percentiles are over this many samples. */
const RECENT_SAMPLES = 30;
const NODES = `SELECT id, endpoint, status, vnodes, cores, cpu_percent, memory_bytes, disk_free_bytes, rows_per_second,
  write_latency_ms, note FROM information_schema.ins_dnodes ORDER BY id`;
const VGROUPS = "SELECT v1_status, v2_status, v3_status, v4_status FROM information_schema.ins_vgroups";
const HEADS = [
  "Node",
  "Endpoint",
  "Status",
  "Vnodes",
  "Cores",
  "CPU",
  "Memory",
  "Free disk",
  "Rows/s",
  "Write latency",
  "Note",
];

const view = find("health", HTMLElement);
/** @type {import("./chart.js").LineChart[]} */
let trends = [];
/** Recent texts of `/metrics`, the oldest first. @type {string[]} */
let scrapes = [];
let isWatching = false;

/** @type {(value: Cell, unit: string, digits?: number) => string} */
const amount = (value, unit, digits = 0) =>
  value === null || Number.isNaN(value)
    ? "–"
    : Number(value).toLocaleString(undefined, { maximumFractionDigits: digits }) + unit;
/** @type {(bytes: Cell) => string} */
const size = (bytes) =>
  Number(bytes) < 2 ** 30
    ? amount(bytes && Number(bytes) / 2 ** 20, " MiB")
    : amount(Number(bytes) / 2 ** 30, " GiB", 1);
/** @type {(values: number[]) => number} */
const sum = (values) => values.reduce((total, value) => total + value, 0);

/** @returns {Promise<void>} */
export async function watch() {
  if (isWatching) return;
  [isWatching, scrapes] = [true, []];
  if (!trends.length) {
    const titles = ["Rows written a second", "Mean write latency, ms"];
    trends = titles.map((title) => panel(find("trends", HTMLElement), title, [{ label: "", points: [] }]));
    for (const trend of trends) Object.assign(trend.options.scales?.y ?? {}, { min: 0, suggestedMax: 1 });
  }
  while (!view.hidden) {
    if (!document.hidden) {
      const fault = await sample().catch((error) => {
        // Old figures must not pass for the present.
        for (const id of ["tiles", "nodes"]) find(id, HTMLElement).replaceChildren();
        return messageOf(error);
      });
      find("health-error", HTMLElement).textContent = fault ?? "";
    }
    await new Promise((wake) => setTimeout(wake, PERIOD_MS));
  }
  isWatching = false;
}

/** @returns {Promise<void>} */
async function sample() {
  const signal = AbortSignal.timeout(PATIENCE_MS);
  const [{ rows: nodes }, { rows: vgroups }, scrape] = await Promise.all([
    query(NODES, "", signal),
    query(VGROUPS, "", signal),
    metrics(signal),
  ]);
  scrapes = [...scrapes.slice(-RECENT_SAMPLES), scrape];
  const loads = nodes.map((node) => ({ isReady: node[2] === "ready", rate: Number(node[8]), latency: node[9] }));
  const writing = loads.filter(({ latency }) => latency !== null);
  const rate = sum(loads.map((load) => load.rate));
  const latency = sum(writing.map((load) => Number(load.latency))) / writing.length;
  const [ready, led] = [
    loads.filter(({ isReady }) => isReady).length,
    vgroups.filter((roles) => roles.includes("leader")).length,
  ];
  const tiles = [
    ["Nodes ready", `${ready} of ${nodes.length}`, ready === nodes.length ? "good" : "bad"],
    ["Vgroups with a leader", `${led} of ${vgroups.length}`, led === vgroups.length ? "good" : "bad"],
    ["Ingest", amount(rate, " rows/s")],
    ["Mean write latency", amount(latency, " ms", 2)],
    ["Write p99, this node", amount(percentile99Ms("tidemill_write_seconds"), " ms", 1)],
    ["Query p99, this node", amount(percentile99Ms("tidemill_query_seconds"), " ms", 1)],
  ];
  find("tiles", HTMLElement).replaceChildren(
    ...tiles.map(([name, value, tone]) => make("div", "", make("dt", "", name), make("dd", tone, value))),
  );
  [rate, latency].forEach((y, position) => {
    const [line] = trends[position].data.datasets;
    line.data = [...line.data.slice(1 - SAMPLES_MAX), { x: Date.now(), y }];
    line.pointRadius = 1.5;
    trends[position].update();
  });
  const rows = nodes.map(([id, endpoint, status, vnodes, cores, cpu, memory, disk, rate, latency, note]) => [
    id,
    endpoint,
    status,
    vnodes,
    amount(cores, ""),
    amount(cpu, "%"),
    size(memory),
    size(disk),
    amount(rate, ""),
    amount(latency, " ms", 2),
    note,
  ]);
  find("nodes", HTMLElement).replaceChildren(...table({ columns: HEADS.map((name) => ({ name, type: "" })), rows }));
}

/**
 * Of what a histogram counted between the oldest scrape and the newest, on all cores, interpolated within its bucket.
 * @type {(name: string) => number}
 */
function percentile99Ms(name) {
  /** @type {Map<number, number>} */
  const counts = new Map();
  const bucket = new RegExp(`^${name}_bucket\\{.*le="([^"]+)".*\\} (\\S+)$`, "gm");
  for (const [scrape, sign] of /** @type {const} */ ([
    [scrapes[0], -1],
    [scrapes[scrapes.length - 1], 1],
  ])) {
    for (const [, text, count] of scrape.matchAll(bucket)) {
      const bound = text === "+Inf" ? Infinity : Number(text);
      counts.set(bound, (counts.get(bound) ?? 0) + sign * Number(count));
    }
  }
  const rank = 0.99 * (counts.get(Infinity) ?? 0);
  let [lower, below] = [0, 0];
  for (const [bound, count] of rank > 0 ? [...counts].sort(([left], [right]) => left - right) : []) {
    if (count >= rank)
      return 1000 * (bound === Infinity ? lower : lower + ((bound - lower) * (rank - below)) / (count - below));
    [lower, below] = [bound, count];
  }
  return NaN;
}
