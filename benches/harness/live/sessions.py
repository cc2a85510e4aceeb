"""Whether a session costs the same at any age, in any order, and when one of its labels keeps changing."""

import argparse
import random
import shutil
import statistics
import time
from collections.abc import Sequence
from pathlib import Path

from .. import archive
from ..process import MIB, Failure, exact_cpu_seconds, log, verdict
from ..systole import Systole
from .cpu import results
from .receiver import receiver
from .service import Report, Service, stats
from .viewers import PERIOD, Viewer
from .watched import AMPLE_MEMORY, WatchedFolder

AGE_LIMIT, SHUFFLED_LIMIT, MOVING_LIMIT = 1.5, 5, 1.5
MINUTE = 60_000

AGES = {"7 minutes": 7 * MINUTE, "24 hours": 24 * 60 * MINUTE}
ROUNDS, IDLE_ROUNDS = 30, 15
ROUND_SECONDS, EMIT_MILLIS, CHECKPOINT_MILLIS = 0.3, 50, 150

SHUFFLED_SIZES = (15_000, 60_000)
# At 20 s, the gaps in a part of the shuffled heartbeats would come near the limit of 2,000 open sessions for a key.
SHUFFLED_PERIOD = 10_000

MOVING_SESSIONS, MOVING_MILLIS = 500, 120 * MINUTE


def new_folder(systole: Systole, args: argparse.Namespace) -> WatchedFolder:
    return WatchedFolder(systole, archive.prepare_audience(args.work, 1))


