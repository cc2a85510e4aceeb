"""Measure `systole serve`: time to ready, memory and CPU when idle, and what an open dashboard costs a stream."""

import argparse
import http.client
import json
import math
import os
import shutil
import statistics
import subprocess
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any
from urllib.parse import quote

from . import archive
from .live.cpu import results
from .live.service import ACCEPTED, DUPLICATES, NO_AWS, READ, TIMEOUT, Service
from .process import (
    CORES,
    ROOT,
    Failure,
    clear,
    files_under,
    log,
    positive,
    print_table,
    verdict,
)
from .systole import Systole

READY_SECONDS, IDLE_BYTES, IDLE_SHARE, COST = 1, 50_000_000, 0.01, 0.03

# The page asks again this many seconds after each answer.
PAUSE = 2
# Asking this many times as often lifts the cost of a page far above the noise.
CROWD = 40

# How the stream is run: the command, and the pages that are open.
ALONE, HOSTED, WATCHED, CROWDED = ("stats", 0), ("serve", 0), ("serve", 1), ("serve", CROWD)
WAYS = (ALONE, HOSTED, WATCHED, CROWDED)


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--sessions", type=positive, default=10_000, metavar="N",
                        help="the size of the archive that the stream reads (default: 10000)")
    parser.add_argument("--idle", type=positive, default=20, metavar="SECONDS",
                        help="how long the idle service is watched (default: 20)")
    parser.add_argument("--seconds", type=positive, default=150, metavar="N",
                        help="how long to go on with rounds of the stream; more narrows the ranges (default: 150)")


def run(args: argparse.Namespace) -> None:
    systole = Systole.from_options(args)
    folder = systole.work / "serve"
    source = stamped(archive.prepare(args.work, args.sessions), systole.work / "stamped")
    idle(systole, folder, args.idle)
    cost(systole, folder, source, args.seconds)
    shutil.rmtree(folder)
    shutil.rmtree(source)


def stamped(whole: Path, copy: Path) -> Path:
    """A copy whose files are dated by their names, so that sessions open and close as on a stream."""
    clear(copy)
    shutil.copy(archive.cdn_map(whole), copy)
    for path in files_under(whole):
        name = path.name.removeprefix("heartbeats-1-")[:19]
        arrival = datetime.strptime(name, "%Y-%m-%d-%H-%M-%S").replace(tzinfo=UTC).timestamp()
        os.utime(shutil.copy(path, copy), (arrival, arrival))
    return copy


@contextmanager
def hosting(systole: Systole, folder: Path, command: str, groups: dict[str, dict[str, object]]) -> Iterator[Service]:
    """Runs in `folder`. Leaving the block is a `kill -9`."""
    file, output = folder / "app.json", folder / "systole.log"
    file.write_text(json.dumps([{"PropertyGroupId": name, "PropertyMap": group} for name, group in groups.items()]))
    words = [f"-D{setting}" for setting in ("http.address=127.0.0.1:0", *systole.settings)]
    with output.open("wb") as sink, subprocess.Popen([systole.binary, command, "-f", file, *words], cwd=folder,
                                                     stdout=sink, stderr=sink, env={**os.environ, **NO_AWS}) as process:
        try:
            service = Service(process, output)
            service.wait("the address", lambda: service.metrics() or service.port, every=0.002)
            yield service
        finally:
            process.kill()


def connect(service: Service) -> closing[http.client.HTTPConnection]:
    return closing(http.client.HTTPConnection("127.0.0.1", service.port, timeout=TIMEOUT))


def get(connection: http.client.HTTPConnection, path: str) -> tuple[int, bytes]:
    connection.request("GET", path)
    answer = connection.getresponse()
    return answer.status, answer.read()


def await_ready(service: Service) -> None:
    with connect(service) as connection:
        service.wait("/readyz", lambda: get(connection, "/readyz")[0] == 200, every=0.002)


def cpu_seconds(service: Service) -> float:
    """Of the whole process, threads that have ended included, to the nanosecond."""
    return time.clock_gettime((~service.process.pid << 3) | 2)  # what clock_getcpuclockid(3) gives on Linux


