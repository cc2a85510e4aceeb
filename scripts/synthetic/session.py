"""Turns what a player does into the text of its heartbeats."""
import itertools
import json
import random
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from .labels import TITLE_ENDS, TITLE_STARTS, address, stream_url
from .player import AD, COMPLETE, PLAY, SOUGHT, Change, behaviour
from .times import HOUR, MINUTE

PERIOD = 20_000
IDLE_TIMEOUT = 240_000
GAPS = {"long_gap": 11 * MINUTE, "exact_gap": IDLE_TIMEOUT, "near_gap": IDLE_TIMEOUT - 1}
ALIASES = {"deviceAdID": "daid", "appSessionID": "appSid", "launchType": "lt",
           "seq": "sseq", "err": "errorCode"}
ESCAPED = json.JSONEncoder(separators=(",", ":")).encode
VERBATIM = json.JSONEncoder(separators=(",", ":"), ensure_ascii=False).encode


class Platform(NamedTuple):
    labels: dict[str, str]
    key_order: list[str]
    escapes_non_ascii: bool


def member(key: str, value: Any, platform: Platform, quirk: str) -> str:
    """`,"key":value` as this platform would write it."""
    if quirk == "aliases":
        key = ALIASES.get(key, key)
    if quirk == "quoted" and isinstance(value, (bool, int, float)):
        value = json.dumps(value)
    return f',"{key}":{(ESCAPED if platform.escapes_non_ascii else VERBATIM)(value)}'


