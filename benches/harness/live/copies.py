"""Many sessions from few: copies of a generated archive that differ in the first digits of each `vid`."""

import gzip
import itertools
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from ..process import files_under

# The sessions of the archive that is copied.
ORIGINALS = 10_000
DIGITS = 4

SID, VID, HBSEQ = (re.compile(pattern) for pattern in (rb'"sid":(\d+)', rb'"vid":"([^"]+)', rb'"hbseq":(\d+)'))


class Heartbeat(NamedTuple):
    session: tuple[bytes, bytes]  # its `sid`, and the part of `vid` that all copies share
    number: int
    line: bytes
    name_at: int  # where in the line `vid` begins

    def renamed(self, copy: int) -> bytes:
        return self.line[:self.name_at] + name(copy) + self.line[self.name_at + DIGITS:]


def split(sessions: int) -> tuple[int, int]:
    """The numbers of originals and of copies that make about so many sessions."""
    originals = min(ORIGINALS, max(sessions // 10, 1))
    return originals, sessions // originals


def name(copy: int) -> bytes:
    return b"%0*x" % (DIGITS, copy)


def heartbeats(archive: Path) -> Iterator[Heartbeat]:
    """In order of arrival."""
    for path in files_under(archive):
        for line in gzip.decompress(path.read_bytes()).splitlines(keepends=True):
            sid, vid, number = SID.search(line), VID.search(line), HBSEQ.search(line)
            assert sid and vid and number, "the generator always writes these"
            yield Heartbeat((sid[1], vid[1][DIGITS:]), int(number[1]), line, vid.start(1))


class Batch:
    """Heartbeats as the text of one file, which is renamed in place for each copy."""

    def __init__(self, beats: Iterable[Heartbeat]) -> None:
        self.text, self.names = bytearray(), []
        seen = set()
        for beat in beats:
            self.names.append(len(self.text) + beat.name_at)
            self.text += beat.line
            seen.add((beat.session, beat.number))
        self.records, self.distinct = len(self.names), len(seen)

    def write(self, path: Path, copy: int) -> None:
        text, digits = memoryview(self.text), name(copy)
        for at in self.names:
            text[at:at + DIGITS] = digits
        write_whole(path, text)


def write_whole(path: Path, text: bytes | memoryview) -> None:
    """The file appears only once it is complete."""
    unfinished = path.with_name(f"_{path.name}")
    unfinished.write_bytes(text)
    unfinished.rename(path)


def rounds(audience: Path) -> list[list[Heartbeat]]:
    """The heartbeats of a wide audience, by their `hbseq`."""
    return [list(beats) for _, beats in itertools.groupby(heartbeats(audience), lambda beat: beat.number)]
