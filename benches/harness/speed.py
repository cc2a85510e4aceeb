"""Time sort, stats and backfill against Flink, and check that the results are equal."""

import argparse
import statistics
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

from . import archive, equality, flink
from .process import CORES, MIB, measure, positive, print_table, size_of, verdict
from .systole import Systole, Timing, build

# How many times faster than Flink each command must be, and is meant to become.
TARGETS = {"sort": (4, 6), "stats": (5, 10), "backfill": (10, 20)}
SIZE_LIMIT = 1.1


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--sessions", type=positive, default=100_000, metavar="N",
                        help="the size of the archive (default: 100000)")
    parser.add_argument("--reuse-flink", action="store_true",
                        help="take Flink's times and output from the last run in this work folder, if there was one")
    parser.add_argument("--floor", type=Path, metavar="FILE",
                        help="a built benches/floor.rs; --binary without this leaves the floor out")


def run(args: argparse.Namespace) -> None:
    systole = Systole.from_options(args)
    floor_program = args.floor or (None if args.binary else build("bench", "floor"))
    source = archive.prepare(args.work, args.sessions)
    peer = flink.run(source, args.work / f"flink-{args.sessions}", args.runs, args.reuse_flink)

    sort = systole.sort(source)
    equality.check_sorted(peer, sort.output)
    equality.check_results(peer, replace(systole, runs=1).stats(sort.output, source).output)
    stats = systole.stats(peer.sorted, source)
    equality.check_results(peer, stats.output)
    backfill = systole.backfill(source)
    equality.check_results(peer, backfill.output)
    floor = describe_floor(floor_program.resolve(), source, args.runs, backfill) if floor_program else "not measured"

    print(f"\n{args.sessions:,} sessions, {backfill.heartbeats:,} heartbeats, {size_of(source) / 1e6:,.0f} MB stored, "
          f"{CORES} cores.\nMedians of {args.runs} for Systole's whole process, and of {peer.runs} for Flink's "
          "job_seconds.\n")
    print_table([
        ("Job", "Flink", "Systole", "Faster", "Target", "Goal", "Peak RSS"),
        row("sort", peer.sort_seconds, sort),
        row("stats", peer.stats_seconds, stats),
        row("backfill", peer.sort_seconds + peer.stats_seconds, backfill),
    ])
    size = size_of(sort.output) / size_of(peer.sorted)
    print(f"\nSorted files: {size:.2f} times the size of Flink's (at most {SIZE_LIMIT}: {verdict(size <= SIZE_LIMIT)}).")
    print(f"Floor: {floor}.")
    print("Equal to Flink's: the sorted records, each file in order; the results of stats on Flink's sorted files\n"
          "(the one timed), of stats on ours, and of backfill.")


def row(job: str, flink_seconds: float, ours: Timing) -> tuple[str, ...]:
    ratio = flink_seconds / ours.seconds
    target, goal = (f"{wanted}x {verdict(ratio >= wanted)}" for wanted in TARGETS[job])
    return (job, f"{flink_seconds:.2f} s", f"{ours.seconds:.2f} s", f"{ratio:.1f}x", target, goal,
            f"{ours.peak_bytes / MIB:.0f} MiB")


def describe_floor(program: Path, source: Path, runs: int, backfill: Timing) -> str:
    times = defaultdict(list)
    plain_bytes = 0
    for _ in range(runs):
        for library, seconds, plain in map(str.split, measure([program, source]).stdout.splitlines()):
            times[library].append(float(seconds))
            plain_bytes = int(plain)
    medians = {library: statistics.median(seconds) for library, seconds in times.items()}
    best, each = min(medians.values()), ", ".join(f"{library} {seconds:.2f} s" for library, seconds in medians.items())
    return (f"{best:.2f} s merely to inflate the {plain_bytes / 1e6:,.0f} MB on all cores ({each}); "
            f"backfill takes {backfill.seconds / best:.1f} times that")
