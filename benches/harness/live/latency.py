"""The time from a heartbeat's sending, through Kafka, to a document that shows it at a bulk receiver."""

import argparse
import itertools
import math
import re
import shutil
import time
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator

from .. import archive
from ..process import Failure, clear, verdict
from ..systole import Systole
from . import broker, copies
from .copies import Heartbeat
from .receiver import receiver
from .service import ACCEPTED, Report, stats

RATE = 10_000
COPIES = 100
CHECKPOINT_SECONDS = 10
EMIT_MILLIS, MARGIN_MILLIS = 1000, 500
DOCUMENT = re.compile(rb'\n\{"id":"(\d+@[^@]+)@[^\n]*?"seq_end":(\d+)')


def run(systole: Systole, args: argparse.Namespace) -> Report:
    source, folder = archive.prepare(args.work, copies.ORIGINALS), systole.work / "live"
    settings = [f"emit.interval.millis={EMIT_MILLIS}", f"checkpointInterval={CHECKPOINT_SECONDS * 1000}",
                f"cdn.map.location={archive.cdn_map(source)}", f"sessionStatsEndpoint={folder / 'reports'}"]
    emit = int(dict(setting.split("=", 1) for setting in [*settings, *systole.settings])["emit.interval.millis"])
    clear(folder)

    # For each session, the `hbseq` of each heartbeat and its place in the schedule.
    waiting: dict[bytes, deque[tuple[int, int]]] = defaultdict(deque)
    beats = list(itertools.islice(in_order(copies.heartbeats(source)), args.seconds * RATE // COPIES))
    with (folder / "heartbeats").open("wb") as file:
        for index, (beat, copy) in enumerate(itertools.product(beats, range(COPIES))):
            file.write(beat.renamed(copy))
            waiting[b"%b@%b%b" % (beat.session[0], copies.name(copy), beat.session[1])].append((beat.number, index))

    requests: list[tuple[float, bytes]] = []
    with (broker.topic(args.work, folder, RATE) as topic, receiver(lambda *it: requests.append(it)) as sink,
          stats(systole, folder, [f"sourceEndpoint={topic.endpoint}", *sink, *settings]) as job):
        job.reach("ready", 1)
        sent, start = topic.send(folder / "heartbeats")
        job.expect({ACCEPTED: len(beats) * COPIES, "open_sessions": len(waiting)})
        checkpoints = job.metrics()["checkpoints_total"]
        # A stop would hasten the last documents.
        time.sleep((emit + MARGIN_MILLIS) / 1000)
        job.stop()

    millis, documents = [], 0
    for received, body in sorted(requests, key=lambda request: request[0]):
        for session, newest in DOCUMENT.findall(body):
            documents += 1
            queue = waiting[session]
            while queue and queue[0][0] <= int(newest):
                millis.append((received - start - queue.popleft()[1] / RATE) * 1000)
    if len(millis) != sent or min(millis) <= 0:
        raise Failure(f"documents showed {len(millis):,} of {sent:,} heartbeats, or showed one before it was sent")
    shutil.rmtree(folder)

    millis.sort()
    median, high, longest = (millis[math.ceil(sent * share) - 1] for share in (0.5, 0.99, 1))
    limit = emit + MARGIN_MILLIS
    return ((f"{sent:,} heartbeats of {len(waiting):,} sessions at {RATE:,} a second, {documents:,} documents, "
             f"{checkpoints:.0f} checkpoints.\nEach heartbeat is timed from when it was due to be sent to Kafka, "
             "until the receiver has a document that covers it."),
            [("emit.interval.millis", "Median", f"99th percentile (at most {limit:,} ms)", "Longest"),
             (str(emit), f"{median:,.0f} ms", f"{high:,.0f} ms {verdict(high <= limit)}", f"{longest:,.0f} ms")])


def in_order(beats: Iterable[Heartbeat]) -> Iterator[Heartbeat]:
    """Those that extend an open session. No document's `seq_end` would tell when another took effect."""
    newest: dict[tuple[bytes, bytes], int] = {}
    for beat in beats:
        if beat.number > newest[beat.session] if beat.session in newest else beat.number == 0:
            newest[beat.session] = beat.number
            yield beat
