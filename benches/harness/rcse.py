"""Time RCSE's `events` against DuckDB, check that the tables are equal, and see how a whole day scales."""

import argparse
import hashlib
import json
import shutil
import statistics
import subprocess
from dataclasses import replace
from pathlib import Path

from .duck import VERSION, DuckDB
from .memory import MEMORY_MARGIN
from .process import (
    CORES,
    MIB,
    Failure,
    clear,
    log,
    measure,
    positive,
    print_table,
    verdict,
)
from .systole import Systole, Timing
from .taxi import print_scaling, warm

SEED = 1
KEY = "config.encodingKey=1A2B3C4D5E6F7081"
TABLES = {"client": "d_rcse_client", "terminal": "d_rcse_terminal", "terminal_sw": "d_rcse_terminal_sw",
          "dm": "f_rcse_events.TMD.dm", "reg_der": "f_rcse_events.TMD.reg_der"}


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--subscribers", type=positive, default=2_000_000, metavar="N",
                        help="each has five events on the second day (default: 2000000)")
    parser.add_argument("--limit", type=positive, default=512, metavar="MB",
                        help="memory.limit.mb of the runs that check scaling (default: 512)")


def run(args: argparse.Namespace) -> None:
    systole, duckdb = Systole.from_options(args, sql=True), DuckDB.install(args.work)
    sizes = (max(args.subscribers // 10, 1), args.subscribers)
    small, large = (prepare(systole, duckdb, args.work, subscribers) for subscribers in sizes)

    expected = args.work / "rcse-duckdb"
    peer = []
    for _ in range(args.runs):
        warm(large)
        clear(expected)
        peer.append(duckdb.run("rcse.sql", folder=large, stage=large / "stage", out=expected))
        log(f"duckdb: {peer[-1].seconds:.2f} s, {peer[-1].peak_bytes / MIB:.0f} MiB")
    events, counts = second_day(systole, "events", large)
    for name, table in TABLES.items():
        duckdb.run("equal.sql", left=expected / f"{name}.parquet",
                   right=large / f"stage/cptm_ta_{table}/date=2020-10-07/*.parquet")
    day, _ = second_day(systole, "all", large)
    written = fingerprint(large)

    limited = replace(systole, settings=[*systole.settings, f"memory.limit.mb={args.limit}"])
    scaling = {regime: [second_day(limited, regime, folder) for folder in (small, large)]
               for regime in ("events", "all")}
    if fingerprint(large) != written:
        raise Failure(f"the files in {large} depend on memory.limit.mb")

    peer_seconds = statistics.median(it.seconds for it in peer)
    ratio = peer_seconds / events.seconds
    size = sum(path.stat().st_size for path in large.glob("input/*20201007*"))
    print(f"\n{counts['read']:,} events of {args.subscribers:,} subscribers, {counts['accepted']:,} kept, "
          f"{size / 1e6:,.0f} MB, {CORES} cores.\nMedians of {args.runs}, for Systole's whole process and for DuckDB's "
          "SQL alone. All five tables have equal rows.\n")
    print_table([
        ("", "Time", "Peak RSS", "Faster", "Target"),
        (f"DuckDB {VERSION}: events, given the codes", f"{peer_seconds:.2f} s",
         f"{max(it.peak_bytes for it in peer) / MIB:.0f} MiB", "", ""),
        ("Systole: events", f"{events.seconds:.2f} s", f"{events.peak_bytes / MIB:.0f} MiB", f"{ratio:.1f}x",
         f"1x {verdict(ratio >= 1)}"),
        ("Systole: the whole day", f"{day.seconds:.2f} s", f"{day.peak_bytes / MIB:.0f} MiB", "", ""),
    ])
    for regime, runs in scaling.items():
        print(f"\n`rcse {regime}` with memory.limit.mb={args.limit}:\n")
        print_scaling(runs, args.limit * MEMORY_MARGIN)


def prepare(systole: Systole, duckdb: DuckDB, work: Path, subscribers: int) -> Path:
    """The generated input, the files of codes and the first day's tables, which are made once for each size."""
    folder = work / f"rcse-{subscribers}"
    if not folder.exists():
        log(f"making {folder}")
        unfinished = work / f"_{folder.name}"
        clear(unfinished)
        clear(unfinished / "input")
        duckdb.run("make-rcse.sql", folder=unfinished, subscribers=subscribers, seed=SEED)
        for name in "msisdn", "imsi":
            with (unfinished / f"{name}_encoded.csv").open("wb") as codes:
                encode: list[str | Path] = [systole.binary, "encode", unfinished / f"{name}.txt", "-D", KEY]
                if subprocess.run(encode, stdout=codes, check=False).returncode:
                    raise Failure(f"cannot encode {unfinished / name}.txt")
        measure(command(systole, "all", unfinished, "20201006"))
        unfinished.rename(folder)
    return folder


def command(systole: Systole, regime: str, folder: Path, day: str) -> list[str | Path]:
    scratch = systole.summary.parent
    settings = [f"config.processingDate={day}", f"config.inputFilesPath={folder}/input/TMD_*{day}*", KEY,
                f"config.stageFiles.stagePath={folder}/stage/", f"config.stageFiles.tacPath={folder}/tac",
                f"config.outputs.outputPath={folder}/out/", f"deadLetterEndpoint={scratch / 'dead-letters'}",
                f"spill.dir={scratch}", *systole.settings]
    return [systole.binary, "rcse", regime, "--summary", systole.summary, *(f"-D{setting}" for setting in settings)]


def second_day(systole: Systole, regime: str, folder: Path) -> tuple[Timing, dict[str, int]]:
    """Gives the last run's summary too."""
    runs = []
    for _ in range(systole.runs):
        for partition in folder.glob("stage/*/date=2020-10-07"):
            shutil.rmtree(partition)
        warm(folder)
        clear(systole.summary.parent)
        clear(folder / "out")
        runs.append(measure(command(systole, regime, folder, "20201007")))
        log(f"systole rcse {regime}: {runs[-1].seconds:.2f} s, {runs[-1].peak_bytes / MIB:.0f} MiB")
    counts = json.loads(systole.summary.read_text())
    seconds, peak = statistics.median(it.seconds for it in runs), max(it.peak_bytes for it in runs)
    return Timing(seconds, peak, counts["read"], folder / "out"), counts


def fingerprint(folder: Path) -> dict[Path, bytes]:
    """Of the second day's tables and files."""
    digests = {}
    for path in [*folder.glob("stage/*/date=2020-10-07/*"), *folder.glob("out/*")]:
        with path.open("rb") as file:
            digests[path] = hashlib.file_digest(file, "sha1").digest()
    return digests
