"""Measure Systole on generated archives. Exit status 1 means that a run failed or results differ."""

import argparse
import sys
from pathlib import Path

from . import (
    cluster,
    group,
    live,
    load,
    memory,
    ngsi,
    players,
    rcse,
    serve,
    services,
    speed,
    taxi,
)
from .process import ROOT, Failure, positive

BENCHMARKS = {"speed": speed, "memory": memory, "taxi": taxi, "rcse": rcse, "load": load, "live": live,
              "ngsi": ngsi, "players": players, "serve": serve, "group": group, "cluster": cluster,
              "services": services}


def main() -> None:
    common = argparse.ArgumentParser(add_help=False)
    common.add_argument("--work", type=Path, default=ROOT / "target/bench", metavar="DIR",
                        help="where archives are kept and output goes (default: target/bench)")
    common.add_argument("--binary", type=Path, metavar="FILE", help="measure this binary instead of building one")
    common.add_argument("--runs", type=positive, default=3, metavar="N", help="take medians of N runs (default: 3)")
    common.add_argument("-D", dest="settings", action="append", default=[], metavar="KEY=VALUE",
                        help="a further setting for every run of Systole")

    parser = argparse.ArgumentParser(prog="scripts/bench", description=__doc__)
    benchmarks = parser.add_subparsers(required=True, title="benchmarks (default: speed)")
    for name, module in BENCHMARKS.items():
        options = benchmarks.add_parser(name, parents=[common], help=module.__doc__, description=module.__doc__)
        options.set_defaults(run=module.run)
        module.add_options(options)

    words = sys.argv[1:]
    if not words or (words[0].startswith("-") and words[0] not in ("-h", "--help")):
        words.insert(0, "speed")
    args = parser.parse_args(words)
    args.work = args.work.resolve()
    try:
        args.run(args)
    except (Failure, OSError) as failure:
        sys.exit(f"bench: {failure}")
    except KeyboardInterrupt:
        sys.exit("bench: interrupted")


if __name__ == "__main__":
    main()
