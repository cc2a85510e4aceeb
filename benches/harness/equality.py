"""Checks that Systole's output equals Flink's, reading every record of both.

A set of records is reduced, on all cores, to a digest that does not depend on their order or on
which file holds them. Two kinds of work are remembered beside Flink's output: its own digests, and
the byte-level digests of output that has passed, since the same bytes need no second parse.
"""

import gzip
import hashlib
import json
import re
import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from .flink import Flink
from .process import CORES, MIB, ROOT, Failure, files_under, log, measure

WRITING_TIME = re.compile(rb'"lastupdatets":"[^"]*"')
CANONICAL = json.JSONEncoder(sort_keys=True, check_circular=False).encode
# These hold for generated heartbeats, whose times are whole and whose events give `t` after `st`.
SESSION_START = re.compile(rb'"sst":(\d+)[,}]')
SESSION_TIME = re.compile(rb'"st":(\d+)(?:}|,(?!"t":))')


def check_sorted(flink: Flink, folder: Path) -> None:
    """Fails unless `folder` holds the same lines as Flink's sorter wrote, each file in order."""
    log("checking the sorted files")
    if [path.name for path in files_under(folder)] != [path.name for path in files_under(flink.sorted)]:
        raise Failure(f"{folder} and {flink.sorted} do not have the same file names")
    passed = flink.folder / f"passed-{digest(folder, stored_bytes)}"
    if not passed.exists():
        if digest(folder, ordered_lines) != remembered_digest(flink.sorted, ordered_lines):
            raise Failure(f"{folder} and {flink.sorted} do not hold the same records")
        passed.touch()


def check_results(flink: Flink, folder: Path) -> None:
    """Fails unless `folder` holds the same documents and reports as Flink wrote."""
    log("checking the documents and reports")
    passed = flink.folder / f"passed-{digest(folder, timeless_lines)}"
    if passed.exists():
        return
    if digest(folder, canonical_records) == remembered_digest(flink.results, canonical_records):
        passed.touch()
    else:
        # The slow comparison allows for rounding and rewritten documents, and names what differs.
        log("they are not identical; comparing field by field")
        measure([sys.executable, ROOT / "scripts/compare-stats", flink.results, folder, "--once"])


def digest(folder: Path, of_file: Callable[[Path], int]) -> str:
    files = sorted(files_under(folder), key=lambda path: -path.stat().st_size)
    with ProcessPoolExecutor(CORES) as pool:
        total = sum(pool.map(of_file, files))
    if total == 0:
        raise Failure(f"{folder} holds no records")
    return f"{total:x}"


def remembered_digest(folder: Path, of_file: Callable[[Path], int]) -> str:
    note = folder.with_suffix(".digest")
    if not note.exists():
        note.write_text(digest(folder, of_file))
    return note.read_text()


def sum_of_hashes(records: Iterable[bytes]) -> int:
    return sum(int.from_bytes(hashlib.sha256(record).digest()) for record in records)


def stored_bytes(path: Path) -> int:
    with path.open("rb") as file:
        return int.from_bytes(hashlib.file_digest(file, "sha256").digest())


def timeless_lines(path: Path) -> int:
    with path.open("rb", buffering=MIB) as file:
        return sum_of_hashes(WRITING_TIME.sub(b"", line, count=1) for line in file)


def canonical(line: bytes) -> bytes:
    record = json.loads(line.decode())
    record.pop("lastupdatets", None)
    record.pop("kdaVer", None)
    return CANONICAL(record).encode()


def canonical_records(path: Path) -> int:
    try:
        with path.open("rb", buffering=MIB) as file:
            return sum_of_hashes(map(canonical, file))
    except ValueError as error:
        raise Failure(f"{path} holds a line that is not JSON: {error}") from error


def ordered_lines(path: Path) -> int:
    return sum_of_hashes(in_order(path))


def in_order(path: Path) -> Iterator[bytes]:
    """The lines of a sorted file. Only those that tie on time are parsed in full."""
    last_time, last_line = -1, b""
    for number, line in enumerate(unpacked_lines(path), 1):
        start, offset = SESSION_START.search(line), SESSION_TIME.search(line)
        if not (start and offset):
            raise Failure(f"{path}:{number} is not a generated heartbeat")
        time = int(start[1]) + int(offset[1])
        if time < last_time or (time == last_time and tie_breaker(line) < tie_breaker(last_line)):
            raise Failure(f"{path}:{number} is out of order")
        last_time, last_line = time, line
        yield line


def tie_breaker(line: bytes) -> tuple[int, bytes, int, bytes]:
    heartbeat = json.loads(line)
    return heartbeat["sid"], heartbeat["vid"].encode(), heartbeat["hbseq"], line


def unpacked_lines(path: Path) -> Iterator[bytes]:
    """Splitting large blocks takes half the time of iterating over the gzip file."""
    rest = b""
    with gzip.open(path) as file:
        while block := file.read(MIB):
            *lines, rest = (rest + block).split(b"\n")
            yield from lines
    if rest:
        raise Failure(f"{path} does not end with a line feed")
