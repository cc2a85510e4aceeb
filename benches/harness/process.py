"""Running and timing other programs, and printing what was measured."""

import argparse
import os
import resource
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
CORES = len(os.sched_getaffinity(0))
MIB = 1 << 20


class Failure(Exception):
    """The benchmark cannot give honest figures."""


@dataclass(frozen=True)
class Measurement:
    seconds: float
    peak_bytes: int
    stdout: str


def measure(command: Sequence[str | Path], env: Mapping[str, str] | None = None) -> Measurement:
    """Runs a command to its end. Linux starts a child's peak memory at its parent's, so keep this process small."""
    with tempfile.TemporaryFile("w+") as stdout, tempfile.TemporaryFile("w+") as stderr:
        start = time.perf_counter()
        child = subprocess.Popen(command, stdout=stdout, stderr=stderr, env={**os.environ, **(env or {})})
        _, status, usage = os.wait4(child.pid, 0)
        seconds = time.perf_counter() - start
        child.returncode = os.waitstatus_to_exitcode(status)
        stdout.seek(0)
        stderr.seek(0)
        if child.returncode:
            raise Failure(f"{shlex.join(map(str, command))} ended with status {child.returncode}:\n"
                          f"{stdout.read()[-4000:]}{stderr.read()[-4000:]}")
        return Measurement(seconds, usage.ru_maxrss * 1024, stdout.read())


def cpu_seconds(pid: int) -> float:
    """Of a running process so far, in user and system mode."""
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def exact_cpu_seconds(pid: int) -> float:
    """The same to the nanosecond. The clock's id is the one that `clock_getcpuclockid` gives on Linux."""
    return time.clock_gettime(~pid << 3 | 2)


def thread_cpu_seconds(pid: int) -> dict[tuple[int, str], float]:
    """The same for each running thread, by its id and name."""
    threads = {}
    for task in Path(f"/proc/{pid}/task").iterdir():
        with suppress(FileNotFoundError, ProcessLookupError):  # it has just ended
            nanos = int((task / "schedstat").read_text().split()[0])
            threads[int(task.name), (task / "comm").read_text().strip()] = nanos / 1e9
    return threads


def resident_bytes(pid: int) -> tuple[int, int]:
    """Of a running process: now, and at their peak."""
    status = dict(line.split(":", 1) for line in Path(f"/proc/{pid}/status").read_text().splitlines())
    return int(status["VmRSS"].split()[0]) * 1024, int(status["VmHWM"].split()[0]) * 1024


def ended_cpu_seconds() -> float:
    """The same of all children that have ended."""
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def install(work: Path, package: str, version: str) -> Path:
    """Gives the Python of a virtual environment in the work folder that has this package."""
    venv = work / f"{package}-{version}"
    if not any(venv.glob(f"lib/*/site-packages/{package.replace('-', '_')}-{version}.dist-info")):
        log(f"installing {package} in {venv}")
        measure([sys.executable, "-m", "venv", venv])
        measure([venv / "bin/pip", "install", "--quiet", f"{package}=={version}"])
    return venv / "bin/python"


def clear(folder: Path) -> None:
    """Empties a folder and flushes the disk, so that a run does not pay for the one before."""
    if folder.exists():
        shutil.rmtree(folder)
    folder.mkdir(parents=True)
    os.sync()


def files_under(folder: Path) -> list[Path]:
    """The files that a job would read there."""
    return sorted(path for path in folder.rglob("*") if path.is_file()
                  and not any(part.startswith((".", "_")) for part in path.relative_to(folder).parts))


def size_of(folder: Path) -> int:
    return sum(path.stat().st_size for path in files_under(folder))


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) == 0:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above 0")
    return int(text)


def log(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def verdict(met: bool) -> str:
    return "met" if met else "MISSED"


def print_table(rows: Sequence[Sequence[str]]) -> None:
    """Prints Markdown that also reads well as it is. The first row is the heading."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rule = ["-" * widths[0], *("-" * (width - 1) + ":" for width in widths[1:])]
    for first, *rest in (rows[0], rule, *rows[1:]):
        cells = [first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]
        print(f"| {' | '.join(cells)} |")
