"""What open sessions cost: memory, pauses for checkpoints, and the time of a restart.

They come through a watched folder, as copies of whole generated sessions, and none closes.
"""

import argparse
import shutil
import statistics
import time

from .. import archive
from ..process import MIB, Failure, log, verdict
from ..systole import Systole
from . import copies
from .copies import Batch
from .receiver import receiver
from .service import ACCEPTED, Report, stats
from .watched import AMPLE_MEMORY, WatchedFolder

BYTES_LIMIT, PAUSE_LIMIT, RESTART_LIMIT = 1200, 0.1, 3


def memory(systole: Systole, args: argparse.Namespace) -> Report:
    originals, count = copies.split(args.open_sessions)
    source, sessions, checkpoint_seconds = archive.prepare(args.work, originals), originals * count, 10
    audience, batch = WatchedFolder(systole, source), Batch(copies.heartbeats(source))
    settings = [*audience.settings, f"checkpointInterval={checkpoint_seconds * 1000}", AMPLE_MEMORY]
    with receiver() as sink, stats(systole, audience.folder, [*sink, *settings]) as job:
        log(f"loading {sessions:,} sessions")
        audience.feed(job, batch, range(count))
        audience.check(job, sessions)
        job.await_checkpoint()
        (now, peak), size = job.memory(), job.metrics()["checkpoint_size_bytes"]
    shutil.rmtree(audience.folder)
    return ((f"each session has all its heartbeats, {batch.distinct / originals:.1f} on average, and {AMPLE_MEMORY}.\n"
             "The whole process, with nothing subtracted, once a checkpoint covers them; one is due every "
             f"{checkpoint_seconds} s."),
            [("Open sessions", "Heartbeats", "Checkpoint", "RSS", "Per session", "Peak RSS",
              f"Per session (at most {BYTES_LIMIT:,} B)"),
             (f"{sessions:,}", f"{audience.distinct:,}", f"{size / MIB:,.0f} MiB", f"{now / MIB:,.0f} MiB",
              f"{now / sessions:,.0f} B", f"{peak / MIB:,.0f} MiB",
              f"{peak / sessions:,.0f} B {verdict(peak / sessions <= BYTES_LIMIT)}")])


def checkpoint(systole: Systole, args: argparse.Namespace) -> Report:
    originals, count = copies.split(args.sessions)
    source, sessions, restarts = archive.prepare(args.work, originals), originals * count, min(args.runs, count)
    audience = WatchedFolder(systole, source)
    # The last heartbeats are kept back, to change sessions once all are open, and to follow each restart.
    beats = list(copies.heartbeats(source))
    last = {beat.session: beat.number for beat in sorted(beats, key=lambda beat: beat.number) if beat.number}
    history = Batch(beat for beat in beats if beat.number != last.get(beat.session))
    endings = Batch(beat for beat in beats if beat.number == last.get(beat.session))

    with receiver() as sink:
        settings = [*sink, *audience.settings, "checkpointInterval=1000"]
        with stats(systole, audience.folder, settings) as job:
            audience.feed(job, history, range(count))
            audience.check(job, sessions)
            audience.feed(job, endings, range(restarts, count))
            audience.check(job, sessions)
            job.await_checkpoint()
            seen = [job.metrics()]
        seconds = []
        for copy in range(restarts):
            audience.restart()
            audience.add(endings, copy)
            start = time.monotonic()
            with stats(systole, audience.folder, settings) as job:
                job.reach(ACCEPTED, 1, every=0.01)
                seconds.append(time.monotonic() - start)
                log(f"restart: {seconds[-1]:.2f} s")
                # These heartbeats are accepted only if their sessions were restored.
                audience.check(job, sessions)
                job.await_checkpoint()
                seen.append(job.metrics())
    pause = max(metrics["checkpoint_pause_seconds"] for metrics in seen)
    if not pause:
        raise Failure("the service reported no pause at all")
    shutil.rmtree(audience.folder)

    restart = statistics.median(seconds)
    return ((f"{sessions:,} open sessions in {seen[-1]['checkpoint_size_bytes'] / MIB:,.0f} MiB of checkpoint, in a "
             f"local folder.\nThe pause is the service's checkpoint_pause_seconds, over "
             f"{sum(metrics['checkpoints_total'] for metrics in seen):.0f} checkpoints. A restart follows kill -9, "
             "and lasts from\nthe start of the process until /metrics shows an accepted heartbeat."),
            [("Figure", "Measured", "At most"),
             ("Longest pause", f"{pause * 1000:.1f} ms",
              f"{PAUSE_LIMIT * 1000:.0f} ms {verdict(pause <= PAUSE_LIMIT)}"),
             (f"Restart to first record, median of {restarts}", f"{restart:.2f} s",
              f"{RESTART_LIMIT} s {verdict(restart <= RESTART_LIMIT)}")])
