"""Heartbeats of sessions that last as long as a benchmark wants. The same arguments give the same heartbeat."""

import hashlib
import json

PERIOD = 20_000
START = 1_582_585_200_000
BITRATES = (800, 1500, 3000, 6000)
STALL = b',"sevs":[{"seq":%d,"st":%d,"new":{"ps":6}},{"seq":%d,"st":%d,"new":{"ps":1,"br":%d}}]'
# One heartbeat in so many tells of a stall, after which the bitrate is another.
STALL_EVERY = 8


class Viewer:
    def __init__(self, number: int, **labels: str) -> None:
        name = hashlib.sha256(b"%d" % number).hexdigest()
        fixed = {"sid": number + 1, "vid": name[:36], "sst": START + number % PERIOD, "an": f"Match {number % 20}",
                 "strmt": "LIVE", "lv": True, "pt": "Roku", "os": "RokuOS", "ct": "WiFi", "did": name[36:56],
                 "cid": name[48:], "ip": f"203.0.113.{number % 250 + 1}", "long": -87.6298,
                 "url": f"https://edge-c1p2-east.cdn.example.net/v/{number % 20}/master.m3u8?token={name[8:56]}"}
        self.number = number
        self.head = json.dumps({**fixed, **labels}, separators=(",", ":"))[:-1].encode()

    def heartbeat(self, sequence: int, period: int = PERIOD, moves: bool = False) -> bytes:
        """With its line feed. A viewer who `moves` has a new `lat` in each."""
        time = sequence * period + (sequence * 7919 + self.number) % 600
        stalls, since_stall = divmod(sequence + self.number, STALL_EVERY)
        bitrate = BITRATES[stalls % len(BITRATES)]
        events = b""
        if sequence and not since_stall:
            events = STALL % (2 * stalls, time - 3000, 2 * stalls + 1, time - 1000, bitrate)
        latitude = 41.8781 + (sequence * 0.0007 if moves else 0)
        return b'%b,"lat":%.4f,"hbseq":%d,"st":%d,"pht":%d,"ps":1,"br":%d,"afps":30%b}\n' % (
            self.head, latitude, sequence, time, time, bitrate, events)
