"""What happens in a view, and the CMCD lines in which hls.js, dash.js and Shaka Player tell of it."""
import random
from collections.abc import Iterator
from typing import NamedTuple

TICK = 30_000
BITRATES = [400, 800, 1600, 3000, 5000, 8000]


class View(NamedTuple):
    session: str
    content: str
    stream_type: str
    host: str


class Moment(NamedTuple):
    """A reason to report, with CMCD's names for the event and the state."""

    time: int  # ms since the wish to play
    event: str
    state: str
    bitrate: int


def changes(rng: random.Random, length: int) -> Iterator[Moment]:
    """All but the ticks, in order of time."""
    bitrate = rng.choice(BITRATES[:3])
    time = 200 + int(rng.lognormvariate(6.5, 0.7))
    yield Moment(0, "ps", "s", 0)
    yield Moment(time // 3, "bc", "s", bitrate)
    yield Moment(time // 2, "rr", "s", bitrate)
    if rng.random() < 0.03:  # the viewer leaves, or the video fails to start
        if rng.random() < 0.3:
            yield Moment(time, "e", "f", bitrate)
        return
    yield Moment(time, "ps", "p", bitrate)
    while (time := time + 1 + int(rng.expovariate(1 / 300_000))) < length:
        kind = rng.choice(("bitrate", "bitrate", "bitrate", "r", "k", "a"))
        if kind == "bitrate":
            bitrate = rng.choice(BITRATES)
            yield Moment(time, "bc", "p", bitrate)
            continue
        yield Moment(time, "ps", kind, bitrate)
        if kind == "k":
            yield Moment(time + 8, "ps", "r", bitrate)
        time += 100 + int(rng.expovariate(1 / (20_000 if kind == "a" else 1500)))
        if time >= length:
            return
        yield Moment(time, "ps", "p", bitrate)
    ending = rng.random()  # a tab that is closed sends nothing
    if ending < 0.02:
        yield Moment(length, "e", "f", bitrate)
    elif ending < 0.4:
        yield Moment(length, "ps", "e", bitrate)


def watch(rng: random.Random, length: int) -> Iterator[Moment]:
    """Every report of a view. Ticks go on until the tab is closed, which may be after the end."""
    moments = sorted(changes(rng, length), key=lambda moment: moment.time)
    last = moments[-1]
    if last.state in "ef":
        closed = last.time + int(rng.expovariate(1 / 45_000))
    else:
        closed = last.time if last.state == "s" else length
    tick = rng.randint(5, 20)
    for moment, until in zip(moments, [*(later.time for later in moments[1:]), closed]):
        yield moment
        while tick < until:
            yield moment._replace(time=tick, event="t")
            tick += TICK + rng.randint(0, 3)


class Player:
    """Writes the keys that all three send. Like them, it sorts keys by name."""

    def __init__(self, rng: random.Random, view: View) -> None:
        self.rng, self.view = rng, view
        self.has_started = False

    def own_keys(self, moment: Moment) -> dict[str, object]:
        raise NotImplementedError

    def line(self, moment: Moment, number: int, clock: int) -> str:
        keys: dict[str, object] = {"cid": f'"{self.view.content}"', "e": moment.event, "sid": f'"{self.view.session}"',
                                   "sn": number, "sta": moment.state, "ts": clock, "v": 2}
        if moment.bitrate:
            keys["st"] = self.view.stream_type
        if moment.state == "p" and not self.has_started:
            self.has_started = True
            keys["msd"] = moment.time
        if moment.event == "e":
            keys["ec"] = f'("{self.rng.choice((27, 1001, 1002, 3016))}")'
        if moment.event == "rr":
            first_byte = self.rng.randint(5, 200)
            keys.update(rc=200, ttfb=first_byte, ttlb=first_byte + self.rng.randint(0, 300),
                        url=f'"https://{self.view.host}/v/{self.view.content}/chunk-00001.m4s"')
        keys.update(self.own_keys(moment))
        return ",".join(f"{key}={value}" for key, value in sorted(keys.items()))

    def buffer(self, moment: Moment) -> int:
        return self.rng.randint(100, 300) * 100 if moment.state in "pa" else 0

    def throughput(self) -> int:
        return self.rng.randint(50, 900) * 100


class HlsJs(Player):
    def own_keys(self, moment: Moment) -> dict[str, object]:
        if not moment.bitrate:
            return {"sf": "h"}
        return {"bl": f"({self.buffer(moment)})", "br": f"({moment.bitrate})", "mtp": f"({self.throughput()})",
                "sf": "h"}


class DashJs(Player):
    def own_keys(self, moment: Moment) -> dict[str, object]:
        if moment.event == "t" or not moment.bitrate:
            return {"sf": "d"}
        tracks, top = f"({moment.bitrate};v 128;a)", f"({BITRATES[-1]};v 128;a)"
        return {"bl": f"({self.buffer(moment)};v {self.buffer(moment)};a)", "br": tracks,
                "lab": f"({BITRATES[0]};v 128;a)", "mtp": f"({self.throughput()};v)", "pb": tracks, "sf": "d",
                "tb": top, "tpb": top}


class Shaka(Player):
    def own_keys(self, moment: Moment) -> dict[str, object]:
        # It has no word for starting but that for a stall.
        keys: dict[str, object] = {"sta": "r"} if moment.state == "s" else {}
        if moment.bitrate:
            keys.update(br=f"({moment.bitrate})", sf="d")
        return keys
