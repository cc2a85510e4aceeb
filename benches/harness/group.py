"""Measure how long a copy in a Kafka group takes to go on with the partitions of one that was killed."""

import argparse
import shutil
import statistics
import time
from pathlib import Path

from . import archive
from .live import broker, copies, servers
from .live.copies import Batch
from .live.receiver import receiver
from .live.service import ACCEPTED, DUPLICATES, READ, Service, stats
from .process import CORES, MIB, Failure, clear, log, positive, print_table, verdict
from .systole import Systole

LIMIT = 5
# The sessions that are copied.
ORIGINALS = 200


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--sessions", type=positive, default=100_000, metavar="N",
                        help="the open sessions that are handed over (default: 100000)")


def run(args: argparse.Namespace) -> None:
    systole, originals = Systole.from_options(args), min(ORIGINALS, max(args.sessions // args.runs, 1))
    count, source, folder = args.sessions // originals, archive.prepare(args.work, originals), systole.work / "group"
    sessions = count * originals
    # Each session's last heartbeat is kept back. It is accepted only if the session has been restored.
    beats = list(copies.heartbeats(source))
    last = {beat.session: beat.number for beat in sorted(beats, key=lambda beat: beat.number) if beat.number}
    history = Batch(beat for beat in beats if beat.number != last.get(beat.session))
    endings = Batch(beat for beat in beats if beat.number == last.get(beat.session))
    clear(folder)

    with servers.s3(folder) as store, broker.topic(args.work, folder) as topic, receiver() as sink:
        env = {"AWS_ENDPOINT_URL": store.url}
        settings = [*sink, f"sourceEndpoint={topic.endpoint}", "source.keyed=true", "kafka.group.id=bench",
                    "kafka.session.timeout.ms=6000", "kafka.heartbeat.interval.ms=500", "checkpointInterval=10000",
                    f"checkpointEndpoint=s3://{servers.BUCKET}/checkpoints", "app.session.timeout=3600000",
                    f"cdn.map.location={archive.cdn_map(source)}"]
        with stats(systole, folder, settings, env=env) as job:
            job.reach("ready", 1)
            log(f"loading {sessions:,} sessions")
            for copy in range(count):
                send(topic, history, copy, folder)
                job.reach(READ, (copy + 1) * history.records)
            job.expect({ACCEPTED: count * history.distinct, "open_sessions": sessions})
            job.await_checkpoint()
        times, size = [], 0.0
        for copy in range(min(args.runs, count)):
            send(topic, endings, copy, folder)
            with stats(systole, folder, settings, env=env) as job:
                times.append(take_over(job, endings.distinct))
                log(f"hand-over: {times[-1][0]:.2f} s to the first record, {times[-1][1]:.2f} s to the last")
                job.expect({DUPLICATES: endings.records - endings.distinct, "open_sessions": sessions})
                size = job.metrics()["checkpoint_size_bytes"]
                job.await_checkpoint()
    shutil.rmtree(folder)

    first, every = (statistics.median(column) for column in zip(*times, strict=True))
    print(f"\ngroup, {CORES} cores: a copy takes over {broker.PARTITIONS} partitions with {sessions:,} open sessions, "
          f"in {size / MIB:,.0f} MiB of checkpoints on SeaweedFS,\nfrom one that was killed. The broker is "
          f"Apache Kafka. Medians of {len(times)}, as /metrics shows them.\n")
    print_table([("From the assignment to", "Measured", f"Under {LIMIT} s"),
                 ("The first accepted heartbeat", f"{first:.2f} s", verdict(first < LIMIT)),
                 ("The waiting heartbeats of every partition", f"{every:.2f} s", verdict(every < LIMIT))])


def send(topic: broker.Topic, batch: Batch, copy: int, folder: Path) -> None:
    batch.write(folder / "batch.json", copy)
    topic.send(folder / "batch.json")


def take_over(job: Service, waiting: int) -> tuple[float, float]:
    """The seconds until one heartbeat is accepted, and until all are, from the last look that showed no partition."""
    looks: list[float] = []

    def is_assigned() -> bool:
        asked, assigned = time.monotonic(), job.metrics()["partitions_assigned"] > 0
        looks.extend([] if assigned else [asked])
        return assigned

    job.wait("an assignment", is_assigned, every=0.01)
    if not looks:
        raise Failure("the assignment came too soon to be timed")
    job.reach(ACCEPTED, 1, every=0.01)
    first = time.monotonic() - looks[-1]
    job.reach(ACCEPTED, waiting, every=0.01)
    return first, time.monotonic() - looks[-1]
