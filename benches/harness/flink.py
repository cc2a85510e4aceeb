"""Timing the Flink peer. Its times and output stay in the work folder, to be used again."""

import json
import statistics
from dataclasses import dataclass
from pathlib import Path

from .archive import BUCKETS, cdn_map
from .process import CORES, ROOT, Failure, clear, log, measure


@dataclass(frozen=True)
class Flink:
    folder: Path
    runs: int
    sort_seconds: float
    stats_seconds: float

    @property
    def sorted(self) -> Path:
        return self.folder / "sorted"

    @property
    def results(self) -> Path:
        return self.folder / "results"


def run(archive: Path, folder: Path, runs: int, reuse: bool) -> Flink:
    record = folder / "times.json"  # written last, so it vouches for the output
    if not (reuse and record.exists()):
        clear(folder)
        sort = [job_seconds("sort", archive, folder / "sorted", str(BUCKETS)) for _ in range(runs)]
        stats = [job_seconds("stats", folder / "sorted", folder / "results", str(cdn_map(archive)), "1")
                 for _ in range(runs)]
        record.write_text(json.dumps({"cores": CORES, "sort": sort, "stats": stats}))
    times = json.loads(record.read_text())
    if times["cores"] != CORES:
        raise Failure(f"{record} was measured on {times['cores']} cores, not {CORES}; leave out --reuse-flink")
    return Flink(folder, len(times["sort"]), statistics.median(times["sort"]), statistics.median(times["stats"]))


def job_seconds(job: str, source: Path, output: Path, *arguments: str) -> float:
    """Flink's own run time, which leaves out the start of the JVM and of the cluster."""
    clear(output)
    stdout = measure([ROOT / "benches/flink/run", job, source, output, *arguments], {"PEER_GZIP_LEVEL": "1"}).stdout
    seconds = float(stdout.rpartition("job_seconds")[2])
    log(f"flink {job}: {seconds:.2f} s")
    return seconds
