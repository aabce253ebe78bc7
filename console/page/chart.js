// Time charts, drawn by Chart.js: a panel for each measure, and in it a line for each label.

import { isNumeric } from "./api.js";
import { button, make } from "./dom.js";

/**
 * @typedef {import("./api.js").Result} Result
 * @typedef {{x: number, y: number}} Point A missing value is NaN, which leaves a gap.
 * @typedef {import("chart.js").Chart<"line", Point[]>} LineChart
 * @typedef {{label: string, points: Point[]}} Line
 */

const COLOURS = "#1098ad #f76707 #7048e8 #37b24d #e64980 #1c7ed6 #f2b200 #ae3ec9 #74b816 #868e96 #c92a2a #a9713c".split(
  " ",
);
const PANELS_MAX = 12;
const [SECOND, MINUTE, HOUR, DAY] = [1000, 60_000, 3_600_000, 86_400_000];
const STEPS_MS = [
  ...[1, 2, 5, 10, 20, 50, 100, 200, 500],
  ...[SECOND, MINUTE].flatMap((unit) => [1, 2, 5, 10, 15, 30].map((count) => count * unit)),
  ...[1, 2, 3, 6, 12].map((count) => count * HOUR),
  ...[1, 2, 7, 14, 30, 91, 182, 365, 730, 1826, 3652].map((count) => count * DAY),
];

/** @type {LineChart[]} */
let drawn = [];

/**
 * The least round duration that is at least this long.
 * @type {(ms: number) => number}
 */
export const roundStep = (ms) => STEPS_MS.find((step) => step >= ms) ?? Math.ceil(ms / DAY) * DAY;

/**
 * Text columns tell lines apart. Where times still repeat, so does an integer column that ends the repeats.
 * @param {Result} result
 * @returns {{time: number, labels: number[], measures: number[]} | null} Positions of columns.
 */
export function shapeOf({ columns, rows }) {
  /** @type {(test: (type: string) => boolean) => number[]} */
  const where = (test) => columns.flatMap(({ type }, position) => (test(type) ? [position] : []));
  /** @type {(positions: number[]) => number} */
  const distinct = (positions) => new Set(rows.map((row) => JSON.stringify(positions.map((at) => row[at])))).size;
  const [time] = where((type) => type === "TIMESTAMP");
  const numbers = where((type) => isNumeric(type) || type === "BOOL");
  if (time === undefined || !numbers.length || !rows.length) return null;
  // A text that differs from row to row is a reading of its own, not a label.
  const labels = distinct([time]) === rows.length && distinct(where(isText)) > COLOURS.length ? [] : where(isText);
  if (numbers.length > 1 && distinct([time, ...labels]) < rows.length) {
    const fitting = where((type) => type.includes("INT")).filter(
      (at) => distinct([time, at, ...labels]) === rows.length,
    );
    labels.push(...fitting.sort((left, right) => distinct([left]) - distinct([right])).slice(0, 1));
  }
  return { time, labels, measures: numbers.filter((position) => !labels.includes(position)) };
}

/** @type {(type: string) => boolean} */
const isText = (type) => /CHAR|^BINARY/.test(type);

/**
 * @param {HTMLElement} place
 * @param {Result | null} result
 * @returns {void}
 */
export function draw(place, result) {
  drawn.splice(0).forEach((chart) => chart.destroy());
  const shape = result && shapeOf(result);
  if (!shape) {
    place.replaceChildren(result ? make("p", "empty", "A chart needs rows with a timestamp and a number.") : "");
    return;
  }
  const timed = result.rows.map((row) => ({ x: instantOf(String(row[shape.time])), row }));
  const sorted = timed.filter(({ x }) => !Number.isNaN(x)).sort((left, right) => left.x - right.x);
  const groups = Map.groupBy(sorted, ({ row }) => shape.labels.map((at) => String(row[at] ?? "NULL")).join(", "));
  const labels = [...groups.keys()]
    .sort(new Intl.Collator(undefined, { numeric: true }).compare)
    .slice(0, COLOURS.length);
  place.replaceChildren(shape.labels.length ? legend(labels) : "");
  drawn = shape.measures.slice(0, PANELS_MAX).map((measure) => {
    const lines = labels.map((label) => ({
      label,
      points: (groups.get(label) ?? []).map(({ x, row }) => ({ x, y: Number(row[measure] ?? NaN) })),
    }));
    const chart = panel(place, result.columns[measure].name, lines);
    zoomOnDrag(chart);
    return chart;
  });
  const notes = [
    groups.size > labels.length ? `Showing ${labels.length} of ${groups.size} lines.` : "",
    shape.measures.length > PANELS_MAX ? `Showing ${PANELS_MAX} of ${shape.measures.length} columns.` : "",
    "Drag to zoom in, double-click to zoom out.",
  ];
  place.append(make("p", "note", notes.join(" ")));
}

/** @type {(text: string) => number} In milliseconds, with the finer digits that `Date` drops. */
const instantOf = (text) => Date.parse(text) + Number(`0.${/\.\d{3}(\d+)/.exec(text)?.[1] ?? 0}`);

