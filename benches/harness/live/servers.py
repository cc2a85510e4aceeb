"""The test servers, on loopback. They are installed if they are missing."""

import http.client
import json
import os
import random
import socket
import subprocess
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

from ..process import ROOT, Failure, measure

BUCKET = "bench"


@dataclass(frozen=True)
class Server:
    port: int
    pid: int

    @property
    def url(self) -> str:
        return f"http://127.0.0.1:{self.port}"

    def ask(self, method: str, path: str, body: bytes = b"", headers: Mapping[str, str] | None = None) -> bytes | None:
        """None unless the answer is 200."""
        with closing(http.client.HTTPConnection("127.0.0.1", self.port, timeout=60)) as connection:
            connection.request(method, path, body, headers or {})
            answer = connection.getresponse()
            return answer.read() if answer.status == 200 else None


@contextmanager
def server(tool: str, folder: Path, port: int, arguments: Sequence[str],
           variables: Mapping[str, str] | None = None) -> Iterator[Server]:
    """Runs a server in `folder`, and gives it once it listens on `port`."""
    measure([ROOT / "scripts/test-servers", tool])
    tools = Path(os.environ.get("SYSTOLE_TEST_TOOLS") or ROOT / "target/test-tools").resolve()
    log = folder / f"{tool}.log"
    env = {"HOME": str(folder), "PATH": os.environ["PATH"], "AWS_EC2_METADATA_DISABLED": "true", **(variables or {})}
    with log.open("wb") as output, subprocess.Popen([tools / tool / "start", *arguments], cwd=folder, env=env,
                                                    stdout=output, stderr=output) as process:
        try:
            wait(lambda: process.poll() is not None or is_listening(port), log)
            if process.returncode is not None:
                raise Failure(f"{tool} has ended:\n{log.read_text()[-4000:]}")
            yield Server(port, process.pid)
        finally:
            process.kill()


@contextmanager
def s3(folder: Path) -> Iterator[Server]:
    """SeaweedFS with `BUCKET`, which takes the key `bench` and requests that are not signed."""
    port, actions = free_port(), ["Admin", "Read", "Write", "List"]
    identities = [{"name": "bench", "credentials": [{"accessKey": "bench", "secretKey": "bench"}], "actions": actions},
                  {"name": "anonymous", "actions": actions}]
    (folder / "s3.json").write_text(json.dumps({"identities": identities}))
    arguments = ["server", "-dir=.", "-ip=127.0.0.1", "-ip.bind=127.0.0.1", "-master.telemetry=false",
                 *(f"-{part}.port={free_port()}" for part in ("master", "volume", "filer")),
                 "-master.volumeSizeLimitMB=256", "-volume.max=200", "-volume.minFreeSpace=0",
                 "-s3", "-s3.config=s3.json", f"-s3.port={port}", "-s3.port.iceberg=0"]
    with server("weed", folder, port, arguments) as store:
        # It listens some time before it can store anything.
        wait(lambda: store.ask("PUT", f"/{BUCKET}") is not None, folder / "weed.log")
        wait(lambda: store.ask("PUT", f"/{BUCKET}/ready", bytes(1 << 16)) is not None, folder / "weed.log")
        yield store


def wait(condition: Callable[[], bool], log: Path) -> None:
    deadline = time.monotonic() + 60
    while not condition():
        if time.monotonic() > deadline:
            raise Failure(f"a server did not start:\n{log.read_text()[-4000:]}")
        time.sleep(0.05)


def free_port() -> int:
    """The port 10,000 above it is free too, since SeaweedFS takes both."""
    while True:
        port = random.randrange(12_000, 22_000)
        if not is_listening(port) and not is_listening(port + 10_000):
            return port


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
