"""Measure the live service, with checkpoints on: against Flink, and its CPU time, latency, memory and restarts."""

import argparse
import time

from ..process import CORES, Failure, log, positive, print_table
from ..systole import Systole
from . import bounded, cpu, increments, latency, sessions, state, threads, versus

PARTS = {"heap": versus.heap, "rocksdb": versus.rocksdb, "cpu": cpu.run, "age": sessions.age,
         "shuffled": sessions.shuffled, "moving": sessions.moving, "memory": state.memory, "large": bounded.large,
         "labels": bounded.labels, "largest": bounded.largest, "increments": increments.run, "threads": threads.run,
         "latency": latency.run, "checkpoint": state.checkpoint}

NUMBERS = [
    ("--archive-sessions", 30_000, "the archive for heap, cpu and threads"),
    ("--heap-rate", 40_000, "the heartbeats that heap sends each second"),
    ("--wide-sessions", 210_000, "the open sessions of rocksdb"),
    ("--wide-memory", 32, "the MB that both sides are allowed in rocksdb"),
    ("--wide-rate", 20_000, "the heartbeats that rocksdb sends each second"),
    ("--age-sessions", 1_500, "the sessions of each age"),
    ("--open-sessions", 300_000, "the open sessions of memory"),
    ("--large-sessions", 2_000_000, "the open sessions of large"),
    ("--largest-sessions", 10_000_000, "the open sessions of largest"),
    ("--sessions", 100_000, "the open sessions of increments and checkpoint"),
    ("--seconds", 40, "how long latency sends"),
]


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS), help="the parts to run (default: all)")
    parser.add_argument("--reuse-flink", action="store_true",
                        help="take Flink's figures and output from the last such run in this work folder, if any")
    for option, default, meaning in NUMBERS:
        parser.add_argument(option, type=positive, default=default, metavar="N", help=f"{meaning} (default: {default})")


def run(args: argparse.Namespace) -> None:
    systole, failed = Systole.from_options(args), []
    for name in args.only:
        start = time.monotonic()
        try:
            method, rows = PARTS[name](systole, args)
        except Failure as failure:
            log(f"{name} failed: {failure}")
            failed.append(name)
            continue
        log(f"{name} took {time.monotonic() - start:.0f} s")
        print(f"\n{name}, {CORES} cores: {method}\n")
        print_table(rows)
        print(flush=True)
    if failed:
        raise Failure(f"these parts failed: {', '.join(failed)}")
