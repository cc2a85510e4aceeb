"""A running `systole stats`, seen from outside: its metrics, memory and CPU time."""

import http.client
import os
import re
import signal
import subprocess
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from pathlib import Path

from ..process import Failure, resident_bytes
from ..systole import Systole

# How a part was measured, and its table.
Report = tuple[str, Sequence[Sequence[str]]]

TIMEOUT = 180
GAUGE_AGE = 0.5  # seconds by which a gauge may be out of date
SAMPLE = re.compile(r'^systole_(\w+)\{group="\w+"(?:,\w+="(.*)")?\} (\S+)$', re.MULTILINE)
READ, ACCEPTED, DUPLICATES = "records_read_total", "records_total/accepted", "records_total/duplicate"
NO_AWS = {"AWS_EC2_METADATA_DISABLED": "true", "AWS_ACCESS_KEY_ID": "bench", "AWS_SECRET_ACCESS_KEY": "bench"}


class Service:
    def __init__(self, process: subprocess.Popen[bytes], log: Path) -> None:
        self.process, self.log = process, log
        self.port = 0

    def wait(self, what: str, condition: Callable[[], object], every: float = 0.02) -> None:
        deadline = time.monotonic() + TIMEOUT
        while not condition():
            if self.process.poll() is not None or time.monotonic() > deadline:
                cause = "timed out" if self.process.returncode is None else f"exit status {self.process.returncode}"
                raise Failure(f"waited in vain for {what} ({cause}):\n{self.log.read_text()[-4000:]}")
            time.sleep(every)

    def metrics(self) -> dict[str, float]:
        """By `name` or `name/label`. What the service has not told, or not yet, is 0."""
        samples: dict[str, float] = defaultdict(float)
        if not self.port and (found := re.search(r"metrics are at http://[\d.]+:(\d+)\n", self.log.read_text())):
            self.port = int(found[1])
        if self.port:
            with closing(http.client.HTTPConnection("127.0.0.1", self.port, timeout=TIMEOUT)) as connection:
                try:
                    connection.request("GET", "/metrics")
                    text = connection.getresponse().read().decode()
                except ConnectionError:
                    return samples  # it has ended, and `wait` will say why
            for name, label, value in SAMPLE.findall(text):
                samples[f"{name}/{label}" if label else name] = float(value)
        return samples

    def reach(self, metric: str, value: float, every: float = 0.02) -> None:
        self.wait(f"{metric} to reach {value:,.0f}", lambda: self.metrics()[metric] >= value, every)

    def await_checkpoint(self) -> None:
        """Waits for one that begins after this call, and so perhaps for one under way too."""
        start = time.monotonic()

        def covered() -> bool:
            elapsed, metrics = time.monotonic() - start, self.metrics()
            return metrics["checkpoints_total"] > before and metrics["checkpoint_age_seconds"] < elapsed - GAUGE_AGE

        before = self.metrics()["checkpoints_total"]
        self.wait("a checkpoint", covered)

    def expect(self, wanted: dict[str, int]) -> None:
        """Waits for these counts. They must then be exact, with no dead letter."""
        for metric, value in wanted.items():
            self.reach(metric, value)
        metrics = self.metrics()
        for metric, value in {**wanted, "records_total/dead_letter": 0}.items():
            if metrics[metric] != value:
                raise Failure(f"{metric} is {metrics[metric]:,.0f}, not {value:,}")

    def memory(self) -> tuple[int, int]:
        """The resident bytes of the whole process: now, and at their peak."""
        return resident_bytes(self.process.pid)

    def stop(self) -> float:
        self.process.send_signal(signal.SIGTERM)
        return self.finish()

    def finish(self) -> float:
        """Waits for its end, and gives the CPU seconds of its whole life, in user and system mode."""
        _, status, usage = os.wait4(self.process.pid, 0)
        self.process.returncode = os.waitstatus_to_exitcode(status)
        if self.process.returncode:
            raise Failure(f"systole ended with status {self.process.returncode}:\n{self.log.read_text()[-4000:]}")
        return usage.ru_utime + usage.ru_stime


def spill_dir(folder: Path) -> Path:
    """It holds the local cache of the state."""
    return folder / "spill"


def file_sinks(folder: Path) -> list[str]:
    return [f"intervalStatsEndpoint={folder / 'intervals'}", f"sessionStatsEndpoint={folder / 'reports'}"]


@contextmanager
def stats(systole: Systole, folder: Path, settings: Sequence[str], *flags: str | Path,
          env: Mapping[str, str] | None = None) -> Iterator[Service]:
    """Keeps checkpoints and the log in `folder`. Leaving the block is a `kill -9`."""
    spill_dir(folder).mkdir(exist_ok=True)
    settings = ["intervalLength=1", "http.address=127.0.0.1:0", f"checkpointEndpoint={folder / 'checkpoints'}",
                f"deadLetterEndpoint={folder / 'dead-letters'}", f"spill.dir={spill_dir(folder)}", *settings,
                *systole.settings]
    words = [word for setting in settings for word in ("-D", setting)]
    with started([systole.binary, "stats", *flags, *words], folder, env) as service:
        yield service


@contextmanager
def started(command: Sequence[str | Path], folder: Path, env: Mapping[str, str] | None = None) -> Iterator[Service]:
    """Keeps the log in `folder`. Leaving the block is a `kill -9`."""
    log, env = folder / "systole.log", {**os.environ, **NO_AWS, **(env or {})}
    with log.open("wb") as file, subprocess.Popen(command, stdout=file, stderr=file, env=env) as process:
        try:
            yield Service(process, log)
        finally:
            process.kill()
