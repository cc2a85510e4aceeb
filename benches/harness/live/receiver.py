"""A stub of OpenSearch's bulk API on loopback, which accepts every document."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

CREATED = b'{"index":{"status":201}}'


@contextmanager
def receiver(take: Callable[[float, bytes], None] = lambda _time, _body: None) -> Iterator[list[str]]:
    """Gives the settings that send documents here. `take` gets each request's monotonic time of receipt, and body."""

    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"
        disable_nagle_algorithm = True

        def handle(self) -> None:
            with suppress(ConnectionError):  # the service gets killed
                super().handle()

        def do_PUT(self) -> None:
            self.body()
            self.answer(b'{"acknowledged":true}')

        def do_POST(self) -> None:
            body = self.body()
            take(time.monotonic(), body)
            self.answer(b'{"items":[%b]}' % b",".join([CREATED] * (body.count(b"\n") // 2)))

        def body(self) -> bytes:
            return self.rfile.read(int(self.headers["Content-Length"]))

        def answer(self, body: bytes) -> None:
            self.wfile.write(b"HTTP/1.1 200 OK\r\nContent-Type: application/json\r\nContent-Length: %d\r\n\r\n%b"
                             % (len(body), body))

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield [f"intervalStatsEndpoint=es://127.0.0.1:{server.server_port}", "es.username=bench",
                   "es.password=bench"]
        finally:
            server.shutdown()
