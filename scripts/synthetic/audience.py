"""Who watches what and when, and the order in which their heartbeats arrive."""
import heapq
import itertools
import math
import random
from collections.abc import Iterator
from typing import Any

from .labels import TITLE_ENDS, TITLE_STARTS, address, stream_url, uuid
from .session import GAPS, Platform, Session
from .times import DAY, HOUR, MINUTE, utc

# pt, os, dt, dm, dmfg, share of sessions
DEVICES = [("Roku", "RokuOS", "Settop", "R4660", "Acme", 5),
           ("osprey", "Android", "Settop", "C71", "Birch", 4),
           ("tvOS", "tvOS", "Settop", "TV6,2", "Cedar", 3),
           ("iOS", "iOS", "Mobile", "P11,8", "Cedar", 3),
           ("Android", "Android", "Mobile", "G973", "Dune", 3),
           ("web", "Windows", "Desktop", "PC", "Elm", 2)]
FIELDS = [
    "vid", "sid", "hbseq", "sst", "st", "ps", "br", "afps", "bl", "pht", "cl", "sevs", "cid",
    "ppid", "an", "url", "streamID", "strmt", "lv", "pt", "ptv", "ct", "ip", "lat", "long", "did",
    "serialNumber", "deviceAdID", "os", "osVer", "dn", "dt", "dm", "dmfg", "dl", "isDai", "daiType",
    "appSessionID", "launchType", "startType", "customerType", "playerSettings", "targetGroup",
    "isRestartEligible", "bitrateCapping", "liveAuthzCache", "isAdPlaying", "timestamp", "pver",
    "caps",
]  # the last two are unknown fields

# With --messy every second session takes the next of these, so 150 sessions show them all twice.
QUIRKS = [
    "aliases", "quoted", "borders", "ties", "fractional_afps", "braces", "no_first", "long_gap",
    "exact_gap", "near_gap", "clock_ahead", "clock_behind", "clock_past", "clock_future", "relabel",
    "no_vid", "lossy", "fractional_ms", "stateless", "slow_start", "early_events", "after_end",
    "odd_url", "odd_url", "odd_url", "long_labels", "sparse", "any_state", "shared_sid", "borders",
    "ties", "relabel", "any_state", "braces",
]
CLOCK_ERRORS = {"clock_ahead": 5 * HOUR, "clock_behind": -8 * HOUR,
                "clock_past": -49 * 365 * DAY, "clock_future": 17 * 365 * DAY}
ODD_URLS = ["https://EDGE-c3p4-EAST.CDN.EXAMPLE.NET:8443/v/1.m3u8", "https://example.com/v/1.m3u8",
            "not a url", "https://ssai.example.org/csm/1.m3u8", None,
            "https://ssai.example.org/csm/1.m3u8?yo.ap=nothing&x=1", "/v/1.m3u8"]


