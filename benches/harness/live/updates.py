"""Checks that two live jobs' output ends in the same results, and counts the updates on the way there."""

import json
import sys
from collections.abc import Callable, Iterator
from dataclasses import astuple, dataclass
from pathlib import Path

from ..equality import WRITING_TIME, canonical, sum_of_hashes
from ..process import MIB, ROOT, Failure, files_under, log, measure


@dataclass(frozen=True)
class Output:
    updates: int  # every write of a document
    documents: int
    reports: int
    digest: int  # of the last version of each document, and of all reports


def check(flink: Path, ours: Path) -> tuple[Output, Output]:
    """Fails unless the final documents and the reports are equal.

    Beside Flink's output, this remembers its digest, and the byte-level digests of output that has passed.
    """
    log("checking the final documents and the reports")
    note = flink.with_suffix(".json")
    if not note.exists():
        note.write_text(json.dumps(astuple(read(flink, canonical))))
    expected = Output(*json.loads(note.read_text()))
    found = read(ours, timeless)
    passed = flink.with_name(f"passed-{found.digest:x}")
    if not passed.exists() and read(ours, canonical).digest != expected.digest:
        # The slow comparison allows for rounding, and names what differs.
        log("they are not identical; comparing field by field")
        measure([sys.executable, ROOT / "scripts/compare-stats", flink, ours, "--once"])
    if not found.documents or (found.documents, found.reports) != (expected.documents, expected.reports):
        raise Failure(f"{ours} and {flink} are empty, or do not hold as many documents and reports")
    passed.touch()
    return expected, found


def timeless(line: bytes) -> bytes:
    return WRITING_TIME.sub(b"", line, count=1)


def read(folder: Path, form: Callable[[bytes], bytes]) -> Output:
    last_places = {}
    updates = 0
    for line in lines(folder / "intervals"):
        last_places[line[:line.index(b'",')]] = updates  # The id is the first field.
        updates += 1
    final = set(last_places.values())
    digest = sum_of_hashes(form(line) for place, line in enumerate(lines(folder / "intervals")) if place in final)
    digest += sum_of_hashes(map(form, lines(folder / "reports")))
    return Output(updates, len(final), sum(1 for _ in lines(folder / "reports")), digest)


def lines(folder: Path) -> Iterator[bytes]:
    for path in files_under(folder):
        with path.open("rb", buffering=MIB) as file:
            yield from file
