"""The generated input, which is made once for each size."""

import sys
from pathlib import Path

from .process import ROOT, clear, log, measure

BUCKETS = 16


def prepare(work: Path, sessions: int) -> Path:
    archive = work / f"archive-{sessions}"
    if not archive.exists():
        log(f"making {archive}")
        unfinished = work / f"_{archive.name}"
        clear(unfinished)
        measure([sys.executable, ROOT / "scripts/make-heartbeats", unfinished, "--sessions", str(sessions)])
        unfinished.rename(archive)
    return archive


def cdn_map(archive: Path) -> Path:
    return archive / "_cdn.csv"