class Audience:
    """Makes sessions: a catalogue of assets, the platforms, and viewers who sometimes return."""

    def __init__(self, rng: random.Random) -> None:
        self.rng = rng
        titles = [f"{start} {end}" for start in TITLE_STARTS for end in TITLE_ENDS]
        rng.shuffle(titles)
        self.assets = [self.asset(title) for title in titles]
        self.popularity = list(itertools.accumulate(1 / (n + 3) for n in range(len(titles))))
        self.platforms: list[Platform] = []
        for index, (*labels, share) in enumerate(DEVICES):
            first = ("sid", "vid", "sst")[index % 3]  # always sent, so it can go without a comma
            order = [first, *rng.sample([key for key in FIELDS if key != first], len(FIELDS) - 1)]
            names = dict(zip(("pt", "os", "dt", "dm", "dmfg"), labels))
            self.platforms += [Platform(names, order if index else FIELDS, index % 2 == 1)] * share
        self.odd_urls = itertools.cycle(ODD_URLS)
        self.last = {"sid": 1, "vid": uuid(rng)}

    def asset(self, title: str) -> dict[str, Any]:
        kind = self.rng.choice(("VOD", "VOD", "VOD", "LIVE", "LIVE", "DVR"))
        live = kind == "LIVE"
        return {"an": title, "streamID": self.rng.randbytes(5).hex(), "strmt": kind,
                "lv": live, "cl": 0 if live else self.rng.randint(20, 150) * MINUTE}

    def session(self, start: int, quirk: str) -> Session:
        rng, choice = self.rng, self.rng.choice
        platform = choice(self.platforms)
        asset = rng.choices(self.assets, cum_weights=self.popularity)[0]
        located, dai = rng.random() < 0.6, rng.random() < 0.4
        labels = {
            **asset, **platform.labels,
            "sid": rng.getrandbits(choice((31, 31, 63))),
            "vid": self.last["vid"] if rng.random() < 0.05 else uuid(rng),
            "sst": start + CLOCK_ERRORS.get(quirk, 0),
            "cid": rng.randbytes(8).hex(), "ppid": rng.randbytes(6).hex(),
            "url": stream_url(rng, asset["streamID"]),
            "ptv": f"{rng.randint(3, 5)}.{rng.randint(0, 9)}.{rng.randint(0, 3)}",
            "ct": choice(("WiFi", "WiFi", "Ethernet", "4G")), "ip": address(rng),
            "lat": round(rng.uniform(25, 49), 4) if located else 0,
            "long": round(rng.uniform(-124, -67), 4) if located else 0,
            "did": rng.randbytes(10).hex(), "serialNumber": rng.randbytes(6).hex().upper(),
            "deviceAdID": uuid(rng), "osVer": f"{rng.randint(8, 13)}.{rng.randint(0, 4)}",
            "dn": choice(("Living room", "Bedroom", "Den", "TV", "Zoë’s", 'The "big" one')),
            "dl": choice(("en_US", "en_US", "en_US", "es_US")), "isDai": dai,
            "appSessionID": rng.randbytes(8).hex(), "launchType": choice(("cold", "warm", "link")),
            "startType": choice(("auto", "user", "resume")),
            "customerType": choice(("paid", "paid", "trial")),
            "playerSettings": choice(("cc=off", "cc=on", '{"cc":1}')),
            "targetGroup": choice(("A", "B", "control")),
            "isRestartEligible": rng.random() < 0.5, "bitrateCapping": rng.random() < 0.1,
            "liveAuthzCache": rng.random() < 0.3, "pver": "2.4",
        }
        if dai:
            labels["daiType"] = choice(("server", "client"))
        if labels["dt"] != "Settop":
            del labels["serialNumber"]
            labels["caps"] = {"hdr": rng.random() < 0.3, "drm": ["wv", 1]}
        if labels["pt"] == "web":
            labels["timestamp"] = f"{utc(start):%Y-%m-%d %H:%M:%S}.{start % 1000:03}"
        length = min(int(rng.lognormvariate(math.log(385_000), 1.3)), 6 * HOUR) + 3000
        if quirk:
            self.distort(labels, quirk)
            length = rng.randint(3, 9) * MINUTE + GAPS.get(quirk, 0) + rng.randrange(MINUTE)
            length += 11 * MINUTE if quirk == "slow_start" else 0
        self.last = labels
        return Session(rng, start, length, platform, labels, quirk)

    def distort(self, labels: dict[str, Any], quirk: str) -> None:
        if quirk == "braces":
            labels.update(an='Curly }{ "}{"sid":1}{ \\', dn="a\tb\n}{\u2028", playerSettings="{}{}")
        elif quirk == "aliases":
            labels.update(ptv=12, osVer=9.5)  # bare numbers in string fields
        elif quirk == "fractional_ms":
            labels.update(sst=labels["sst"] + 0.5, lat=33.125, long=-0.004)
        elif quirk == "odd_url":
            labels["url"] = next(self.odd_urls)
        elif quirk == "long_labels":
            labels.update(an="é🎬x" * 100, playerSettings="p" * 256)
        elif quirk == "shared_sid":
            labels.update(sid=self.last["sid"], vid=uuid(self.rng))
        elif quirk == "sparse":
            for key in [key for key in labels if key not in ("sid", "vid", "sst")]:
                del labels[key]
            labels.update(pt=None, lv=None, cl=None, ct="", ip="unknown")


def arrivals(rng: random.Random, sessions: int, start: int, span: int,
             messy: bool) -> Iterator[tuple[int, bytes]]:
    """(time of arrival, record) in order of arrival."""
    audience, quirks, chance = Audience(rng), itertools.cycle(QUIRKS), rng.random
    playing: list[tuple[int, int, bytes, Iterator[tuple[int, bytes]]]] = []
    in_flight: list[tuple[int, bytes]] = []

    def send_until(limit: float) -> Iterator[tuple[int, bytes]]:
        while playing and playing[0][0] < limit:
            sent, index, record, rest = playing[0]
            while in_flight and in_flight[0][0] <= sent:
                yield heapq.heappop(in_flight)
            luck = chance()
            delay = chance() * 90_000 if luck < 0.02 else 30 + chance() ** 3 * 1900
            heapq.heappush(in_flight, (sent + int(delay), record))
            if luck > 0.995:
                heapq.heappush(in_flight, (sent + int(chance() * 90_000), record))
            following = next(rest, None)
            if following:
                heapq.heapreplace(playing, (following[0], index, following[1], rest))
            else:
                heapq.heappop(playing)

    for index in range(sessions):
        begins = start + int((index + chance()) * span / sessions)
        yield from send_until(begins)
        records = audience.session(begins, next(quirks) if messy and index % 2 else "").heartbeats()
        if first := next(records, None):
            heapq.heappush(playing, (first[0], index, first[1], records))
    yield from send_until(math.inf)
    yield from sorted(in_flight)
