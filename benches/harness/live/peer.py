"""Running the live job on Flink. Its figures and output stay in the work folder, to be used again."""

import json
import os
import shutil
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path

from .. import archive
from ..process import (
    CORES,
    ROOT,
    Failure,
    clear,
    exact_cpu_seconds,
    log,
    resident_bytes,
    thread_cpu_seconds,
)
from . import broker

CHECKPOINT_MILLIS = 10_000
# With a shorter one, Systole would let changes to files gather until shortly before a checkpoint.
EMIT_MILLIS = CHECKPOINT_MILLIS // 2
LINGER_MILLIS = 100
# The compiler's threads must last, for their CPU time to be read.
JAVA_OPTIONS = f"-XX:-UseDynamicNumberOfCompilerThreads -Xmn{512 * CORES}m -Xms{1024 * CORES}m"
SOURCE_START_SECONDS = 2
# The end of the first job takes new paths, for which the JVM discards compiled code.
WARM_UP_JOBS = 2


@dataclass(frozen=True)
class Workload:
    backend: str  # heap or rocksdb
    source: Path
    warm_up: Path
    rate: int
    memory_mb: int

    @property
    def name(self) -> str:
        return f"flink-live-{self.backend}-{self.source.name}-{self.rate}-{self.memory_mb}"

    @contextmanager
    def topic(self, work: Path, address: str) -> Iterator[broker.Topic]:
        """Its producer sends at the workload's rate."""
        with broker.producing(work, address, self.rate, linger_millis=LINGER_MILLIS) as topic:
            yield topic


@dataclass(frozen=True)
class Figures:
    cores: int
    heartbeats: int
    cpu_seconds: float  # without the compiler's
    compiler_seconds: float
    checkpoints: int
    state_bytes: int
    peak_bytes: int


def run(work: Path, workload: Workload, reuse: bool) -> tuple[Figures, Path]:
    """Also gives the folder of the output."""
    folder = work / workload.name
    record = folder / "figures.json"  # written last, so it vouches for the output
    if not (reuse and record.exists()):
        clear(folder)
        record.write_text(json.dumps(asdict(measure(work, workload, folder))))
    figures = Figures(**json.loads(record.read_text()))
    if figures.cores != CORES:
        raise Failure(f"{record} was measured on {figures.cores} cores, not {CORES}; leave out --reuse-flink")
    return figures, folder / "results"


def measure(work: Path, workload: Workload, folder: Path) -> Figures:
    scratch = folder / "scratch"
    scratch.mkdir()
    with broker.running(scratch) as address, started(workload, address, folder) as flink:
        log("flink: warming up")
        with broker.producing(work, address, name="warm-up") as topic:
            heartbeats, _ = topic.send(workload.warm_up)
        for number in range(WARM_UP_JOBS):
            flink.start("warm-up", heartbeats, scratch / f"warm-up-{number}")
            flink.await_line("done")

        heartbeats = archive.count_records(workload.source)
        with workload.topic(work, address) as topic:
            flink.start(broker.TOPIC, heartbeats, scratch / "job")
            time.sleep(SOURCE_START_SECONDS)
            log(f"flink: {heartbeats:,} heartbeats")
            whole_before, compiler_before = flink.cpu_seconds()
            topic.send(workload.source)
            checkpoints, state_bytes = map(int, flink.await_line("done"))
            whole, compiler = flink.cpu_seconds()
        _, peak = resident_bytes(flink.process.pid)
    for kind in ("intervals", "reports"):
        move_in_order(scratch / "job" / kind, folder / "results" / kind)
    shutil.rmtree(scratch)
    compiler -= compiler_before
    seconds = whole - whole_before - compiler
    log(f"flink: {seconds:.2f} s of CPU, and {compiler:.2f} s for the compiler")
    return Figures(CORES, heartbeats, seconds, compiler, checkpoints, state_bytes, peak)


def move_in_order(source: Path, target: Path) -> None:
    """Pads the counter in `part-<subtask's id>-<counter>`, so that a document's last version is last by name."""
    target.mkdir(parents=True)
    for path in source.glob("part-*"):
        subtask, _, counter = path.name.rpartition("-")
        path.rename(target / f"{subtask}-{int(counter):06}")


@dataclass(frozen=True)
class Flink:
    process: subprocess.Popen[str]
    log: Path

    def start(self, topic: str, heartbeats: int, output: Path) -> None:
        """Starts a job that closes its sessions and ends once it has read so many heartbeats."""
        print(topic, heartbeats, output, file=self.process.stdin, flush=True)
        self.await_line("running")

    def await_line(self, first_word: str) -> list[str]:
        """Gives its other words."""
        other_lines = []
        for line in self.process.stdout or []:
            if line.split()[:1] == [first_word]:
                return line.split()[1:]
            other_lines.append(line)
        raise Failure(f"Flink has ended:\n{''.join(other_lines)[-4000:]}{self.log.read_text()[-4000:]}")

    def cpu_seconds(self) -> tuple[float, float]:
        """Of the whole JVM, and of its JIT compiler."""
        threads = thread_cpu_seconds(self.process.pid).items()
        compiler = sum(seconds for (_, name), seconds in threads if name.startswith(("C1 Compiler", "C2 Compiler")))
        return exact_cpu_seconds(self.process.pid), compiler


@contextmanager
def started(workload: Workload, address: str, folder: Path) -> Iterator[Flink]:
    arguments = (address, archive.cdn_map(workload.source), workload.backend, workload.memory_mb, EMIT_MILLIS,
                 CHECKPOINT_MILLIS)
    options = f"{JAVA_OPTIONS} -Djava.io.tmpdir={folder / 'scratch'} {os.environ.get('PEER_JAVA_OPTS', '')}"
    errors = folder / "flink.log"
    with errors.open("w") as file, subprocess.Popen(
            [ROOT / "benches/flink/run", "live", *map(str, arguments)], env={**os.environ, "PEER_JAVA_OPTS": options},
            stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=file, text=True) as process:
        try:
            yield Flink(process, errors)
        finally:
            process.kill()
