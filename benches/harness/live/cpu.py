"""CPU time per heartbeat: draining Kafka, against `stats` on files."""

import argparse
import json
import shutil
import statistics
from dataclasses import replace
from pathlib import Path

from .. import archive
from ..process import Failure, clear, files_under, log, verdict
from ..systole import Systole
from . import broker
from .service import READ, Report, file_sinks, stats

LIMIT = 1.5
CHECKPOINT_SECONDS = 10
# The archive's first objects are enough for a steady figure. Each has at most 32 MB.
OBJECTS = 40


def run(systole: Systole, args: argparse.Namespace) -> Report:
    whole = archive.prepare(args.work, args.archive_sessions)
    source, folder = systole.work / "excerpt", systole.work / "live"
    clear(source)
    for path in files_under(whole)[:OBJECTS]:
        shutil.copy(path, source)
    summary = folder / "summary.json"
    settings = [*file_sinks(folder), f"cdn.map.location={archive.cdn_map(whole)}"]

    on_files = {}
    for name, files in (("sorted files", replace(systole, runs=1).sort(source).output), ("the archive", source)):
        times = []
        for _ in range(args.runs):
            clear(folder)
            with stats(systole, folder, [f"sourceEndpoint={files}", *settings], "--summary", summary) as job:
                times.append(job.finish())
            log(f"stats on {name}: {times[-1]:.2f} s of CPU")
        on_files[name] = statistics.median(times)
    heartbeats, expected = json.loads(summary.read_text())["read"], results(folder)

    times, kafka = [], systole.work / "kafka"
    clear(kafka)
    with broker.topic(args.work, kafka) as topic:
        settings += [f"sourceEndpoint={topic.endpoint}", f"checkpointInterval={CHECKPOINT_SECONDS * 1000}"]
        # The backlog is made first, so that the job drains one and does not follow the producer.
        sent = sum(topic.send(path)[0] for path in files_under(source))
        for _ in range(args.runs):
            clear(folder)
            with stats(systole, folder, settings, "--summary", summary) as job:
                job.reach(READ, sent, every=0.05)
                seconds = job.stop()
            counts = json.loads(summary.read_text())
            with stats(systole, folder, settings, "--drain") as job:
                closing = job.finish()
            log(f"stats on Kafka: {seconds:.2f} s of CPU, and {closing:.2f} s to close the sessions")
            times.append(seconds + closing)
    if not heartbeats == sent == counts["read"] or not all(expected) or results(folder) != expected:
        raise Failure(f"the results from Kafka, in {folder}, differ from those of stats on {source}")
    shutil.rmtree(folder)
    shutil.rmtree(kafka)

    seconds = statistics.median(times)
    rows = [("Source", "CPU time", "Per heartbeat", f"Kafka takes (at most {LIMIT}x)"),
            ("Kafka", f"{seconds:.2f} s", f"{seconds / heartbeats * 1e6:.2f} µs", "")]
    rows += [(name.capitalize(), f"{other:.2f} s", f"{other / heartbeats * 1e6:.2f} µs",
              f"{seconds / other:.2f}x {verdict(seconds / other <= LIMIT)}") for name, other in on_files.items()]
    return ((f"{heartbeats:,} heartbeats, as one backlog in {broker.PARTITIONS} partitions, with "
             f"{counts['checkpoints']} checkpoints.\nUser and system time of whole processes, the median of "
             f"{args.runs}; for Kafka a run and the --drain that closes its sessions.\nThe {len(expected[0]):,} "
             f"final documents and {len(expected[1]):,} reports equal those from the archive."), rows)


def results(folder: Path) -> tuple[dict[int, int], list[int]]:
    """Hashes of the last document of each id, less the time of writing, and of all reports."""
    documents: dict[int, int] = {}
    reports: list[int] = []
    for path in files_under(folder / "intervals"):
        with path.open("rb") as file:
            for line in file:
                head, _, rest = line.partition(b'"lastupdatets":"')
                documents[hash(head[:head.index(b",")])] = hash((head, rest[rest.index(b'"'):]))
    for path in files_under(folder / "reports"):
        with path.open("rb") as file:
            reports += map(hash, file)
    return documents, sorted(reports)
