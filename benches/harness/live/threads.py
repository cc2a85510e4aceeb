"""The busiest thread's share of the CPU time, which bounds what more cores can gain."""

import argparse
import shutil

from .. import archive
from ..process import clear, exact_cpu_seconds, thread_cpu_seconds, verdict
from ..systole import Systole
from . import broker
from .service import READ, Report, file_sinks, stats

PARALLELISM = 16
LIMIT = 0.12


def run(systole: Systole, args: argparse.Namespace) -> Report:
    source = archive.prepare(args.work, args.archive_sessions)
    kafka, folder = systole.work / "kafka", systole.work / "live"
    rows = [("Partitions", "CPU time", "Threads", "The next busiest", "The busiest", f"Its share (at most {LIMIT:.0%})")]
    clear(kafka)
    with broker.running(kafka) as address:
        for partitions in (PARALLELISM, 1):
            with broker.producing(args.work, address, name=f"in-{partitions}", partitions=partitions) as topic:
                sent, _ = topic.send(source)
            clear(folder)
            settings = [f"sourceEndpoint={topic.endpoint}", *file_sinks(folder), f"parallelism={PARALLELISM}",
                        f"cdn.map.location={archive.cdn_map(source)}", "checkpointInterval=2000"]
            with stats(systole, folder, settings) as job:
                job.reach(READ, sent, every=0.1)
                job.await_checkpoint()
                threads, whole = thread_cpu_seconds(job.process.pid), exact_cpu_seconds(job.process.pid)
            (share, name), (next_share, next_name), *_ = sorted(
                ((seconds / whole, name) for (_, name), seconds in threads.items()), reverse=True)
            rows.append((str(partitions), f"{whole:.2f} s", str(len(threads)), f"{next_name} {next_share:.1%}", name,
                         f"{share:.1%} {verdict(share <= LIMIT)}"))
    shutil.rmtree(kafka)
    shutil.rmtree(folder)
    return ((f"a backlog of {sent:,} heartbeats goes from Kafka to files with parallelism={PARALLELISM}.\nCPU time from "
             "the start of the process until a checkpoint covers them; one is due every 2 s."), rows)
