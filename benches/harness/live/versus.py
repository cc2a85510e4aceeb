"""Heartbeats a CPU-second, against the same live job on Flink.

A producer sends to each side at the same steady rate. From a backlog, the faster side would merge more updates and take
fewer checkpoints, and so do less work.
"""

import argparse
import json
import shutil

from .. import archive
from ..process import MIB, Failure, clear, log, verdict
from ..systole import Systole
from . import broker, peer, updates
from .peer import CHECKPOINT_MILLIS, EMIT_MILLIS, Workload
from .service import READ, Report, file_sinks, stats

LIMIT = 8
STATE_TO_MEMORY = 5
# Enough for all sessions of the archive. Flink's heap is larger still.
HEAP_MEMORY_MB = 4096


def heap_workload(args: argparse.Namespace) -> Workload:
    source = archive.prepare(args.work, args.archive_sessions)
    warm_up = archive.prepare(args.work, max(args.archive_sessions // 3, 1))
    return Workload("heap", source, warm_up, args.heap_rate, HEAP_MEMORY_MB)


def rocksdb_workload(args: argparse.Namespace) -> Workload:
    source = archive.prepare_audience(args.work, args.wide_sessions)
    warm_up = archive.prepare_audience(args.work, max(args.wide_sessions // 5, 1))
    return Workload("rocksdb", source, warm_up, args.wide_rate, args.wide_memory)


def heap(systole: Systole, args: argparse.Namespace) -> Report:
    return compare(systole, args, heap_workload(args))


def rocksdb(systole: Systole, args: argparse.Namespace) -> Report:
    return compare(systole, args, rocksdb_workload(args))


def compare(systole: Systole, args: argparse.Namespace, workload: Workload) -> Report:
    flink, flink_output = peer.run(args.work, workload, args.reuse_flink)
    folder = systole.work / "live"
    clear(folder)
    with broker.running(folder) as address, workload.topic(args.work, address) as topic:
        settings = [f"sourceEndpoint={topic.endpoint}", *file_sinks(folder / "results"),
                    f"cdn.map.location={archive.cdn_map(workload.source)}", f"memory.limit.mb={workload.memory_mb}",
                    f"checkpointInterval={CHECKPOINT_MILLIS}", f"emit.interval.millis={EMIT_MILLIS}"]
        with stats(systole, folder, settings, "--summary", folder / "summary.json") as job:
            job.reach("ready", 1)
            sent, _ = topic.send(workload.source)
            job.reach(READ, sent, every=0.05)
            _, peak = job.memory()
            streaming = job.stop()
        checkpoints = json.loads((folder / "summary.json").read_text())["checkpoints"]
        with stats(systole, folder, settings, "--drain") as job:
            closing = job.finish()
    log(f"systole: {streaming:.2f} s of CPU, and {closing:.2f} s to start again and close the sessions")
    if sent != flink.heartbeats:
        raise Failure(f"Systole was sent {sent:,} heartbeats, and Flink {flink.heartbeats:,}")
    theirs, ours = updates.check(flink_output, folder / "results")
    shutil.rmtree(folder)

    def row(name: str, seconds: float, output: updates.Output, checkpoints: float, peak: int) -> tuple[str, ...]:
        return (name, f"{output.updates:,}", f"{checkpoints:.0f}", f"{peak / MIB:,.0f} MiB", f"{seconds:.2f} s",
                f"{sent / seconds:,.0f}")

    ratio = flink.cpu_seconds / (streaming + closing)
    state = f"Flink's keys and values take {flink.state_bytes / MIB:,.0f} MiB"
    if workload.backend == "rocksdb":
        times = flink.state_bytes / MIB / workload.memory_mb
        state += (f", {times:.1f} times the {workload.memory_mb} MB allowed (at least {STATE_TO_MEMORY}: "
                  f"{verdict(times >= STATE_TO_MEMORY)})")
    return ((f"{sent:,} heartbeats of {ours.reports:,} sessions, sent to {broker.PARTITIONS} partitions at "
             f"{workload.rate:,} a second.\nChanged documents go to files every {EMIT_MILLIS // 1000} s, with a "
             f"checkpoint every {CHECKPOINT_MILLIS // 1000} s; at the end all sessions close.\n{state}.\n"
             f"Systole's time is that of a run and of the --drain that follows it ({closing:.2f} s). Flink's is that of "
             f"a job in a warm JVM,\nless {flink.compiler_seconds:.2f} s of JIT compiler. The "
             f"{ours.documents:,} final documents and {ours.reports:,} reports are equal."),
            [("Job", "Updates", "Checkpoints", "Peak RSS", "CPU time", "Heartbeats a CPU-second",
              f"Against Flink (at least {LIMIT}x)"),
             (*row(f"Flink on {workload.backend}", flink.cpu_seconds, theirs, flink.checkpoints, flink.peak_bytes), ""),
             (*row("Systole", streaming + closing, ours, checkpoints, peak), f"{ratio:.1f}x {verdict(ratio >= LIMIT)}")])
