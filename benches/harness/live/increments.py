"""The bytes that checkpoints write when few sessions change."""

import argparse
import shutil
import statistics

from .. import archive
from ..process import Failure, verdict
from ..systole import Systole
from . import copies
from .copies import Batch
from .receiver import receiver
from .service import Report, Service, stats
from .watched import WatchedFolder

PERCENT = 1
STEPS = 24
# As shares of the whole state. One step may also hold a compaction.
MEAN_LIMIT, STEP_LIMIT = 0.05, 0.25
WRITTEN = "checkpoint_written_bytes_total"


def run(systole: Systole, args: argparse.Namespace) -> Report:
    originals, count = copies.split(args.sessions)
    source, sessions = archive.prepare_audience(args.work, originals), originals * count
    folder, changed = WatchedFolder(systole, source), max(originals * PERCENT // 100, 1)
    *history, last = copies.rounds(source)
    if len(last) < changed * (STEPS + 1):
        raise Failure(f"{sessions:,} sessions are too few for {STEPS} steps; raise --sessions")

    def step(job: Service, number: int, written_before: float) -> float:
        """Gives one more heartbeat to sessions that no other step has changed."""
        beats = last[number * changed:(number + 1) * changed]
        folder.add_lines([beat.renamed(copy) for beat in beats for copy in range(count)])
        folder.check(job, sessions)
        job.await_checkpoint()
        return job.metrics()[WRITTEN] - written_before

    with receiver() as sink:
        settings = [*sink, *folder.settings, "checkpointInterval=300", "emit.interval.millis=100"]
        with stats(systole, folder.folder, settings) as job:
            for beats in history:
                folder.feed(job, Batch(beats), range(count))
            folder.check(job, sessions)
            # The second one comes after the last flush, which changes state too.
            job.await_checkpoint()
            job.await_checkpoint()
            size = job.metrics()["checkpoint_size_bytes"]
            steps = [step(job, number, job.metrics()[WRITTEN]) for number in range(STEPS)]
        folder.restart()
        with stats(systole, folder.folder, settings) as job:
            after_restart = step(job, STEPS, 0)
    if not (size and after_restart and all(steps)):
        raise Failure("the service reported a checkpoint of no bytes")
    shutil.rmtree(folder.folder)

    def row(name: str, written: float, limit: float) -> tuple[str, ...]:
        return (name, f"{written / 1000:,.0f} KB", f"{written / size:.1%}",
                f"{limit:.0%} {verdict(written / size <= limit)}")

    return ((f"{sessions:,} open sessions in {size / 1000:,.0f} KB of checkpoint. In each step {changed * count:,} others "
             f"get a heartbeat.\nThe figure is the growth of {WRITTEN}, until a checkpoint covers the step."),
            [(f"When {PERCENT}% of the sessions change", "Written", "Of the state", "At most"),
             row(f"Mean of {STEPS} steps", statistics.mean(steps), MEAN_LIMIT),
             row("The largest of them", max(steps), STEP_LIMIT),
             row("The first step after kill -9", after_restart, MEAN_LIMIT)])
