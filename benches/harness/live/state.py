"""What open sessions cost: memory, pauses for checkpoints, and the time of a restart.

They come through a watched folder, as copies of whole generated sessions, and none closes.
"""

import argparse
import shutil
import statistics
import time
from collections.abc import Iterable
from pathlib import Path

from .. import archive
from ..process import MIB, Failure, clear, log, verdict
from ..systole import Systole
from . import copies
from .copies import Batch
from .receiver import receiver
from .service import ACCEPTED, DUPLICATES, READ, Report, Service, stats

BYTES_LIMIT, PAUSE_LIMIT, RESTART_LIMIT = 3000, 0.1, 3


class Audience:
    """Feeds a watched folder, and knows what the service must have counted."""

    def __init__(self, systole: Systole, args: argparse.Namespace) -> None:
        self.originals = min(copies.ORIGINALS, max(args.sessions // 10, 1))
        self.copies = args.sessions // self.originals
        self.source, self.folder = archive.prepare(args.work, self.originals), systole.work / "live"
        self.watched = self.folder / "watched"
        self.settings = [f"sourceEndpoint={self.watched}", "source.watch=true", "source.watch.interval.millis=50",
                         f"sessionStatsEndpoint={self.folder / 'reports'}",
                         f"cdn.map.location={archive.cdn_map(self.source)}"]
        self.files = self.records = self.distinct = 0
        clear(self.folder)
        self.watched.mkdir()

    def add(self, batch: Batch, copy: int) -> Path:
        self.files += 1
        self.records += batch.records
        self.distinct += batch.distinct
        path = self.watched / f"{self.files:06}.json"
        batch.write(path, copy)
        return path

    def feed(self, job: Service, batch: Batch, numbers: Iterable[int]) -> None:
        """Writes each copy while the one before is read, and removes those that have been."""
        unread: list[tuple[Path, int]] = []
        for copy in numbers:
            unread.append((self.add(batch, copy), self.records))
            if len(unread) > 2:
                path, _ = unread.pop(0)
                # A record of the next file shows that this one is done with.
                job.reach(READ, unread[0][1] - batch.records + 1)
                path.unlink()
        job.reach(READ, self.records)

    def check(self, job: Service, sessions: int) -> None:
        job.expect({ACCEPTED: self.distinct, DUPLICATES: self.records - self.distinct, "open_sessions": sessions})


def memory(systole: Systole, args: argparse.Namespace) -> Report:
    audience, checkpoint_seconds = Audience(systole, args), 10
    batch, done = Batch(copies.heartbeats(audience.source)), 0
    rows = [("Open sessions", "Heartbeats", "Checkpoint", "RSS", "Per session", "Peak RSS",
             f"Per session (at most {BYTES_LIMIT:,} B)")]
    settings = [*audience.settings, f"checkpointInterval={checkpoint_seconds * 1000}"]
    with receiver() as sink, stats(systole, audience.folder, [*sink, *settings]) as job:
        for goal in (audience.copies, audience.copies * 10):
            sessions = goal * audience.originals
            log(f"loading {sessions:,} sessions")
            audience.feed(job, batch, range(done, goal))
            audience.check(job, sessions)
            job.await_checkpoint()
            (now, peak), done = job.memory(), goal
            log(f"{now / MIB:,.0f} MiB, and {peak / MIB:,.0f} MiB at the peak")
            rows.append((f"{sessions:,}", f"{audience.distinct:,}",
                         f"{job.metrics()['checkpoint_size_bytes'] / MIB:,.0f} MiB", f"{now / MIB:,.0f} MiB",
                         f"{now / sessions:,.0f} B", f"{peak / MIB:,.0f} MiB",
                         f"{peak / sessions:,.0f} B {verdict(peak / sessions <= BYTES_LIMIT)}"))
    shutil.rmtree(audience.folder)
    return ((f"each session has all its heartbeats, {batch.distinct / audience.originals:.1f} on average.\nThe whole "
             f"process, with nothing subtracted, once a checkpoint covers them; one is due every {checkpoint_seconds} "
             "s."), rows)


def checkpoint(systole: Systole, args: argparse.Namespace) -> Report:
    audience = Audience(systole, args)
    sessions, restarts = audience.copies * audience.originals, min(args.runs, audience.copies)
    # The last heartbeats are kept back, to change sessions once all are open, and to follow each restart.
    beats = list(copies.heartbeats(audience.source))
    last = {beat.session: beat.number for beat in sorted(beats, key=lambda beat: beat.number) if beat.number}
    history = Batch(beat for beat in beats if beat.number != last.get(beat.session))
    endings = Batch(beat for beat in beats if beat.number == last.get(beat.session))

    with receiver() as sink:
        settings = [*sink, *audience.settings, "checkpointInterval=1000"]
        with stats(systole, audience.folder, settings) as job:
            audience.feed(job, history, range(audience.copies))
            audience.check(job, sessions)
            audience.feed(job, endings, range(restarts, audience.copies))
            audience.check(job, sessions)
            job.await_checkpoint()
            seen = [job.metrics()]
        seconds = []
        for copy in range(restarts):
            audience.records = audience.distinct = 0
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
