"""Apache Kafka, with topics and their producers. Both are installed if they are missing."""

import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from ..process import ROOT, Failure, install
from .servers import free_port, server

CLIENT_VERSION = "2.16.1"
TOPIC = "heartbeats"
PARTITIONS = 4
# The tests' options favour a quick start. With these, the broker takes less of the cores that it shares.
JVM_OPTIONS = "-Xmx1g -XX:+UseSerialGC"


@dataclass(frozen=True)
class Topic:
    endpoint: str
    producer: subprocess.Popen[str]

    def send(self, file: Path) -> tuple[int, float]:
        """Sends a file or an archive. Gives the number of messages, and the monotonic time at which the first was due."""
        print(file, file=self.producer.stdin, flush=True)
        count, start = answer(self.producer).split()
        return int(count), float(start)


@contextmanager
def topic(work: Path, folder: Path, rate: int = 0) -> Iterator[Topic]:
    """`rate` is the producer's, in messages a second; 0 is as fast as it can."""
    with running(folder) as address, producing(work, address, rate) as created:
        yield created


@contextmanager
def running(folder: Path) -> Iterator[str]:
    """Gives the broker's address."""
    port = free_port()
    with server("kafka", folder, port, ["broker", str(port), str(free_port())], {"KAFKA_OPTS": JVM_OPTIONS}):
        yield f"127.0.0.1:{port}"


@contextmanager
def producing(work: Path, broker: str, rate: int = 0, name: str = TOPIC, partitions: int = PARTITIONS,
              linger_millis: int = 5) -> Iterator[Topic]:
    """A topic on the broker at this address."""
    command = [install(work, "confluent-kafka", CLIENT_VERSION), ROOT / "benches/kafka/produce"]
    with subprocess.Popen([*command, broker, name, str(partitions), str(rate), str(linger_millis)],
                          stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as producer:
        try:
            yield Topic(f"kafka://{answer(producer).strip()}/{name}", producer)
        finally:
            producer.kill()


def answer(producer: subprocess.Popen[str]) -> str:
    if producer.stdout and (line := producer.stdout.readline()):
        return line
    raise Failure("the producer has ended")
