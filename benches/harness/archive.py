"""The generated input, which is made once for each size."""

import gzip
import sys
from pathlib import Path

from .process import MIB, ROOT, clear, files_under, log, measure

BUCKETS = 16


def prepare(work: Path, sessions: int) -> Path:
    return generate("make-heartbeats", work / f"archive-{sessions}", sessions)


def prepare_reports(work: Path, sessions: int) -> Path:
    return generate("make-reports", work / f"reports-{sessions}", sessions)


def prepare_audience(work: Path, sessions: int) -> Path:
    return generate("make-audience", work / f"audience-{sessions}", sessions)


def generate(script: str, archive: Path, sessions: int) -> Path:
    if not archive.exists():
        log(f"making {archive}")
        unfinished = archive.with_name(f"_{archive.name}")
        clear(unfinished)
        measure([sys.executable, ROOT / "scripts" / script, unfinished, "--sessions", str(sessions)])
        unfinished.rename(archive)
    return archive


def cdn_map(archive: Path) -> Path:
    return archive / "_cdn.csv"


def count_records(archive: Path) -> int:
    note = archive / "_records"
    if not note.exists():
        count = 0
        for path in files_under(archive):
            with gzip.open(path) as file:
                while block := file.read(MIB):
                    count += block.count(b"\n")
        note.write_text(str(count))
    return int(note.read_text())