def load(job: Service, folder: WatchedFolder, viewers: Sequence[Viewer], heartbeats: int, file_records: int,
         moves: bool = False) -> None:
    """Sends so many heartbeats of each viewer, in order of time, and waits for a checkpoint of them."""
    step = max(file_records // len(viewers), 1)

    def write(first: int) -> Path:
        numbers = range(first, min(first + step, heartbeats))
        return folder.add_lines([viewer.heartbeat(number, moves=moves) for number in numbers for viewer in viewers])

    folder.follow(job, map(write, range(0, heartbeats, step)))
    folder.check(job, len(viewers))
    job.await_checkpoint()


def age(systole: Systole, args: argparse.Namespace) -> Report:
    viewers = [Viewer(number) for number in range(args.age_sessions)]
    rows, costs = [("Age", "Checkpoints", "CPU a round", "Of that, fixed", "Per heartbeat", f"At most {AGE_LIMIT}x")], []
    for name, millis in AGES.items():
        log(f"sessions of {name}")
        checkpoints, whole, fixed = round_costs(systole, args, viewers, millis // PERIOD - ROUNDS // 2)
        costs.append((whole - fixed) / len(viewers))
        if costs[-1] <= 0:
            raise Failure("the heartbeats cost too little to be measured; raise --age-sessions")
        ratio = costs[-1] / costs[0]
        rows.append((name, f"{checkpoints:.0f}", f"{whole * 1000:.1f} ms", f"{fixed * 1000:.1f} ms",
                     f"{costs[-1] * 1e6:.1f} µs", f"{ratio:.2f}x {verdict(ratio <= AGE_LIMIT)}" if costs[1:] else ""))
    return ((f"{len(viewers):,} sessions of each age get one heartbeat each in {ROUNDS} rounds, with a flush to a bulk "
             "receiver and a checkpoint after each.\nThe fixed cost of a round, which is subtracted, is measured in "
             f"{IDLE_ROUNDS} more that have a single heartbeat."), rows)


def round_costs(systole: Systole, args: argparse.Namespace, viewers: Sequence[Viewer],
                history: int) -> tuple[float, float, float]:
    """The checkpoints during the full rounds, the CPU seconds of one, and those of as long a time with one heartbeat."""
    folder = new_folder(systole, args)
    bodies: list[bytes] = []
    with receiver() as sink, stats(systole, folder.folder, [*sink, *folder.settings, "checkpointInterval=2000"]) as job:
        load(job, folder, viewers, history, file_records=50_000)
        job.stop()
    folder.restart()
    settings = [*folder.settings, f"emit.interval.millis={EMIT_MILLIS}", f"checkpointInterval={CHECKPOINT_MILLIS}"]
    with (receiver(lambda _, body: bodies.append(body)) as sink,
          stats(systole, folder.folder, [*sink, *settings]) as job):

        def send_round(audience: Sequence[Viewer], number: int) -> None:
            """Waits on the receiver, since asking the service would cost it CPU time."""
            end, mark = time.monotonic() + ROUND_SECONDS, b'"seq_end":%d,' % number
            bodies.clear()
            folder.add_lines([viewer.heartbeat(number) for viewer in audience])
            job.wait("documents", lambda: sum(body.count(mark) for body in bodies) >= len(audience))
            time.sleep(max(end - time.monotonic(), CHECKPOINT_MILLIS / 1000))

        def measure(audience: Sequence[Viewer], numbers: range) -> tuple[float, float]:
            """CPU seconds and seconds."""
            cpu, start = exact_cpu_seconds(job.process.pid), time.monotonic()
            for number in numbers:
                send_round(audience, number)
            return exact_cpu_seconds(job.process.pid) - cpu, time.monotonic() - start

        # The first round reads the state that the restart has not.
        send_round(viewers, history)
        job.await_checkpoint()
        before, last = job.metrics()["checkpoints_total"], history + ROUNDS
        cpu, seconds = measure(viewers, range(history + 1, last + 1))
        checkpoints = job.metrics()["checkpoints_total"] - before
        idle_cpu, idle_seconds = measure([Viewer(len(viewers))], range(IDLE_ROUNDS))
        folder.check(job, len(viewers) + 1)
    if checkpoints < ROUNDS:
        raise Failure(f"there were only {checkpoints:.0f} checkpoints in {ROUNDS} rounds")
    shutil.rmtree(folder.folder)
    return checkpoints, cpu / ROUNDS, idle_cpu / idle_seconds * seconds / ROUNDS


def shuffled(systole: Systole, args: argparse.Namespace) -> Report:
    def drain(lines: list[bytes]) -> tuple[float, object]:
        """CPU seconds, and the results."""
        folder = new_folder(systole, args)
        folder.add_lines(lines)
        settings = [*folder.settings, f"intervalStatsEndpoint={folder.folder / 'intervals'}"]
        with stats(systole, folder.folder, settings, "--drain") as job:
            seconds = job.finish()
        documents, reports = results(folder.folder)
        if len(reports) != 1:
            raise Failure(f"the heartbeats in {folder.watched} made {len(reports)} sessions, not one")
        shutil.rmtree(folder.folder)
        return seconds, (documents, reports)

    viewer = Viewer(0)
    fixed = statistics.median(drain([viewer.heartbeat(0)])[0] for _ in range(args.runs))
    rows, costs = [("Heartbeats", "In order", "Shuffled", f"At most {SHUFFLED_LIMIT}x")], []
    for size in SHUFFLED_SIZES:
        lines = [viewer.heartbeat(number, SHUFFLED_PERIOD) for number in range(size)]
        in_order, expected = drain(lines)
        random.Random(size).shuffle(lines)
        runs = [drain(lines) for _ in range(args.runs)]
        if any(found != expected for _, found in runs):
            raise Failure(f"{size:,} heartbeats give other results when they are shuffled")
        costs.append(statistics.median(seconds for seconds, _ in runs) - fixed)
        ratio = costs[-1] / costs[0]
        rows.append((f"{size:,}", f"{in_order - fixed:.3f} s", f"{costs[-1]:.3f} s",
                     f"{ratio:.1f}x {verdict(ratio <= SHUFFLED_LIMIT)}" if costs[1:] else ""))
    return ((f"one session, from a watched folder to files with --drain. Its results are the same in both orders.\n"
             f"CPU time of the process, less the {fixed:.3f} s that it takes for one heartbeat; shuffled, the median of "
             f"{args.runs}."), rows)


def moving(systole: Systole, args: argparse.Namespace) -> Report:
    viewers, peaks = [Viewer(number) for number in range(MOVING_SESSIONS)], []
    for moves in (False, True):
        folder = new_folder(systole, args)
        settings = [*folder.settings, "checkpointInterval=1000", AMPLE_MEMORY]
        with receiver() as sink, stats(systole, folder.folder, [*sink, *settings]) as job:
            # With small files, records on their way hide little of the difference.
            load(job, folder, viewers, MOVING_MILLIS // PERIOD, file_records=1_000, moves=moves)
            peaks.append(job.memory()[1])
        shutil.rmtree(folder.folder)
    still, moved = peaks
    return ((f"{MOVING_SESSIONS} open sessions of two hours, with {AMPLE_MEMORY}.\nThe whole process, once a checkpoint "
             "covers them."),
            [("lat", "Peak RSS", f"At most {MOVING_LIMIT}x"), ("Still", f"{still / MIB:,.0f} MiB", ""),
             ("New in each heartbeat", f"{moved / MIB:,.0f} MiB",
              f"{moved / still:.2f}x {verdict(moved / still <= MOVING_LIMIT)}")])
