"""Made-up titles, addresses and URLs, and the CDN map that goes with them."""
import base64
import random
from urllib.parse import quote

CDN_MAP = """domain,cdn
example.net,EXAMPLECDN
example.com,NORTHCDN
example.edu,"Lakeside, Inc."
example.test,SOUTHCDN
example.org,&?yo\\.(a|u)p=
"""
CDN_DOMAINS = ["example.net"] * 8 + ["example.com"] * 6 + ["example.edu"] * 2 \
    + ["example.test"] * 3 + ["example.invalid"]  # the last one is not in the map
TITLE_STARTS = ["Harbour", "Winter", "Paper", "Silent", "Copper", "Última", "Northern", "Café",
                "Hidden", "Second", "Glass", "Große", "Midnight", "Wild", "Little", "Open",
                "Distant", "Amber", "Iron", "Long"]
TITLE_ENDS = ["Lights", "Road", "Kitchen", "Orchard", "Signal", "Tide", "County", "League",
              "Garden", "Report", "Station", "Valley", "Hour", "Market", "Island", "Letters",
              '"Live"', "東京", "A\\B", "Night 🎬"]


def uuid(rng: random.Random) -> str:
    text = rng.randbytes(16).hex()
    return f"{text[:8]}-{text[8:12]}-{text[12:16]}-{text[16:20]}-{text[20:]}"


def address(rng: random.Random) -> str:
    if rng.random() < 0.1:
        return f"2001:db8:{rng.getrandbits(16):x}::{rng.getrandbits(16):x}"
    return f"{rng.choice(('192.0.2', '198.51.100', '203.0.113'))}.{rng.randint(1, 254)}"


def stream_url(rng: random.Random, stream: str) -> str:
    pod = f"-c{rng.randint(1, 4)}p{rng.randint(1, 6)}" if rng.random() < 0.8 else ""
    host = f"edge{pod}-{rng.choice(('west', 'east', 'mid'))}.cdn.{rng.choice(CDN_DOMAINS)}"
    token = base64.urlsafe_b64encode(rng.randbytes(36)).decode()
    url = f"https://{host}/v/{stream}/master.m3u8?token={token}"
    if rng.random() < 0.15:
        return (f"https://ssai.example.org/csm/{stream}.m3u8?yo.ac=true"
                f"&yo.{rng.choice('au')}p={quote(url, safe='')}&yo.br=false")
    return url
