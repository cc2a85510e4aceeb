"""The test servers' Kafka broker, with one topic and a producer. Both are installed if they are missing."""

import os
import socket
import subprocess
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from ..process import ROOT, Failure, install, measure

CLIENT_VERSION = "2.16.1"
TOPIC = "heartbeats"
PARTITIONS = 4


@dataclass(frozen=True)
class Topic:
    endpoint: str
    producer: subprocess.Popen[str]

    def send(self, file: Path) -> tuple[int, float]:
        """Gives the number of messages, and the monotonic time at which the first was due."""
        print(file, file=self.producer.stdin, flush=True)
        count, start = self.answer().split()
        return int(count), float(start)

    def answer(self) -> str:
        if self.producer.stdout and (line := self.producer.stdout.readline()):
            return line
        raise Failure("the producer has ended")


@contextmanager
def topic(work: Path, folder: Path, rate: int = 0) -> Iterator[Topic]:
    """`rate` is the producer's, in messages a second; 0 is as fast as it can."""
    python = install(work, "confluent-kafka", CLIENT_VERSION)
    measure([ROOT / "scripts/test-servers", "kafka"])
    tools = Path(os.environ.get("SYSTOLE_TEST_TOOLS") or ROOT / "target/test-tools")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    address, data, log = f"127.0.0.1:{port}", folder / "broker", folder / "broker.log"
    with ExitStack() as stack:
        output = stack.enter_context(log.open("wb"))
        broker = stack.enter_context(subprocess.Popen(
            [tools / "kafka/start", "start", "--data-dir", data, "--host", "127.0.0.1", "--only", "kafka",
             "--kafka-port", str(port)], stdout=output, stderr=output))
        stack.callback(broker.kill)
        deadline = time.monotonic() + 60
        while not is_listening(port):
            if broker.poll() is not None or time.monotonic() > deadline:
                raise Failure(f"the broker did not start:\n{log.read_text()[-4000:]}")
            time.sleep(0.05)
        producer = stack.enter_context(subprocess.Popen(
            [python, ROOT / "benches/kafka/produce", address, TOPIC, str(PARTITIONS), str(rate)],
            stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True))
        stack.callback(producer.kill)
        created = Topic(f"kafka://{address}/{TOPIC}", producer)
        created.answer()
        yield created


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
