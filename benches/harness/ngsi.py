"""The NGSI receiver under wrk, against an axum handler that only answers 204, and with its sink down."""

import argparse
import json
import re
import shutil
import socket
import statistics
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from .live.service import READ, Service, started
from .process import (
    CORES,
    MIB,
    ROOT,
    Failure,
    clear,
    files_under,
    log,
    measure,
    positive,
    print_table,
    verdict,
)
from .systole import Systole, build

SCRIPTS = ROOT / "benches/wrk"
CONNECTIONS = 64
LEAST_SHARE, MOST_P99 = 0.5, 50.0  # of the bare handler's rate; ms
MOST_GROWTH = 8 * MIB
ACCEPTED = "ngsi_requests_total/accepted"
LOWEST = "SELECT entity_id, min(value_number) AS low, count(*) AS n FROM events WHERE attr = 'temperature' GROUP BY 1"


@dataclass(frozen=True)
class Load:
    requests: int
    rate: float
    p50: float  # ms
    p99: float


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seconds", type=positive, default=15, metavar="N", help="length of a run (default: 15)")
    parser.add_argument("--bare", type=Path, metavar="FILE", help="a build of benches/bare.rs, instead of making one")


def wrk(service: Service, seconds: int, script: str = "notify.lua") -> Load:
    def address() -> list[str]:
        return re.findall(r"(?:receiving notifications|collecting reports) at (http://[\d.:]+)/", service.log.read_text())

    service.wait("the server to listen", address)
    report = measure(["wrk", f"-t{max(1, CORES // 2)}", f"-c{CONNECTIONS}", f"-d{seconds}s", "--timeout", "5s",
                      "-s", SCRIPTS / script, f"{address()[0]}/notify"], {"LUA_PATH": f"{SCRIPTS}/?.lua;;"}).stdout
    figures = json.loads(report.splitlines()[-1])
    if figures["errors"] or not figures["requests"]:
        raise Failure(f"not every request was acknowledged:\n{report}{service.log.read_text()[-4000:]}")
    return Load(figures["requests"], figures["requests"] / figures["micros"] * 1e6,
                figures["p50"] / 1e3, figures["p99"] / 1e3)


@contextmanager
def sql(systole: Systole, settings: Sequence[str], *flags: str) -> Iterator[Service]:
    folder = systole.work / "ngsi"
    settings = ["sourceEndpoint=ngsi://127.0.0.1:0", "http.address=127.0.0.1:0",
                f"checkpointEndpoint={folder / 'checkpoints'}", f"deadLetterEndpoint={folder / 'dead-letters'}",
                *settings, *systole.settings]
    with started([systole.binary, "sql", *flags, *(f"-D{setting}" for setting in settings)], folder) as service:
        yield service


def bare(binary: Path, folder: Path, seconds: int, script: str = "notify.lua") -> Load:
    clear(folder)
    with started([binary, "127.0.0.1:0"], folder) as service:
        return wrk(service, seconds, script)


def durable(systole: Systole, seconds: int) -> tuple[Load, float]:
    """Also gives the share that the job had read when the load ended. It is then killed, and must lose nothing."""
    out = systole.work / "ngsi/out"
    clear(out.parent)
    settings = ["window=tumbling:10s", f"query={LOWEST}", f"targetEndpoint={out}"]
    with sql(systole, settings) as service:
        service.reach("ready", 1)
        load = wrk(service, seconds)
        metrics = service.metrics()
    with sql(systole, settings, "--drain") as service:
        service.finish()
    counted = sum(json.loads(line)["n"] for file in files_under(out) for line in file.read_text().splitlines())
    if not load.requests <= counted <= load.requests + CONNECTIONS:
        raise Failure(f"{load.requests:,} notifications were acknowledged, but the results count {counted:,}")
    return load, min(1.0, metrics[READ] / metrics[ACCEPTED])


def sink_down(systole: Systole, seconds: int) -> None:
    clear(systole.work / "ngsi")
    rows = [["Sink down for", "Requests a second", "p99", "Journal", "Resident memory"]]
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        target = f"targetEndpoint=http://127.0.0.1:{closed.getsockname()[1]}/v2/entities/{{entity_id}}/attrs"
        with sql(systole, ["window=tumbling:1s", f"query={LOWEST}", target]) as service:
            service.reach("ready", 1)
            start, memory = time.monotonic(), []
            for _ in range(4):
                load, metrics = wrk(service, max(1, seconds // 2)), service.metrics()
                memory.append(service.memory()[0])
                rows.append([f"{time.monotonic() - start:.0f} s", f"{load.rate:,.0f}", f"{load.p99:.1f} ms",
                             f"{metrics['journal_size_bytes'] / MIB:,.0f} MiB", f"{memory[-1] / MIB:.0f} MiB"])
            if not metrics["sink_down/results"]:
                raise Failure("the job has not found its sink down")
    print_table(rows)
    print(f"\nMemory grows by less than {MOST_GROWTH // MIB} MiB after the first row: "
          f"{verdict(max(memory) - memory[0] < MOST_GROWTH)}")


def median(loads: Sequence[Load]) -> Load:
    return Load(0, *(statistics.median(getattr(load, name) for load in loads) for name in ("rate", "p50", "p99")))


def run(args: argparse.Namespace) -> None:
    if not shutil.which("wrk"):
        raise Failure("wrk is not installed")
    systole = Systole.from_options(args, sql=True)
    yardstick = args.bare.resolve(strict=True) if args.bare else build("bench", "bare", sql=True)
    bares, loads, shares = [], [], []
    for _ in range(args.runs):
        bares.append(bare(yardstick, systole.work / "ngsi", args.seconds))
        load, share = durable(systole, args.seconds)
        loads.append(load)
        shares.append(share)
        log(f"bare: {bares[-1].rate:,.0f} a second; systole: {load.rate:,.0f}, p99 {load.p99:.1f} ms, {share:.0%} read")
    theirs, ours = median(bares), median(loads)
    print(f"wrk on {CONNECTIONS} connections for {args.seconds} s, sharing {CORES} cores with the server; "
          f"medians of {args.runs} runs.\n")
    print_table([["Server", "Requests a second", "p50", "p99"],
                 *([name, f"{load.rate:,.0f}", f"{load.p50:.1f} ms", f"{load.p99:.1f} ms"]
                   for name, load in (("Bare axum", theirs), ("systole sql", ours)))])
    print(f"\n{ours.rate / theirs.rate:.0%} of the bare rate; at least {LEAST_SHARE:.0%}: "
          f"{verdict(ours.rate >= LEAST_SHARE * theirs.rate)}. "
          f"p99 under {MOST_P99:.0f} ms: {verdict(ours.p99 < MOST_P99)}.")
    print(f"The query had read {statistics.median(shares):.0%} when the load ended. "
          "After kill -9, every acknowledged notification was in the results.\n")
    sink_down(systole, args.seconds)
    shutil.rmtree(systole.work / "ngsi")