/** @type {(labels: string[]) => HTMLElement} */
function legend(labels) {
  const entries = labels.map((label, position) => {
    const entry = button("", label, () => {
      const isShown = entry.ariaPressed === "false";
      entry.ariaPressed = String(isShown);
      for (const chart of drawn) {
        chart.setDatasetVisibility(position, isShown);
        chart.update();
      }
    });
    const dot = make("i");
    dot.style.background = COLOURS[position];
    entry.prepend(dot);
    entry.ariaPressed = "true";
    return entry;
  });
  return make("div", "legend", ...entries);
}

/**
 * @param {HTMLElement} place
 * @param {string} title
 * @param {Line[]} lines
 * @returns {LineChart}
 */
export function panel(place, title, lines) {
  const canvas = make("canvas");
  Object.assign(canvas, { role: "img", ariaLabel: `${title} over time` });
  place.append(make("figure", "", make("figcaption", "", title), make("div", "plot", canvas)));
  const [grid, border, color] = [{ color: "#8795a326" }, { display: false }, "#7b8a98"];
  Chart.defaults.font.family = getComputedStyle(place).fontFamily;
  const datasets = lines.map(({ label, points }, position) => ({
    label,
    data: points,
    borderColor: COLOURS[position],
    backgroundColor: COLOURS[position],
    borderWidth: 1.5,
    pointRadius: points.length > 0 && points.length < 60 ? 2.5 : 0,
  }));
  return new Chart(canvas, {
    type: "line",
    data: { datasets },
    options: {
      animation: false,
      parsing: false,
      maintainAspectRatio: false,
      interaction: { mode: "nearest", axis: "x", intersect: false },
      plugins: {
        legend: { display: false },
        decimation: { enabled: true, algorithm: "min-max" },
        tooltip: { callbacks: { title: ([item]) => new Date(item.parsed.x ?? NaN).toLocaleString() } },
      },
      scales: {
        x: {
          type: "linear",
          bounds: "data",
          grid,
          border,
          afterDataLimits: (axis) => {
            if (axis.min === axis.max) [axis.min, axis.max] = [axis.min - MINUTE, axis.max + MINUTE];
          },
          afterBuildTicks: (axis) => (axis.ticks = timeTicks(axis.min, axis.max, axis.chart.width / 110)),
          ticks: { color, maxRotation: 0, callback: (ms, _, all) => tickLabel(Number(ms), all) },
        },
        // One width keeps the panels' times above each other.
        y: {
          grid,
          border,
          afterFit: (axis) => (axis.width = 64),
          ticks: { color, maxTicksLimit: 6, callback: shortNumber },
        },
      },
    },
  });
}

/** @type {(value: string | number) => string} */
function shortNumber(value) {
  const notation = Math.abs(Number(value)) >= 100_000 ? "compact" : "standard";
  return Number(value).toLocaleString(undefined, { notation, maximumSignificantDigits: 6 });
}

/**
 * Ticks at round local times.
 * @type {(first: number, last: number, countMax: number) => {value: number}[]}
 */
function timeTicks(first, last, countMax) {
  const step = roundStep((last - first) / Math.max(countMax, 2));
  const offset = new Date(first).getTimezoneOffset() * MINUTE;
  const start = Math.ceil((first - offset) / step) * step + offset;
  return Array.from({ length: Math.floor((last - start) / step) + 1 }, (_, count) => ({ value: start + count * step }));
}

/** @type {(ms: number, ticks: {value: number}[]) => string} */
function tickLabel(ms, ticks) {
  const [date, step] = [new Date(ms), ticks.length > 1 ? ticks[1].value - ticks[0].value : SECOND];
  if (step >= DAY || (step >= MINUTE && date.getHours() + date.getMinutes() === 0)) {
    return date.toLocaleDateString(undefined, {
      day: "numeric",
      month: "short",
      year: step >= DAY ? "numeric" : undefined,
    });
  }
  const [second, fractionalSecondDigits] = /** @type {const} */ ([
    step < MINUTE ? "2-digit" : undefined,
    step < SECOND ? 3 : undefined,
  ]);
  return date.toLocaleTimeString(undefined, {
    hourCycle: "h23",
    hour: "2-digit",
    minute: "2-digit",
    second,
    fractionalSecondDigits,
  });
}

/** @type {(chart: LineChart) => void} */
function zoomOnDrag(chart) {
  const [{ canvas }, band] = [chart, make("div", "band")];
  /** @type {(min?: number, max?: number) => void} */
  const zoom = (min, max) => {
    for (const each of drawn) {
      Object.assign(each.options.scales?.x ?? {}, { min, max });
      each.update();
    }
  };
  let start = 0;
  canvas.ondblclick = () => zoom();
  canvas.onpointerdown = ({ offsetX, pointerId }) => {
    start = offsetX;
    band.style.width = "0";
    canvas.after(band);
    canvas.setPointerCapture(pointerId);
  };
  canvas.onpointermove = ({ offsetX }) =>
    Object.assign(band.style, { left: `${Math.min(start, offsetX)}px`, width: `${Math.abs(offsetX - start)}px` });
  canvas.onpointercancel = () => band.remove();
  canvas.onpointerup = ({ offsetX }) => {
    const isDrag = band.isConnected && Math.abs(offsetX - start) > 8;
    const ends = [start, offsetX].map((pixel) => chart.scales.x.getValueForPixel(pixel) ?? NaN);
    band.remove();
    if (isDrag) zoom(Math.min(...ends), Math.max(...ends));
  };
}
