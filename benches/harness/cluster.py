"""Time backfill on one executor and on two, each pinned to a core, against a run on one machine."""

import argparse
import json
import os
import re
import statistics
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from . import archive, equality
from .live.service import Service, started
from .process import (
    CORES,
    Failure,
    clear,
    cpu_seconds,
    ended_cpu_seconds,
    log,
    positive,
    print_table,
    size_of,
    verdict,
)
from .systole import Systole

LEAST_SPEED_UP = 1.6
MOST_CPU = 2.0
COUNTS = ("read", "accepted", "duplicates", "filtered", "dead_letters", "intervals", "reports")


@dataclass(frozen=True)
class Figures:
    seconds: float
    cpu_seconds: float  # of the job, the scheduler and the executors together
    counts: dict[str, int]
    digest: str


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--sessions", type=positive, default=100_000, metavar="N",
                        help="the size of the archive (default: 100000)")


def run(args: argparse.Namespace) -> None:
    if CORES < 2:
        raise Failure("two executors need two cores")
    systole = Systole.from_options(args, sql=True)
    source = archive.prepare(args.work, args.sessions)
    local = backfill(replace(systole, settings=["parallelism=2", *systole.settings]), source, [])
    one, two = (on_cluster(systole, source, executors) for executors in (1, 2))
    for figures in (one, two):
        if (figures.counts, figures.digest) != (local.counts, local.digest):
            raise Failure(f"the cluster's results differ from one machine's: {figures} and {local}")

    print(f"\n{args.sessions:,} sessions, {local.counts['read']:,} heartbeats, {size_of(source) / 1e6:,.0f} MB stored, "
          f"{CORES} cores. Medians of {args.runs}.\nThe CPU time is that of the job, the scheduler and the executors. "
          "All share one disk.\n")
    runs = {"One machine, 2 workers": local, "1 executor": one, "2 executors": two}
    print_table([("Run", "Time", "CPU time"),
                 *((name, f"{it.seconds:.2f} s", f"{it.cpu_seconds:.2f} s") for name, it in runs.items())])
    speed_up, cpu = one.seconds / two.seconds, two.cpu_seconds / local.cpu_seconds
    print(f"\nTwo executors are {speed_up:.2f} times as fast as one "
          f"(at least {LEAST_SPEED_UP}: {verdict(speed_up >= LEAST_SPEED_UP)}),\n"
          f"and take {cpu:.2f} times the CPU time of one machine (at most {MOST_CPU}: {verdict(cpu <= MOST_CPU)}).\n"
          "Counts, documents and reports are equal in all three.")


def on_cluster(systole: Systole, source: Path, executors: int) -> Figures:
    log(f"starting {executors} executors")
    with cluster(systole, executors) as (url, services):
        return backfill(replace(systole, settings=[f"cluster={url}", *systole.settings]), source, services)


def backfill(systole: Systole, source: Path, services: Sequence[Service]) -> Figures:
    seconds, cpu = [], []
    for _ in range(systole.runs):
        before = all_cpu_seconds(services)
        timing = replace(systole, runs=1).backfill(source)
        cpu.append(all_cpu_seconds(services) - before)
        seconds.append(timing.seconds)
    summary = json.loads(systole.summary.read_text())
    return Figures(statistics.median(seconds), statistics.median(cpu), {name: summary[name] for name in COUNTS},
                   equality.digest(timing.output, equality.timeless_lines))


def all_cpu_seconds(services: Sequence[Service]) -> float:
    return ended_cpu_seconds() + sum(cpu_seconds(service.process.pid) for service in services)


@contextmanager
def cluster(systole: Systole, executors: int) -> Iterator[tuple[str, list[Service]]]:
    """Gives the value of `cluster`, and the processes."""
    with ExitStack() as stack:
        def start(name: str, ready: str, *command: str | Path) -> tuple[Service, str]:
            folder = systole.work / "cluster" / name
            clear(folder)
            service = stack.enter_context(started(command, folder))
            service.wait(name, lambda: re.search(ready, service.log.read_text()))
            return service, re.findall(ready, service.log.read_text())[0]

        program: list[str | Path] = [systole.binary, "cluster"]
        scheduler, url = start("scheduler", r"is at (df://\S+)\n", *program, "scheduler", "--bind", "127.0.0.1:0")
        services = [scheduler]
        for core in sorted(os.sched_getaffinity(0))[:executors]:
            name = f"executor-{core}"
            flags = ["--scheduler", url, "--bind", "127.0.0.1:0", "--work-dir", str(systole.work / "cluster" / name)]
            services.append(start(name, "has joined", "taskset", "-c", str(core), *program, "executor", *flags)[0])
        yield url, services
