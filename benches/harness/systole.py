"""Building Systole, and timing its bounded commands as whole processes."""

import argparse
import json
import statistics
import subprocess
from dataclasses import dataclass
from pathlib import Path

from .archive import BUCKETS, cdn_map
from .process import MIB, ROOT, Failure, clear, log, measure


def build(kind: str, name: str, sql: bool = False) -> Path:
    """Builds one `bin` or `bench` target for release, and gives the executable."""
    features = [] if sql else ["--no-default-features"]
    cargo = subprocess.run(["cargo", "build", "--release", "--locked", *features, f"--{kind}", name,
                            "--message-format=json-render-diagnostics"], cwd=ROOT, stdout=subprocess.PIPE, check=False)
    for message in map(json.loads, cargo.stdout.splitlines()):
        if cargo.returncode == 0 and message.get("executable") and message["target"]["name"] == name:
            return Path(message["executable"])
    raise Failure(f"cargo could not build {name}")


@dataclass(frozen=True)
class Timing:
    seconds: float  # the median
    peak_bytes: int  # the highest of all runs
    heartbeats: int
    output: Path  # the last run's


@dataclass(frozen=True)
class Systole:
    binary: Path
    work: Path
    runs: int
    settings: list[str]

    @staticmethod
    def from_options(args: argparse.Namespace, *settings: str, sql: bool = False) -> "Systole":
        binary = args.binary.resolve(strict=True) if args.binary else build("bin", "systole", sql)
        return Systole(binary, args.work / "systole", args.runs, [*settings, *args.settings])

    @property
    def summary(self) -> Path:
        """The last run's. Its folder is emptied before each run."""
        return self.work / "scratch/summary.json"

    def sort(self, archive: Path) -> Timing:
        output = self.work / "sorted"
        return self.time("sort", archive, output, [f"targetEndpoint={output}", f"parallelism={BUCKETS}"])

    def stats(self, source: Path, archive: Path) -> Timing:
        return self.replay("stats", source, archive)

    def backfill(self, archive: Path) -> Timing:
        return self.replay("backfill", archive, archive)

    def replay(self, command: str, source: Path, archive: Path) -> Timing:
        output = self.work / "results"
        return self.time(command, source, output, [
            f"intervalStatsEndpoint={output / 'intervals'}", f"sessionStatsEndpoint={output / 'reports'}",
            "intervalLength=1", f"cdn.map.location={cdn_map(archive)}"])

    def time(self, command: str, source: Path, output: Path, settings: list[str]) -> Timing:
        summary, scratch = self.summary, self.summary.parent
        settings = [f"sourceEndpoint={source}", f"deadLetterEndpoint={scratch / 'dead-letters'}",
                    f"spill.dir={scratch}", *settings, *self.settings]
        words = [word for setting in settings for word in ("-D", setting)]
        runs = []
        for _ in range(self.runs):
            clear(scratch)
            clear(output)
            runs.append(measure([self.binary, command, "--summary", summary, *words]))
            log(f"systole {command}: {runs[-1].seconds:.2f} s, {runs[-1].peak_bytes / MIB:.0f} MiB")
        return Timing(statistics.median(run.seconds for run in runs), max(run.peak_bytes for run in runs),
                      json.loads(summary.read_text())["read"], output)
