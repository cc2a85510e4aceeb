"""The CMCD collector under wrk, against a handler that only answers 204; backfill of reports against heartbeats."""

import argparse
import json
import shutil
import statistics
from dataclasses import replace
from pathlib import Path

from . import archive
from .live.service import READ, started, stats
from .ngsi import CONNECTIONS, Load, bare, median, wrk
from .process import (
    CORES,
    Failure,
    clear,
    ended_cpu_seconds,
    files_under,
    log,
    positive,
    print_table,
    size_of,
    verdict,
)
from .systole import Systole, build

LEAST_SHARE = 0.6  # of the bare handler's rate
SCRIPT = "reports.lua"
SOURCE = "sourceEndpoint=cmcd://127.0.0.1:0"


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--only", choices=("collector", "backfill"), help="run one half")
    parser.add_argument("--seconds", type=positive, default=10, metavar="N", help="length of a load (default: 10)")
    parser.add_argument("--bare", type=Path, metavar="FILE", help="a build of benches/bare.rs, instead of making one")
    parser.add_argument("--sessions", type=positive, default=100_000, metavar="N",
                        help="the size of each archive (default: 100000)")


def expect_stored(load: Load, stored: int) -> None:
    """Each connection may have had one more request on its way when wrk ended."""
    if not load.requests <= stored <= load.requests + CONNECTIONS:
        raise Failure(f"{load.requests:,} reports were acknowledged, but {stored:,} are there after kill -9")


def collect_to_folder(systole: Systole, folder: Path, seconds: int) -> Load:
    clear(folder)
    settings = [SOURCE, f"targetEndpoint={folder / 'archive'}", "http.address=127.0.0.1:0", *systole.settings]
    with started([systole.binary, "collect", *(f"-D{setting}" for setting in settings)], folder) as service:
        load = wrk(service, seconds, SCRIPT)
    expect_stored(load, sum(file.read_bytes().count(b"\n") for file in files_under(folder / "archive")))
    return load


def stats_with_journal(systole: Systole, folder: Path, seconds: int) -> Load:
    """The job computes on the same cores meanwhile. With no checkpoint, its next start reads the whole journal."""
    clear(folder)
    settings = [SOURCE, f"intervalStatsEndpoint={folder / 'intervals'}", "checkpointInterval=86400000"]
    with stats(systole, folder, settings) as service:
        service.reach("ready", 1)
        load = wrk(service, seconds, SCRIPT)
        log(f"stats had read {min(1.0, service.metrics()[READ] / load.requests):.0%} when the load ended")
    with stats(systole, folder, settings, "--drain", "--summary", folder / "summary.json") as service:
        service.finish()
    summary = json.loads((folder / "summary.json").read_text())
    if summary["dead_letters"]:
        raise Failure(f"stats has not taken the reports: {summary['dead_letters_by_reason']}")
    expect_stored(load, summary["read"])
    return load


def compare_collectors(systole: Systole, args: argparse.Namespace) -> None:
    if not shutil.which("wrk"):
        raise Failure("wrk is not installed")
    yardstick = args.bare.resolve(strict=True) if args.bare else build("bench", "bare")
    folder = systole.work / "players"
    servers = {
        "Bare axum": lambda: bare(yardstick, folder, args.seconds, SCRIPT),
        "systole collect, into a folder": lambda: collect_to_folder(systole, folder, args.seconds),
        "systole stats, with its journal": lambda: stats_with_journal(systole, folder, args.seconds),
    }
    loads: dict[str, list[Load]] = {name: [] for name in servers}
    for _ in range(args.runs):
        for name, load_server in servers.items():
            loads[name].append(load_server())
            log(f"{name}: {loads[name][-1].rate:,.0f} a second")
    shutil.rmtree(folder)

    bare_rate = median(loads["Bare axum"]).rate
    rows = [["Server", "Requests a second", "p50", "p99", f"Of the bare rate; at least {LEAST_SHARE:.0%}"]]
    for name, runs in loads.items():
        load = median(runs)
        share = "" if name == "Bare axum" else f"{load.rate / bare_rate:.0%} {verdict(load.rate >= LEAST_SHARE * bare_rate)}"
        rows.append([name, f"{load.rate:,.0f}", f"{load.p50:.1f} ms", f"{load.p99:.1f} ms", share])
    print(f"wrk on {CONNECTIONS} connections for {args.seconds} s, sharing {CORES} cores with the server; "
          f"medians of {args.runs} runs.\n")
    print_table(rows)
    print("\nBoth sync before they answer. After kill -9, every acknowledged report was there.\n")


def timed_backfill(systole: Systole, source: Path) -> tuple[int, float]:
    """The records read, and the CPU seconds of the whole process."""
    before = ended_cpu_seconds()
    replace(systole, runs=1).backfill(source)
    seconds = ended_cpu_seconds() - before
    summary = json.loads(systole.summary.read_text())
    if summary["accepted"] < 0.95 * summary["read"] or not summary["reports"]:
        raise Failure(f"backfill has not used the records of {source}: {summary}")
    return summary["read"], seconds


def compare_backfills(systole: Systole, args: argparse.Namespace) -> None:
    sources = {"Heartbeats": archive.prepare(args.work, args.sessions),
               "Stored reports": archive.prepare_reports(args.work, args.sessions)}
    records: dict[str, int] = {}
    seconds: dict[str, list[float]] = {name: [] for name in sources}
    for _ in range(args.runs):
        for name, source in sources.items():
            records[name], spent = timed_backfill(systole, source)
            seconds[name].append(spent)

    rates = {name: records[name] / statistics.median(seconds[name]) for name in sources}
    print(f"backfill of {args.sessions:,} sessions of each kind; medians of {args.runs} runs.\n")
    print_table([["Input", "Records", "Stored", "CPU time", "Records a CPU-second"],
                 *([name, f"{records[name]:,}", f"{size_of(source) / 1e6:,.0f} MB",
                    f"{statistics.median(seconds[name]):.2f} s", f"{rates[name]:,.0f}"]
                   for name, source in sources.items())])
    ratio = rates["Stored reports"] / rates["Heartbeats"]
    print(f"\nStored reports go {ratio:.2f} times as fast as heartbeats; at least 1: {verdict(ratio >= 1)}.")


def run(args: argparse.Namespace) -> None:
    systole = Systole.from_options(args)
    if args.only != "backfill":
        compare_collectors(systole, args)
    if args.only != "collector":
        compare_backfills(systole, args)
