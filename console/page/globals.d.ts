// chart.umd.js is loaded before the modules.
declare const Chart: typeof import("chart.js").Chart;
