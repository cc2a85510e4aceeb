"""Time a delta load against DuckDB, check that the changes are equal, and see what a month of history costs."""

import argparse
import json
import os
import shutil
import statistics
from dataclasses import dataclass, replace
from datetime import date, timedelta
from pathlib import Path

from .duck import VERSION, DuckDB
from .memory import MEMORY_MARGIN
from .process import (
    CORES,
    MIB,
    Failure,
    Measurement,
    clear,
    log,
    measure,
    positive,
    print_table,
    verdict,
)
from .systole import Systole

SEED = 1
SLOWDOWN_LIMIT = 1.3
CHANGES = ("INSERT_COUNT", "UPDATE_COUNT", "DELETE_COUNT")


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--rows", type=positive, default=5_000_000, metavar="N", help="of each day (default: 5000000)")
    parser.add_argument("--days", type=positive, default=30, metavar="N", help="daily loads, at least 3 (default: 30)")
    parser.add_argument("--limit", type=positive, default=256, metavar="MB",
                        help="memory.limit.mb of the runs that check memory (default: 256)")


@dataclass(frozen=True)
class Snapshot:
    file: Path
    day: date

    @staticmethod
    def make(duckdb: DuckDB, folder: Path, rows: int, number: int) -> "Snapshot":
        """Takes the place of the day before, and is in the page cache afterwards."""
        day = date(2021, 3, 1) + timedelta(number - 1)
        file = folder / f"assets_{day:%Y%m%d}.csv"
        clear(folder)
        duckdb.run("make-load.sql", file=file, rows=rows, day=number, seed=SEED)
        os.sync()
        return Snapshot(file, day)


def run(args: argparse.Namespace) -> None:
    if args.days < 3 or args.rows < 500:
        raise Failure("it takes at least 3 days and 500 rows")
    systole, duckdb = Systole.from_options(args, sql=True), DuckDB.install(args.work)
    limited = replace(systole, settings=[*systole.settings, f"memory.limit.mb={args.limit}"])
    source, table, trial, history = (args.work / "load" / name for name in ("source", "table", "trial", "duckdb"))
    for folder in table, history:
        clear(folder)

    snapshot = Snapshot.make(duckdb, source, args.rows, 1)
    duckdb.run("first-load.sql", file=snapshot.file, date=f"{snapshot.day:%Y%m%d}", out=history / "1.parquet")
    first = load(limited, snapshot, table)

    snapshot = Snapshot.make(duckdb, source, args.rows, 2)
    expected, peer = history.with_name("changes.parquet"), []
    for _ in range(args.runs):
        peer.append(duckdb.run("load.sql", file=snapshot.file, date=f"{snapshot.day:%Y%m%d}", seq=2, table=history,
                               out=expected))
        log(f"duckdb: {peer[-1].seconds:.2f} s, {peer[-1].peak_bytes / MIB:.0f} MiB")
    second: list[Measurement] = []
    small: list[Measurement] = []
    for how, runs in (systole, second), (limited, small):
        runs += trials(how, snapshot, table, trial)
        duckdb.run("equal-load.sql", peer=expected, ours=trial / "year=2021/month=3/day=2/*.parquet")
    counts, size = json.loads(systole.summary.read_text()), snapshot.file.stat().st_size

    for number in range(3, args.days + 1):
        load(systole, snapshot, table)
        snapshot = Snapshot.make(duckdb, source, args.rows, number)
    last = trials(systole, snapshot, table, trial)

    ratio, slowdown, allowed = median(peer) / median(second), median(last) / median(second), args.limit * MEMORY_MARGIN
    print(f"\n{counts['read']:,} rows of 20 columns, {size / 1e6:,.0f} MB of CSV, "
          f"{sum(counts[name] for name in CHANGES):,} changes, {CORES} cores.\nMedians of {args.runs}, for Systole's "
          "whole process and for DuckDB's SQL alone. Both append the same rows.\n")
    print_table([
        ("", "Time", "Peak RSS", "Target"),
        row(f"DuckDB {VERSION}: load 2", peer, ""),
        row("Systole: load 2", second, f"{ratio:.1f}x faster, of 1x: {verdict(ratio >= 1)}"),
        row(f"Systole: load {args.days}", last,
            f"{slowdown:.2f}x as long, of {SLOWDOWN_LIMIT}x: {verdict(slowdown <= SLOWDOWN_LIMIT)}"),
        *(row(f"Systole: {name}, in {args.limit} MB", runs, f"{allowed:.0f} MiB: {verdict(peak(runs) <= allowed)}")
          for name, runs in (("load 1 (one run)", [first]), ("load 2", small))),
    ])


def load(systole: Systole, snapshot: Snapshot, table: Path) -> Measurement:
    scratch = systole.summary.parent
    settings = [f"sourceEndpoint={snapshot.file}", f"targetEndpoint={table}", "mode=delta", "keys=asset",
                f"spill.dir={scratch}", *systole.settings]
    clear(scratch)
    measured = measure([systole.binary, "load", "--summary", systole.summary, *(f"-D{it}" for it in settings)])
    log(f"systole load, {snapshot.day}: {measured.seconds:.2f} s, {measured.peak_bytes / MIB:.0f} MiB")
    return measured


def trials(systole: Systole, snapshot: Snapshot, table: Path, copy: Path) -> list[Measurement]:
    """Loads into copies of the table, since a repeated load would do nothing. The last copy stays."""
    runs = []
    for _ in range(systole.runs):
        clear(copy)
        shutil.copytree(table, copy, copy_function=os.link, dirs_exist_ok=True)
        runs.append(load(systole, snapshot, copy))
    return runs


def median(runs: list[Measurement]) -> float:
    return statistics.median(it.seconds for it in runs)


def peak(runs: list[Measurement]) -> float:
    return max(it.peak_bytes for it in runs) / MIB


def row(name: str, runs: list[Measurement], target: str) -> tuple[str, ...]:
    return name, f"{median(runs):.2f} s", f"{peak(runs):.0f} MiB", target