def idle(systole: Systole, folder: Path, seconds: int) -> None:
    clear(folder)
    (folder / "in").mkdir()
    case = ROOT / "tests/cases"
    outputs = {"intervalLength": 1, "intervalStatsEndpoint": "intervals", "sessionStatsEndpoint": "reports"}
    groups: dict[str, dict[str, object]] = {
        "Live": {"job": "stats", "sourceEndpoint": "in", "source.watch": True, **outputs},
        "Backfill": {"job": "backfill", "sourceEndpoint": str(case / "heartbeats/input"), "schedule": "@yearly",
                     "startDate": "${yesterday}", **outputs},
        "Taxi": {"job": "taxi", "dimEndpoint": str(case / "taxi/dim"), "sourceEndpoint": str(case / "taxi/input"),
                 "targetEndpoint": "taxi"},
    }
    starts = []
    for _ in range(systole.runs):
        began = time.perf_counter()
        with hosting(systole, folder, "serve", groups) as service:
            await_ready(service)
            starts.append(time.perf_counter() - began)
    with hosting(systole, folder, "serve", groups) as service:
        await_ready(service)
        began, before = time.perf_counter(), cpu_seconds(service)
        time.sleep(seconds)
        share, (_, peak) = (cpu_seconds(service) - before) / (time.perf_counter() - began), service.memory()
        service.stop()
    print(f"\nidle, {CORES} cores: a stream on an empty folder and two replay jobs, for {seconds} s\n")
    print_table([("Figure", "Measured", "Aim"),
                 (f"From start to ready, the slowest of {len(starts)}", f"{max(starts) * 1000:.0f} ms",
                  f"{READY_SECONDS} s {verdict(max(starts) < READY_SECONDS)}"),
                 ("Peak resident memory", f"{peak / 1e6:.1f} MB",
                  f"{IDLE_BYTES / 1e6:.0f} MB {verdict(peak < IDLE_BYTES)}"),
                 ("Share of a core", f"{share:.2%}", f"{IDLE_SHARE:.0%} {verdict(share < IDLE_SHARE)}")])


def watch(service: Service, pages: int, done: threading.Event) -> int:
    """Asks what this many pages would, each with a session open, and gives how often it did."""
    def ask(route: str) -> Any:
        status, body = get(connection, f"/api/v1/{route}")
        if status != 200:
            raise Failure(f"/api/v1/{route} gave {status}: {body.decode()}")
        return json.loads(body)

    rounds, session, began = 0, None, time.perf_counter()
    with connect(service) as connection:
        # A lone page asks halfway between its pauses, so that a short run has its fair share of requests.
        while pages and not done.wait(began + (rounds + 0.5) * PAUSE / pages - time.perf_counter()):
            ask("jobs")
            listed = ask("jobs/Live/quality")["sessions"]
            session = session or (listed[0]["key"] if listed else None)
            if session:
                ask(f"jobs/Live/sessions?id={quote(session)}")
            rounds += 1
    return rounds


def await_count(service: Service, records: int) -> None:
    """Asks seldom until the end is near, since asking is what is being measured."""
    began = time.perf_counter()

    def reached() -> bool:
        read, elapsed = service.metrics()[READ], time.perf_counter() - began
        if read < records:
            time.sleep(min(0.5, elapsed * (records - read) / read / 2) if read else 0.1)
        return read >= records

    service.wait(f"{records:,} records", reached, every=0.002)


def drain(systole: Systole, folder: Path, group: dict[str, object], way: tuple[str, int],
          expected: dict[str, int]) -> tuple[float, int]:
    """The seconds from ready until the backlog is read, and the rounds of requests in that time."""
    (command, pages), done = way, threading.Event()
    clear(folder)
    with hosting(systole, folder, command, {"Live": group}) as service, ThreadPoolExecutor() as threads:
        await_ready(service)
        began, rounds = time.perf_counter(), threads.submit(watch, service, pages, done)
        try:
            await_count(service, expected[READ])
            seconds = time.perf_counter() - began
        finally:
            done.set()
        asked = rounds.result()
        service.expect(expected)
        service.reach("session_reports_total", expected["session_reports_total"])
        if command == "serve":
            with connect(service) as connection:
                if not any(json.loads(get(connection, "/api/v1/jobs/Live/quality")[1])["total"]["viewers"]):
                    raise Failure("the dashboard has no figures, so their cost has not been measured")
        service.stop()
    return seconds, asked


