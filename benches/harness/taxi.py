"""Time the taxi aggregate against DuckDB, check that the files are equal, and see how it scales."""

import argparse
import filecmp
import json
import statistics
from dataclasses import replace
from pathlib import Path

from .duck import VERSION, DuckDB
from .memory import MEMORY_MARGIN, SLOWDOWN_LIMIT
from .process import (
    CORES,
    MIB,
    Failure,
    clear,
    log,
    positive,
    print_table,
    size_of,
    verdict,
)
from .systole import Systole, Timing

TARGET = 1.5
SEED = 1
OUTPUTS = ("stg1.csv", "stg2.csv", "final.csv", "counts.tsv")


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--records", type=positive, default=20_000_000, metavar="N",
                        help="the size of the input (default: 20000000)")
    parser.add_argument("--limit", type=positive, default=64, metavar="MB",
                        help="memory.limit.mb of the runs that check scaling (default: 64)")


def run(args: argparse.Namespace) -> None:
    systole, duckdb = Systole.from_options(args), DuckDB.install(args.work)
    small, large = (prepare(duckdb, args.work, records) for records in (max(args.records // 10, 1), args.records))

    expected = args.work / "taxi-duckdb"
    peer = []
    for _ in range(args.runs):
        warm(large)
        clear(expected)
        peer.append(duckdb.run("taxi.sql", folder=large, out=expected))
        log(f"duckdb: {peer[-1].seconds:.2f} s, {peer[-1].peak_bytes / MIB:.0f} MiB")
    ours, counts = aggregate(systole, large)
    check_equal(expected, ours.output)

    limited = replace(systole, settings=[*systole.settings, f"memory.limit.mb={args.limit}"])
    scaling = [aggregate(limited, small), aggregate(limited, large)]
    check_equal(expected, scaling[-1][0].output)

    peer_seconds = statistics.median(it.seconds for it in peer)
    ratio = peer_seconds / ours.seconds
    print(f"\n{counts['read']:,} records, {counts['accepted']:,} accepted, {size_of(large) / 1e6:,.0f} MB, "
          f"{CORES} cores.\nMedians of {args.runs}, for Systole's whole process and for DuckDB's SQL alone. "
          "All four files are equal, byte for byte.\n")
    print_table([
        ("", "Time", "Peak RSS", "Faster", "Target"),
        (f"DuckDB {VERSION}", f"{peer_seconds:.2f} s", f"{max(it.peak_bytes for it in peer) / MIB:.0f} MiB", "", ""),
        ("Systole", f"{ours.seconds:.2f} s", f"{ours.peak_bytes / MIB:.0f} MiB", f"{ratio:.1f}x",
         f"{TARGET}x {verdict(ratio >= TARGET)}"),
    ])
    print(f"\nWith memory.limit.mb={args.limit}:\n")
    print_scaling(scaling, args.limit * MEMORY_MARGIN)


def prepare(duckdb: DuckDB, work: Path, records: int) -> Path:
    """The generated dictionaries and logs, which are made once for each size."""
    folder = work / f"taxi-{records}"
    if not folder.exists():
        log(f"making {folder}")
        unfinished = work / f"_{folder.name}"
        clear(unfinished / "dim")
        clear(unfinished / "input")
        duckdb.run("make-taxi.sql", folder=unfinished, records=records, seed=SEED)
        unfinished.rename(folder)
    return folder


def warm(folder: Path) -> None:
    """Reads the logs, so that whoever comes first does not pay for the disk."""
    for path in (folder / "input").iterdir():
        with path.open("rb", buffering=0) as file:
            while file.read(MIB):
                pass


def aggregate(systole: Systole, folder: Path) -> tuple[Timing, dict[str, int]]:
    """Gives the last run's summary too."""
    warm(folder)
    output = systole.work / "taxi"
    timing = systole.time("taxi", folder / "input", output,
                          [f"dimEndpoint={folder / 'dim'}", f"targetEndpoint={output}", "date=20210310"])
    return timing, json.loads(systole.summary.read_text())


def check_equal(expected: Path, ours: Path) -> None:
    filecmp.clear_cache()
    for name in OUTPUTS:
        if not (expected / name).stat().st_size or not filecmp.cmp(expected / name, ours / name, shallow=False):
            raise Failure(f"{ours / name} is empty, or differs from {expected / name}")


def print_scaling(runs: list[tuple[Timing, dict[str, int]]], allowed: float) -> None:
    rows = [("Records", "Time", "Per record", f"Change (at most {SLOWDOWN_LIMIT - 1:+.0%})", "Spilled",
             f"Peak RSS (at most {allowed:.0f} MiB)")]
    each = [timing.seconds / counts["read"] for timing, counts in runs]
    for index, (timing, counts) in enumerate(runs):
        slowdown, peak = each[index] / each[0], timing.peak_bytes / MIB
        rows.append((f"{counts['read']:,}", f"{timing.seconds:.2f} s", f"{each[index] * 1e9:.0f} ns",
                     f"{slowdown - 1:+.0%} {verdict(slowdown <= SLOWDOWN_LIMIT)}" if index else "",
                     f"{counts['spilled_bytes'] / 1e6:.0f} MB", f"{peak:.0f} MiB {verdict(peak <= allowed)}"))
    print_table(rows)
