"""A watched folder as the service's source. No session closes, since the watermark lags by a quarter of an hour."""

from collections.abc import Iterable, Sequence
from pathlib import Path

from .. import archive
from ..process import clear
from ..systole import Systole
from .copies import Batch, write_whole
from .service import ACCEPTED, DUPLICATES, READ, Service

AMPLE_MEMORY = "memory.limit.mb=16000"
# The files that wait beside the one that is being read.
FILES_AHEAD = 2


class WatchedFolder:
    """Feeds the folder, and knows what the service must have counted. `source` is the archive with the CDN map."""

    def __init__(self, systole: Systole, source: Path) -> None:
        self.folder = systole.work / "live"
        self.watched = self.folder / "watched"
        self.settings = [f"sourceEndpoint={self.watched}", "source.watch=true", "source.watch.interval.millis=50",
                         f"sessionStatsEndpoint={self.folder / 'reports'}",
                         f"cdn.map.location={archive.cdn_map(source)}"]
        self.files = self.records = self.distinct = 0
        clear(self.folder)
        self.watched.mkdir()

    def next_file(self, records: int, distinct: int) -> Path:
        self.files += 1
        self.records += records
        self.distinct += distinct
        return self.watched / f"{self.files:06}.json"

    def add(self, batch: Batch, copy: int) -> Path:
        path = self.next_file(batch.records, batch.distinct)
        batch.write(path, copy)
        return path

    def add_lines(self, lines: Sequence[bytes]) -> Path:
        """Each is a new heartbeat, with its line feed."""
        path = self.next_file(len(lines), len(lines))
        write_whole(path, b"".join(lines))
        return path

    def feed(self, job: Service, batch: Batch, numbers: Iterable[int]) -> None:
        self.follow(job, (self.add(batch, copy) for copy in numbers))

    def follow(self, job: Service, files: Iterable[Path]) -> None:
        """Takes each file from `files`, which writes it, while the one before is read. Removes those that have been."""
        unread: list[tuple[Path, int]] = []
        for path in files:
            unread.append((path, self.records))
            if len(unread) > FILES_AHEAD:
                oldest, records = unread.pop(0)
                # A record of the next file shows that this one is done with.
                job.reach(READ, records + 1)
                oldest.unlink()
        job.reach(READ, self.records)

    def restart(self) -> None:
        """A new process counts from 0."""
        self.records = self.distinct = 0

    def check(self, job: Service, sessions: int) -> None:
        job.expect({ACCEPTED: self.distinct, DUPLICATES: self.records - self.distinct, "open_sessions": sessions})
