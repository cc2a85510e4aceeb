"""Show that peak memory, and the time per heartbeat, stay level as the input grows."""

import argparse

from . import archive
from .process import CORES, MIB, positive, print_table, verdict
from .systole import Systole, Timing

MEMORY_MARGIN = 1.25
SLOWDOWN_LIMIT = 1.3


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--sessions", type=positive, nargs="+", default=[10_000, 100_000], metavar="N",
                        help="the sizes to compare, such as 10000 100000 500000 (default: 10000 100000)")
    parser.add_argument("--limit", type=positive, default=256, metavar="MB", help="memory.limit.mb (default: 256)")


def run(args: argparse.Namespace) -> None:
    systole = Systole.from_options(args, f"memory.limit.mb={args.limit}")
    sizes = sorted(set(args.sessions))
    timings: dict[str, list[Timing]] = {"sort": [], "stats": [], "backfill": []}
    for sessions in sizes:
        source = archive.prepare(args.work, sessions)
        sort = systole.sort(source)
        timings["sort"].append(sort)
        timings["stats"].append(systole.stats(sort.output, source))
        timings["backfill"].append(systole.backfill(source))

    allowed = args.limit * MEMORY_MARGIN
    rows = [("Job", "Sessions", "Time", "Per heartbeat", f"Change (at most {SLOWDOWN_LIMIT - 1:+.0%})",
             f"Peak RSS (at most {allowed:.0f} MiB)")]
    for job, series in timings.items():
        for sessions, timing in zip(sizes, series, strict=True):
            slowdown = microseconds_each(timing) / microseconds_each(series[0])
            peak = timing.peak_bytes / MIB
            change = "" if sessions == sizes[0] else f"{slowdown - 1:+.0%} {verdict(slowdown <= SLOWDOWN_LIMIT)}"
            rows.append((job, f"{sessions:,}", f"{timing.seconds:.2f} s", f"{microseconds_each(timing):.2f} µs",
                         change, f"{peak:.0f} MiB {verdict(peak <= allowed)}"))
    print(f"\nmemory.limit.mb={args.limit}, {CORES} cores. The median time and the highest peak of {args.runs}; "
          "stats reads our sorted files.\n")
    print_table(rows)


def microseconds_each(timing: Timing) -> float:
    return timing.seconds / timing.heartbeats * 1e6