def loss(slower: list[float], base: list[float], scale: float = 1) -> tuple[str, str, str]:
    """The share of the rate that is lost, from paired times; its 95% range; and what that says of the aim."""
    ratios = [math.log(one / other) for one, other in zip(slower, base, strict=True)]
    # The first terms of Student's quantile as a series in the degrees of freedom.
    freedom = len(ratios) - 1
    quantile = 1.96 + 2.37 / freedom + 2.82 / freedom**2 + 2.56 / freedom**3
    margin = quantile * statistics.stdev(ratios) / len(ratios)**0.5
    low, mean, high = (1 - math.exp(-(statistics.fmean(ratios) + side * margin) / scale) for side in (-1, 0, 1))
    return f"{mean:.2%}", f"{low:.2%} to {high:.2%}", "met" if high < COST else "MISSED" if low > COST else "undecided"


def cost(systole: Systole, folder: Path, source: Path, seconds: int) -> None:
    group: dict[str, object] = {
        "job": "stats", "sourceEndpoint": str(source), "intervalLength": 1, "intervalStatsEndpoint": "intervals",
        "sessionStatsEndpoint": "reports", "cdn.map.location": str(archive.cdn_map(source)),
    }
    clear(folder)
    counts = replay(systole, folder, group)
    expected = {READ: counts["read"], ACCEPTED: counts["accepted"], DUPLICATES: counts["duplicates"],
                "session_reports_total": counts["reports"]}
    on_files, group = results(folder), {**group, "source.watch": True}
    drain(systole, folder, group, CROWDED, expected)
    if not all(on_files) or results(folder) != on_files:
        raise Failure(f"the results of the watched stream, in {folder}, differ from those of stats on {source}")

    # With no disk to wait for, the stream is at its fastest, and its times at their steadiest.
    group |= {"intervalStatsEndpoint": "dummy://", "sessionStatsEndpoint": "dummy://"}
    times: dict[tuple[str, int], list[float]] = {way: [] for way in WAYS}
    asked, rounds, end = 0, 0, time.monotonic() + seconds
    while rounds < len(WAYS) or time.monotonic() < end:
        # Each way takes each place in turn, so a machine that drifts favours none.
        for way in WAYS[rounds % len(WAYS):] + WAYS[:rounds % len(WAYS)]:
            took, requests = drain(systole, folder, group, way, expected)
            times[way].append(took)
            asked += requests if way == CROWDED else 0
        rounds += 1
        log(f"round {rounds}: " + ", ".join(f"{times[way][-1]:.3f} s" for way in WAYS))
    crowd = asked * PAUSE / sum(times[CROWDED])

    def row(title: str, way: tuple[str, int], base: tuple[str, int], scale: float = 1) -> tuple[str, ...]:
        return title, f"{counts['read'] / statistics.median(times[way]):,.0f}", *loss(times[way], times[base], scale)

    print(f"\ncost, {CORES} cores: a backlog of {counts['read']:,} heartbeats in a watched folder, read in {rounds} "
          f"rounds of four runs, which are compared within each round.\nA page is its requests, made from this "
          f"machine. The {len(on_files[0]):,} documents and {len(on_files[1]):,} reports of a watched stream equal "
          "those from files.\n")
    print_table([("Stream", "Records a second", "Rate lost", "95% range", f"Under {COST:.0%}"),
                 row("`stats` alone", ALONE, ALONE)[:2] + ("", "", ""),
                 row("Hosted, with no page, against `stats`", HOSTED, ALONE),
                 row("One page, against `stats`", WATCHED, ALONE),
                 row("One page, against none", WATCHED, HOSTED),
                 row(f"Each of {crowd:.0f} pages, against none", CROWDED, HOSTED, crowd)])


def replay(systole: Systole, folder: Path, group: dict[str, object]) -> dict[str, int]:
    """The summary of the same job over files."""
    words = [f"-D{setting}" for setting in (*(f"{key}={value}" for key, value in group.items()), *systole.settings)]
    outcome = subprocess.run([systole.binary, "stats", "--summary", "summary.json", *words], cwd=folder,
                             env={**os.environ, **NO_AWS}, capture_output=True, text=True, check=False)
    if outcome.returncode:
        raise Failure(f"stats on files ended with status {outcome.returncode}:\n{outcome.stderr}")
    return json.loads((folder / "summary.json").read_text())
