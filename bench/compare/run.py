#!/usr/bin/env python3
"""Compares Tidemill with Debian's VictoriaMetrics and InfluxDB on TSBS's cpu-only, one server at a time."""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from chart import Table, svg
from servers import SERVERS, Server

TARGET = Path(__file__).resolve().parents[2] / "target"
FIELDS = 10
RATE = "ingest, rows/s"


def bench(options: argparse.Namespace, server: Server, *flags: str) -> dict[str, Any]:
    """Runs `tidemill bench`, and gives its JSON report."""
    report = server.folder / "report.json"
    size = f"--workload cpu-only -t {options.hosts} -n {options.steps} --seed {options.seed}".split()
    subprocess.run([options.tidemill, "bench", *size, *flags, "-j", report], stdout=sys.stderr, check=True)
    return json.loads(report.read_text())


def measure(options: argparse.Namespace, server: Server) -> tuple[dict[str, float], dict[str, int]]:
    """Gives the server's figures, and the rows in the first answer to each query."""
    idle_seconds = server.cpu_seconds()
    written = bench(options, server, "-T", "4", "--prepare", options.prepare, *server.write_flags())
    server.settle()
    figures = {
        RATE: written["rows_per_second"],
        "CPU, ns/row": (server.cpu_seconds() - idle_seconds) * 1e9 / written["rows"],
        "peak memory, MB": server.peak_memory_bytes() / 1e6,
        "size, bits/value": server.stored_bytes() * 8 / (written["rows"] * FIELDS),
    }
    if (stored := server.count_rows()) != written["rows"]:
        sys.exit(f"{server.name} acknowledged {written['rows']} rows, but holds {stored}")
    if options.queries == "none":
        return figures, {}
    limits = ["--query-times", "50", "--duration", "3s"]
    queries = bench(options, server, "--no-write", "-q", options.queries, *limits, *server.query_flags())
    timed = queries.get("queries", [])
    figures |= {f"{query['name']}, ms": query["latency_ms"]["p50"] for query in timed}
    return figures, {query["name"]: query["first_run_rows"] for query in timed}


def check_answers(answers: dict[str, dict[str, int]]) -> None:
    """VictoriaMetrics answers in points rather than rows, so it only has to give some."""
    for name, rows in answers.items():
        for query, ours in answers.get("tidemill", {}).items():
            theirs = rows.get(query, ours)
            if (theirs == 0) != (ours == 0) or (name != "victoriametrics" and theirs != ours):
                sys.exit(f"{query} gave {ours} rows in tidemill, but {theirs} in {name}")


def spell(value: float | None) -> str:
    return "-" if value is None else f"{value:,.0f}" if value >= 100 else f"{value:.2f}"


def markdown(table: Table, versions: dict[str, str]) -> str:
    rows = [["", *versions], ["---", *["---:"] * len(versions)], ["version", *versions.values()]]
    rows += [[figure, *(spell(values.get(name)) for name in versions)] for figure, values in table.items()]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    cells = ([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in rows)
    return "\n".join(f"| {' | '.join(row)} |" for row in cells)


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    parser.add_argument("--servers", nargs="+", choices=list(SERVERS), default=list(SERVERS), help="who takes part")
    parser.add_argument("--hosts", type=int, default=1000, help="tables")
    parser.add_argument("--steps", type=int, default=4680, help="rows for each, 10 s apart")
    parser.add_argument("--seed", type=int, default=1, help="of the rows and the queries")
    parser.add_argument("--queries", default="all", help="names with commas between, all or none")
    parser.add_argument("--prepare", default="4GiB", help="the most memory for the requests")
    parser.add_argument("--tidemill", type=Path, default=TARGET / "release/tidemill", help="the binary")
    parser.add_argument("--peers", type=Path, default=TARGET / "peers", help="where the packages are unpacked")
    parser.add_argument("--svg", type=Path, help="also draw the figures in this file")
    options = parser.parse_args()
    if not options.tidemill.is_file():
        parser.error(f"there is no {options.tidemill}; run `cargo build --release`, or give --tidemill")
    if min(options.hosts, options.steps) < 1:
        parser.error("--hosts and --steps must be at least 1")
    options.tidemill, options.peers = options.tidemill.resolve(), options.peers.resolve()
    return options


def main() -> None:
    options = parse_options()
    table: Table = {}
    answers = {}
    installed = {name: SERVERS[name].install(options.tidemill, options.peers) for name in options.servers}
    for name, (binary, version) in installed.items():
        print(f"== {name} {version}", file=sys.stderr)
        with tempfile.TemporaryDirectory(prefix="compare-") as folder, SERVERS[name](binary, Path(folder)) as server:
            figures, answers[name] = measure(options, server)
        for figure, value in figures.items():
            table.setdefault(figure, {})[name] = value
    versions = {name: version for name, (_, version) in installed.items()}
    print(markdown(table, versions))
    check_answers(answers)
    if options.svg:
        title = f"TSBS cpu-only, {options.hosts:,} hosts, {options.hosts * options.steps:,} rows"
        options.svg.write_text(svg(f"{title}. Shorter is better, except for ingest", table, versions, spell))


if __name__ == "__main__":
    try:
        main()
    except (OSError, subprocess.CalledProcessError) as failure:
        sys.exit(f"compare: {failure}")