@dataclass
class Session:
    rng: random.Random
    start: int  # true time; labels["sst"] is on the player's clock
    length: int
    platform: Platform
    labels: dict[str, Any]
    quirk: str

    def template(self) -> bytes:
        """The session's fixed text, with a %-slot for each value that varies."""
        mark = '"' if self.quirk == "quoted" else ""
        parts = []
        for key in self.platform.key_order:
            if key in ("hbseq", "st", "bl", "pht"):
                fraction = ".75" if key == "st" and self.quirk == "fractional_ms" else ""
                parts.append(f',"{key}":{mark}%({key})d{fraction}{mark}')
            elif key in ("ps", "br", "afps", "sevs", "isAdPlaying"):
                parts.append(f"%({key})b")  # a whole member, or nothing
            elif key in self.labels:
                text = member(key, self.labels[key], self.platform, self.quirk)
                parts.append(text.replace("%", "%%"))
        return ("{" + "".join(parts)[1:] + "}").encode()

    def changes(self) -> Iterator[tuple[int, Change]]:
        """(ms from the start, change) in order of time; the last one is the end."""
        rng, quirk, sst = self.rng, self.quirk, int(self.labels["sst"])
        pre_roll = (self.labels.get("strmt") == "VOD" and self.labels["pt"] in ("Roku", "osprey")
                    and rng.random() < 0.6)
        at = 0
        for change in behaviour(rng, pre_roll, quirk):
            before, at = at, at + change.wait
            if quirk == "borders" and -(sst + at) % MINUTE < 15_000:
                at += -(sst + at) % MINUTE
            elif quirk == "ties":
                at = round(at / 4000) * 4000
            if change.end:
                break
            if at >= self.length:
                at = max(before + 1, self.length)
                if quirk == "borders":
                    at += -(sst + at) % MINUTE
                if rng.random() < 0.3:
                    yield at, Change(0, COMPLETE)
                break
            yield at, change._replace(ps=None) if quirk == "stateless" else change
        yield at, Change(0, end=True)

    def event(self, seq: int, at: int, change: Change, old_state: int | None) -> str:
        quirk = self.quirk
        mark = '"' if quirk == "quoted" else ""
        seq_key, err_key = ("sseq", "errorCode") if quirk == "aliases" else ("seq", "err")
        fraction = ".5" if quirk == "fractional_ms" else ""
        head = f'{{"{seq_key}":{mark}{seq}{mark},"st":{mark}{at}{fraction}{mark},"t":'
        if change.end:
            return head + '"CwsSessionEndEvent"}'
        if change.err:
            fatal = "true" if change.fatal else "false"
            return head + (f'"CwsErrorEvent","{err_key}":"{change.err}",'
                           f'"isFatal":{mark}{fatal}{mark}}}')
        new = ",".join(f'"{key}":{mark}{value}{mark}'
                       for key, value in (("ps", change.ps), ("br", change.br))
                       if value is not None)
        old = f',"old":{{"ps":{old_state}}}' if change.ps and old_state else ""
        return head + f'"CwsStateChangeEvent"{old},"new":{{{new}}}}}'

    def relabel(self) -> None:
        rng = self.rng
        self.labels.update(ct=rng.choice(("WiFi", "Ethernet", "4G")), ip=address(rng),
                           url=stream_url(rng, self.labels["streamID"]),
                           an=f"{rng.choice(TITLE_STARTS)} {rng.choice(TITLE_ENDS)}",
                           isDai=not self.labels["isDai"],
                           strmt=rng.choice(("VOD", "LIVE")))
        if self.labels.pop("targetGroup", None) is None:
            self.labels["targetGroup"] = "late"

    def heartbeats(self) -> Iterator[tuple[int, bytes]]:
        """(true time of sending, record) in order of time."""
        rng, quirk, chance = self.rng, self.quirk, self.rng.random
        template = self.template()
        number = b',"%b":"%d"' if quirk == "quoted" else b',"%b":%d'
        events_key = rng.choice(("sves", "evs")) if quirk == "aliases" else "sevs"
        if quirk == "fractional_afps":
            frame_rates = [b',"afps":29.97', b',"afps":59.94', b',"afps":23.2']
        else:
            usual = rng.choice((24, 30, 30, 60))
            frame_rates = [number % (b"afps", usual - lost) for lost in (0, 0, 0, 1, 3)]
        sends_end = quirk == "after_end" or chance() >= 0.2 and quirk != "early_events"
        on_grid = quirk in ("borders", "ties")
        lookahead = 19_000 if quirk == "early_events" else 0  # events later than their heartbeat
        extra = 4 if quirk == "after_end" else 0  # heartbeats that follow the end event
        slots: dict[bytes, Any] = {b"ps": b"", b"br": b"", b"isAdPlaying": b""}
        changes = self.changes()
        at, change = next(changes)
        state, seq, position, previous, ended = None, 0, 0, 0, False
        st = 0 if quirk == "ties" else rng.randint(0, 1500)
        if quirk == "borders":
            st = -int(self.labels["sst"]) % PERIOD

        for hbseq in itertools.count():
            events = []
            # An event at this very ms may also wait for the next heartbeat.
            limit = st - 1 if quirk == "ties" and chance() < 0.5 else st + lookahead
            while at <= limit and not ended:
                if change.end and not sends_end:
                    ended = True
                    if hbseq:
                        return
                    break
                events.append(self.event(seq, at, change, state))
                seq += 1
                if change.ps is not None:
                    state = change.ps
                    slots[b"ps"] = number % (b"ps", state)
                    slots[b"isAdPlaying"] = b',"isAdPlaying":true' if state == AD else b""
                    if state == SOUGHT:
                        position = int(chance() * (self.labels.get("cl") or HOUR))
                if change.br is not None:
                    slots[b"br"] = number % (b"br", change.br)
                if change.end:
                    ended, st = True, min(st, max(at, previous))  # sent at once
                else:
                    at, change = next(changes)
            if quirk == "ties":
                rng.shuffle(events)
            if state == PLAY:
                position += st - previous
            slots[b"hbseq"], slots[b"st"], slots[b"pht"] = hbseq, st, position
            slots[b"bl"] = int(chance() * 30_000)
            slots[b"afps"] = frame_rates[int(chance() * len(frame_rates))] if hbseq else b""
            slots[b"sevs"] = f',"{events_key}":[{",".join(events)}]'.encode() if events else b""

            if not quirk:
                yield self.start + st, template % slots
            elif quirk == "no_vid" and hbseq % 4 == 2:
                yield self.start + st, template.replace(b'"vid":', b'"viewer":') % slots
            elif not (quirk == "no_first" and hbseq == 0
                      or quirk == "lossy" and hbseq and chance() < 0.4):
                yield self.start + st, template % slots
            if ended:
                if not extra:
                    return
                extra -= 1
            if quirk == "relabel" and hbseq % 4 == 3:
                self.relabel()
                template = self.template()
            previous = st
            if hbseq == 3 and quirk in GAPS:
                st += GAPS[quirk]
            else:
                st += PERIOD if on_grid else PERIOD - 300 + int(chance() * 600)
