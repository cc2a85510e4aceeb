"""Measure the live service, with checkpoints on: CPU time, latency, memory, pauses and restarts."""

import argparse

from ..process import CORES, positive, print_table
from ..systole import Systole
from . import cpu, latency, state

PARTS = {"cpu": cpu.run, "latency": latency.run, "memory": state.memory, "checkpoint": state.checkpoint}


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS), help="the parts to run (default: all)")
    parser.add_argument("--sessions", type=positive, default=100_000, metavar="N",
                        help="the archive whose start cpu takes, and the open sessions for checkpoint; memory takes "
                             "this many and ten times as many (default: 100000)")
    parser.add_argument("--seconds", type=positive, default=40, metavar="N",
                        help="how long latency sends (default: 40)")


def run(args: argparse.Namespace) -> None:
    systole = Systole.from_options(args)
    for name in args.only:
        method, rows = PARTS[name](systole, args)
        print(f"\n{name}, {CORES} cores: {method}\n")
        print_table(rows)
