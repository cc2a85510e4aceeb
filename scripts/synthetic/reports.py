"""Who watches in a browser, and the stored reports that a collector makes of their players' CMCD."""
import heapq
import itertools
import json
import math
import random
from collections.abc import Iterator

from .cmcd import DashJs, HlsJs, Shaka, View, watch
from .labels import CDN_DOMAINS, address, uuid
from .times import HOUR, MINUTE

PLAYERS = [HlsJs] * 5 + [DashJs] * 3 + [Shaka] * 2
WEBKIT = "AppleWebKit/537.36 (KHTML, like Gecko)"
SAFARI = "AppleWebKit/605.1.15 (KHTML, like Gecko)"


def user_agents() -> list[str]:
    """About 400, with the newest versions first."""
    agents = []
    for age in range(40):
        chrome, firefox, safari = f"Chrome/{156 - age}.0.0.0", f"{152 - age}.0", f"{18 - age // 7}.{6 - age % 7}"
        agents += [
            f"Mozilla/5.0 (Windows NT 10.0; Win64; x64) {WEBKIT} {chrome} Safari/537.36",
            f"Mozilla/5.0 (Linux; Android 10; K) {WEBKIT} {chrome} Mobile Safari/537.36",
            (f"Mozilla/5.0 (iPhone; CPU iPhone OS {safari.replace('.', '_')} like Mac OS X) {SAFARI} "
             f"Version/{safari} Mobile/15E148 Safari/604.1"),
            f"Mozilla/5.0 (Macintosh; Intel Mac OS X 10_15_7) {WEBKIT} {chrome} Safari/537.36",
            f"Mozilla/5.0 (Windows NT 10.0; Win64; x64) {WEBKIT} {chrome} Safari/537.36 Edg/{156 - age}.0.0.0",
            f"Mozilla/5.0 (Macintosh; Intel Mac OS X 10_15_7) {SAFARI} Version/{safari} Safari/605.1.15",
            f"Mozilla/5.0 (Windows NT 10.0; Win64; x64; rv:{firefox}) Gecko/20100101 Firefox/{firefox}",
            f"Mozilla/5.0 (X11; Linux x86_64) {WEBKIT} {chrome} Safari/537.36",
            f"Mozilla/5.0 (SMART-TV; Linux; Tizen {9 - age // 8}.0) {WEBKIT} {chrome} TV Safari/537.36",
            f"Mozilla/5.0 (Web0S; Linux/SmartTV) {WEBKIT} {chrome} Safari/537.36 WebAppManager",
        ]
    return agents


def popularity(count: int) -> list[float]:
    """Cumulative weights that favour the first of a list."""
    return list(itertools.accumulate(1 / (rank + 3) for rank in range(count)))


class Audience:
    def __init__(self, rng: random.Random) -> None:
        self.rng = rng
        self.agents = user_agents()
        self.agent_weights = popularity(len(self.agents))
        self.titles = [(f"title-{rng.randbytes(5).hex()}", rng.choice("vvvl")) for _ in range(400)]
        self.title_weights = popularity(len(self.titles))

    def session(self, start: int) -> Iterator[tuple[int, bytes]]:
        """(time of arrival, stored report) of one view, in the order of sending."""
        rng = self.rng
        content, stream_type = rng.choices(self.titles, cum_weights=self.title_weights)[0]
        host = f"edge-c{rng.randint(1, 4)}p{rng.randint(1, 6)}-{rng.choice(('west', 'east'))}.cdn"
        view = View(uuid(rng), content, stream_type, f"{host}.{rng.choice(CDN_DOMAINS)}")
        length = min(int(rng.lognormvariate(math.log(385_000), 1.3)), 6 * HOUR) + 3000
        clock_error = rng.randint(-3 * HOUR, 3 * HOUR) if rng.random() < 0.01 else rng.randint(-2000, 2000)
        labels = {"vid": uuid(rng), "app_version": f"3.{rng.randint(0, 9)}", "experiment": rng.choice("AB")}
        agent = rng.choices(self.agents, cum_weights=self.agent_weights)[0]
        client = json.dumps({"ip": address(rng), "user_agent": agent, "labels": labels}, separators=(",", ":"))

        player = rng.choice(PLAYERS)(rng, view)
        for number, moment in enumerate(watch(rng, length)):
            sent = start + moment.time
            line = json.dumps(player.line(moment, number, sent + clock_error))
            luck = rng.random()
            delays = [rng.random() * MINUTE if luck < 0.005 else 10 + rng.random() ** 3 * 600]
            if luck > 0.995:  # sent again after a 503
                delays.append(5000 + rng.random() * MINUTE)
            for delay in delays:
                received = sent + int(delay)
                yield received, f'{{"cmcd":{line},"received":{received},{client[1:]}'.encode()


def arrivals(rng: random.Random, sessions: int, start: int, span: int) -> Iterator[tuple[int, bytes]]:
    """(time of arrival, stored report) in order of arrival."""
    audience = Audience(rng)
    coming: list[tuple[int, bytes]] = []
    for index in range(sessions):
        begins = start + int((index + rng.random()) * span / sessions)
        while coming and coming[0][0] < begins:
            yield heapq.heappop(coming)
        for report in audience.session(begins):
            heapq.heappush(coming, report)
    yield from sorted(coming)
