"""Cuts records into objects and stores them, as Firehose does."""
import gzip
import random
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from .times import MINUTE

OBJECT_BYTES, OBJECT_MS = 32_000_000, 5 * MINUTE


def batches(records: Iterator[tuple[int, bytes]]) -> Iterator[tuple[int, list[bytes]]]:
    """(first arrival, records) of each object. None crosses a five-minute mark, so none a day."""
    batch: list[bytes] = []
    first = closes = size = 0
    for arrival, record in records:
        if arrival >= closes or size >= OBJECT_BYTES:
            if batch:
                yield first, batch
            batch, size, first, closes = [], 0, arrival, (arrival // OBJECT_MS + 1) * OBJECT_MS
        batch.append(record)
        size += len(record) + 1
    if batch:
        yield first, batch


class Style(NamedTuple):
    separator: bytes = b"\n"
    members: int = 1  # gzip members; 0 is a plain file
    suffix: str = ".gz"


MESSY_STYLES = [Style(b"", 0, ""), Style(b""), Style(b"\r\n"), Style(members=3), Style(suffix=""),
                Style(), Style(b"", 2, ""), Style(b""), Style(b"\r\n", 2), Style(),
                Style(b"\r\n", 0, ".json"), Style(b""), Style(), Style(members=4), Style(b""),
                Style(b"\r\n"), Style(suffix=""), Style(), Style(b""), Style(members=2)]


def add_broken_lines(rng: random.Random, batch: list[bytes]) -> int:
    """Insert lines that are not JSON, and say how many. None holds `}{`."""
    count = 1 + len(batch) // 1000
    for _ in range(count):
        whole = rng.choice(batch).strip().replace(b"}{", b"")
        line = rng.choice((whole[:rng.randint(1, max(1, len(whole) - 1))], b'{"sid":1,"sevs":[',
                           b"502 Bad Gateway", b"{sid:1,vid:'x'}", b'{"vid":"\xff\xfe',
                           whole.replace(b'":', b'"=', 1)))
        batch.insert(rng.randrange(len(batch) + 1), b"\n" + line + b"\n")
    return count


def store(path: Path, text: bytes, members: int) -> int:
    """Write one object and give its size. A gzip member may end in the middle of a record."""
    if members:
        step = -(-len(text) // members)
        text = b"".join(gzip.compress(text[at:at + step], 6, mtime=0)
                        for at in range(0, len(text), step))
    path.parent.mkdir(parents=True, exist_ok=True)
    return path.write_bytes(text)
