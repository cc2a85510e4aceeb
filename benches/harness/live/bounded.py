"""Whether `memory.limit.mb` bounds the process, and how soon a large job starts on an empty disk."""

import argparse
import random
import shutil
import time
from pathlib import Path

from .. import archive
from ..process import MIB, clear, log, verdict
from ..systole import Systole
from . import copies
from .copies import Batch
from .receiver import receiver
from .service import ACCEPTED, Report, spill_dir, stats
from .viewers import Viewer
from .watched import WatchedFolder

CHECKPOINTS = "checkpointInterval=10000"
START_LIMIT = 10
HUGE_HEARTBEATS, HUGE_LABEL_BYTES, HUGE_PER_FILE = 1_000, 1_000_000, 20
# The process may exceed its limit by as much as in `large`.
HUGE_MEMORY_MB, HUGE_PEAK_MB = 32, 32 + 400 - 256


def large(systole: Systole, args: argparse.Namespace) -> Report:
    return load_and_restart(systole, args, args.large_sessions, heartbeats=2, memory_mb=256, peak_mb=400)


def largest(systole: Systole, args: argparse.Namespace) -> Report:
    return load_and_restart(systole, args, args.largest_sessions, heartbeats=1, memory_mb=3000, peak_mb=4000)


def load_and_restart(systole: Systole, args: argparse.Namespace, wanted: int, heartbeats: int, memory_mb: int,
                     peak_mb: int) -> Report:
    originals, count = copies.split(wanted)
    source, sessions = archive.prepare_audience(args.work, originals), originals * count
    folder, rounds = WatchedFolder(systole, source), copies.rounds(source)
    with receiver() as sink:
        settings = [*sink, *folder.settings, CHECKPOINTS, f"memory.limit.mb={memory_mb}"]
        with stats(systole, folder.folder, settings) as job:
            for number in range(heartbeats):
                log(f"heartbeat {number} of {sessions:,} sessions")
                folder.feed(job, Batch(rounds[number]), range(count))
            folder.check(job, sessions)
            job.await_checkpoint()
            (_, peak), size, sent = job.memory(), job.metrics()["checkpoint_size_bytes"], folder.records

        clear(spill_dir(folder.folder))
        folder.restart()
        # The repeated heartbeats are duplicates only if their sessions were restored.
        folder.add(Batch([*rounds[heartbeats], *rounds[0]]), count // 2)
        folder.distinct -= len(rounds[0])
        start = time.monotonic()
        with stats(systole, folder.folder, settings) as job:
            job.reach(ACCEPTED, 1, every=0.01)
            first = time.monotonic() - start
            folder.check(job, sessions)
            every, (_, restart_peak) = time.monotonic() - start, job.memory()
    shutil.rmtree(folder.folder)
    return ((f"{sessions:,} open sessions with {sent:,} heartbeats and memory.limit.mb={memory_mb}, in "
             f"{size / MIB:,.0f} MiB of checkpoint in a local folder.\nThen kill -9, and a start with an empty spill.dir, "
             f"timed until /metrics shows heartbeats of {originals:,} restored sessions."),
            [("Figure", "Measured", "At most"),
             peak_row("Peak RSS", peak, peak_mb),
             ("From the start to the first record", f"{first:.2f} s", f"{START_LIMIT} s {verdict(first <= START_LIMIT)}"),
             ("To the last of them", f"{every:.2f} s", ""),
             peak_row("Peak RSS until then", restart_peak, peak_mb)])


def labels(systole: Systole, args: argparse.Namespace) -> Report:
    folder, rng = WatchedFolder(systole, archive.prepare_audience(args.work, 1)), random.Random(1)

    def write(first: int) -> Path:
        return folder.add_lines([Viewer(number, an=rng.randbytes(HUGE_LABEL_BYTES // 2).hex()).heartbeat(0)
                                 for number in range(first, first + HUGE_PER_FILE)])

    settings = [*folder.settings, CHECKPOINTS, f"memory.limit.mb={HUGE_MEMORY_MB}"]
    with receiver() as sink, stats(systole, folder.folder, [*sink, *settings]) as job:
        folder.follow(job, map(write, range(0, HUGE_HEARTBEATS, HUGE_PER_FILE)))
        folder.check(job, HUGE_HEARTBEATS)
        job.await_checkpoint()
        _, peak = job.memory()
    shutil.rmtree(folder.folder)
    return ((f"{HUGE_HEARTBEATS:,} sessions of one heartbeat, each with a random label of {HUGE_LABEL_BYTES:,} bytes, and "
             f"memory.limit.mb={HUGE_MEMORY_MB}.\nThe whole process, once a checkpoint covers them."),
            [("Figure", "Measured", "At most"), peak_row("Peak RSS", peak, HUGE_PEAK_MB)])


def peak_row(name: str, peak: int, limit_mb: int) -> tuple[str, str, str]:
    return name, f"{peak / MIB:,.0f} MiB", f"{limit_mb:,} MiB {verdict(peak <= limit_mb * MIB)}"
