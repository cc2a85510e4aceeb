"""What a player does: start-up, stalls, seeks, ads and errors."""
import random
from collections.abc import Iterator
from typing import NamedTuple

from .times import MINUTE

(PLAY, PAUSE, INTERRUPT, RESUME, COMPLETE, BUFFER, BUFFERED, SEEK, SOUGHT,
 AD, AD_END, INIT, PREPARING, BREAK, BREAK_END) = range(1, 16)

LADDER = [400, 800, 1400, 2200, 3400, 5000, 7800]
MINOR_ERRORS = ["E404", "E503", "SEGMENT_TIMEOUT", "DRM_RENEW", "-12889", "manifest stale"]
FATAL_ERRORS = ["E403", "E503", "DRM_DENIED", "DECODER_FAILED", "-11800"]


class Change(NamedTuple):
    """Something that a player does, `wait` ms after the previous thing."""
    wait: int
    ps: int | None = None
    br: int | None = None
    err: str | None = None
    fatal: bool = False
    end: bool = False


def ad_break(rng: random.Random) -> Iterator[Change]:
    yield Change(rng.randint(1, 300), BREAK)
    for _ in range(rng.randint(1, 3)):
        yield Change(rng.randint(20, 400), AD)
        if rng.random() < 0.1:
            yield Change(rng.randint(500, 5000), BUFFER)
            if rng.random() < 0.6:
                yield Change(rng.randint(200, 3000), AD)
        yield Change(rng.choice((6000, 15_000, 30_000)), AD_END)
    yield Change(rng.randint(10, 200), BREAK_END)


def buffering(rng: random.Random, wait: int) -> Iterator[Change]:
    yield Change(wait, BUFFER)
    length = 50 + min(int(rng.lognormvariate(7.2, 1.1)), 90_000)
    if rng.random() < 0.6:
        yield Change(length, BUFFERED)
        length = rng.randint(5, 200)
    yield Change(length, PLAY)


def start_up(rng: random.Random, pre_roll: bool, quirk: str) -> Iterator[Change]:
    """Up to the first play, or to the end of a session that never plays."""
    yield Change(0, INIT)
    yield Change(rng.randint(50, 600), PREPARING, br=rng.choice(LADDER[:4]))
    fate = 1.0 if quirk else rng.random()
    if fate < 0.08:
        yield Change(rng.randint(50, 600), BUFFER)
        if fate < 0.025:
            yield Change(rng.randint(200, 9000), err=rng.choice(FATAL_ERRORS), fatal=True)
        yield Change(rng.randint(200, 30_000), end=True)
    if pre_roll:
        yield from ad_break(rng)
    yield from buffering(rng, 11 * MINUTE if quirk == "slow_start" else rng.randint(20, 400))


def incident(rng: random.Random, wait: int) -> Iterator[Change]:
    """One thing that happens during play; afterwards the player plays again or has ended."""
    kind = rng.random()
    if kind < 0.52:
        yield Change(wait, br=rng.choice(LADDER))
    elif kind < 0.66:
        yield from buffering(rng, wait)
    elif kind < 0.77:
        yield Change(wait, SEEK)
        if rng.random() < 0.25:
            yield Change(rng.randint(10, 200), BUFFER)
        yield Change(rng.randint(100, 1500), SOUGHT)
        if rng.random() < 0.75:
            yield from buffering(rng, rng.randint(5, 300))
        else:
            yield Change(rng.randint(5, 300), PLAY, br=rng.choice(LADDER))
    elif kind < 0.85:
        yield Change(wait, PAUSE if kind < 0.84 else INTERRUPT)
        yield Change(500 + int(rng.expovariate(1 / 30_000)), RESUME)
        yield Change(rng.randint(10, 300), PLAY)
    elif kind < 0.92:
        yield Change(wait, br=rng.choice(LADDER))
        yield from ad_break(rng)
        if rng.random() < 0.3:
            yield from buffering(rng, rng.randint(5, 300))
        else:
            yield Change(rng.randint(5, 300), PLAY)
    elif kind < 0.996:
        code = rng.choice(MINOR_ERRORS)
        yield Change(wait, err=code)
        while rng.random() < 0.3:
            yield Change(rng.randint(100, 4000), err=code)
    else:
        yield Change(wait, err=rng.choice(FATAL_ERRORS), fatal=True)
        if rng.random() < 0.8:
            yield Change(rng.randint(10, 2000), end=True)


def behaviour(rng: random.Random, pre_roll: bool, quirk: str) -> Iterator[Change]:
    """What a player does, for ever; the reader stops at an end or at the session's length."""
    yield from start_up(rng, pre_roll, quirk)
    mean_wait = 12_000 if quirk in ("borders", "ties", "any_state", "early_events") else 55_000
    while True:
        wait = 1 + int(rng.expovariate(1 / mean_wait))
        if quirk == "any_state":
            yield Change(wait // 2, rng.choice((*range(16), 99, PLAY, BUFFER, BUFFER, BUFFERED)),
                         br=rng.choice((None, None, 0, *LADDER[:3])))
            if rng.random() < 0.08:
                yield Change(0, err=rng.choice((" E403 ", "E503", "é")), fatal=rng.random() < 0.5)
        else:
            yield from incident(rng, wait)
