"""Usage: model.py FOLDER SEED SUBSCRIBERS

Makes up four days of awkward events from 2020-12-30 on, and works out their output files in the plainest way.
FOLDER gets input/, stage/ (the TAC table and made-up codes) and expected/<day>/.
"""

import hashlib
import random
import sys
from collections import Counter
from collections.abc import Iterable, Sequence
from datetime import date, timedelta
from itertools import product
from pathlib import Path
from typing import Any

Row = tuple[Any, ...]
DAY = timedelta(days=1)
DAYS = [date(2020, 12, 30) + index * DAY for index in range(4)]
CODES = [f"3500{prefix:02}{end}" for prefix in range(14) for end in ("", "11", "22")]
TRIPLE = "RCSE_INIT_CLIENT_ID|RCSE_INIT_TERMINAL_ID|RCSE_INIT_TERMINAL_SW_ID"


def code(value: object) -> str:
    return hashlib.md5(str(value).encode()).hexdigest().upper()


def new_row(*parts: Any) -> Row:
    return (hashlib.sha256("".join(str(part) for part in parts if part is not None).encode()).hexdigest(), *parts)


def first(*values: Any) -> Any:
    return next((value for value in values if value is not None), None)


def greatest(values: Iterable[Any]) -> Any:
    return max((value for value in values if value is not None), default=None)


def line(values: Iterable[Any], trim: bool = True) -> str:
    texts = ("" if value is None else str(value).strip() if trim else str(value) for value in values)
    return "|".join('"' + it.replace("\\", "\\\\").replace('"', '\\"') + '"' if "|" in it or '"' in it else it
                    for it in texts)


def write(path: Path, lines: Iterable[str]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("".join(f"{it}\n" for it in lines), encoding="utf-8")


def make_catalogue(rng: random.Random) -> list[Row]:
    """Code, id, manufacturer, model, status, valid_to, load_date."""
    rows = []
    for tac in CODES:
        for load in rng.sample(range(1, 9), rng.choice([0, 1, 1, 2]) if len(tac) == 8 else rng.choice([0, 0, 0, 1])):
            rows.append((tac, int(tac[4:6]) * 10 + rng.choice([0, 0, 0, 1]), rng.choice(["Acme"] * 5 + ["ACME", None]),
                         rng.choice(["M1"] * 5 + ["m 2"]), rng.choice(["ACTIVE", "ACTIVE", "NO INFO", "GONE", None]),
                         rng.choice(["4712-12-31"] * 5 + ["2020-01-01"]), f"2020-10-0{load}"))
    return rows


def make_events(rng: random.Random, day: date, subscribers: int) -> list[Row]:
    pick, known = rng.choice, CODES[:(DAYS.index(day) + 1) * len(CODES) // len(DAYS)]
    return [(f"{day + pick([0] * 8 + [-1, 1]) * DAY:%Y%m%d}0{rng.randrange(3)}0000",
             pick([rng.randrange(-1, subscribers)] * 50 + [None]), pick([None, " ", rng.randrange(50)]),
             pick(["DM", "DM", "DM", "REG", "REG", "DER", "dm", "X"]), pick([1] * 8 + [0, None]),
             pick([1] * 8 + [0, None]), pick([0, 1, 1, 2, 3, None]),
             pick([None, pick(known), pick(known), f" {pick(known)}1234567"]), "5.1",
             pick(["chat", "Chat", "straße", " a|b", None]), pick(["1.0", f"{day.day}", None]),
             pick(["acme", "zeta", f"v{day.day}", None]), pick(["m1", f'{rng.randrange(4)}" \\', None]),
             pick(["1a", "1A", "unknown", f"{day.day}", None]))
            for _ in range(subscribers * 2)]


class State:
    def __init__(self, catalogue: list[Row]) -> None:
        newest = {row[0]: row for row in sorted(catalogue, key=lambda row: (row[6], row[5], row[1]))}
        self.tac = {tac: row for tac, row in newest.items() if row[5] >= "4712-12-31"}
        self.clients: set[Row] = {("-999", *["Unknown"] * 4)}
        self.terminals: set[Row] = {("-999", None, None, *["Unknown"] * 4)}
        self.software: set[Row] = {("-999", "UNKNOWN")}
        self.conf: dict[str, Row] = {}
        self.active: dict[str, Row] = {}
        self.gone: set[str] = set()
        self.init_conf: list[Row] = []
        self.init_user: list[Row] = []

    def link_terminals(self) -> None:
        usable = [row for row in self.tac.values() if row[4] in ("ACTIVE", "NO INFO")]
        links = {row[0][:6]: row[1] for row in usable
                 if len({it[1:4] for it in usable if it[0][:6] == row[0][:6]}) == 1}
        links |= {row[0]: row[1] for row in usable}
        self.terminals = {row if row[1] is None else (row[0], None, links[row[1]], *row[3:]) if row[1] in links
                          else (row[0], row[1], None, *row[3:]) for row in self.terminals}

    def terminal(self, tac: Any, vendor: Any, model: Any) -> Any:
        number = self.tac[tac][1] if tac in self.tac else None
        for key, columns in [((number,), [2]), ((tac,), [1]), ((vendor, model), [3, 5])]:
            rows = [row for row in self.terminals if None not in key and key == tuple(row[it] for it in columns)]
            if rows:
                return max(rows, key=lambda row: row[0])
        return None

    def look_up(self, device: Row) -> Row:
        return (greatest(row[0] for row in self.clients if (row[1], row[3]) == device[1:3]),
                (self.terminal(device[0], *device[3:5]) or [None])[0],
                greatest(row[0] for row in self.software if row[1] == device[5]))

    def extend(self, devices: set[Row]) -> dict[Row, Row]:
        """Gives the ids of each device."""
        before = {device: self.look_up(device) for device in devices}
        added, replaced = set(), set()
        for (tac, vendor, version, maker, model, software), ids in before.items():
            if ids[0] is None and vendor and version:
                self.clients.add(new_row(vendor, vendor, version, version))
            if ids[2] is None and software:
                self.software.add(new_row(software))
            row = self.terminal(tac, maker, model)
            if row is None and tac in self.tac:
                _, number, maker, model, *_ = max(it for it in self.tac.values() if it[1] == self.tac[tac][1])
                added.add(new_row(None, number, maker, maker, model, model))
            elif row is None and (tac or maker and model):
                added.add(new_row(tac, None, maker, maker, model, model))
            elif row and row[1:3] == (None, None) and tac:
                replaced.add(row)
                added.add((row[0], tac, *row[2:]))
        self.terminals = self.terminals - replaced | added
        return {device: tuple(map(first, ids, self.look_up(device))) for device, ids in before.items()}

    def run(self, day: date, events: list[Row]) -> None:
        self.link_terminals()
        latest = {(event[1], event[3]): event for event in sorted(events, key=lambda event: event[0])}
        kept = [(code(first(it[1], "#")), date.fromisoformat(it[0][:8]), it[3], it[4:7],
                 (it[7].strip()[:8] if it[7] and len(it[7]) > 8 else it[7],
                  *(name and name.upper() for name in it[9:])))
                for it in latest.values()]
        ids = self.extend({device for _, _, kind, _, device in kept if kind == "DM"})
        pairs = [(greatest(it[0] for it in self.terminals if it[1] == row[0]),
                  greatest(it[0] for it in self.terminals if it[2] == row[1])) for row in self.tac.values()]
        successors = dict(sorted(pair for pair in pairs if None not in pair))

        old = self.conf
        self.conf = {who: (*row[:6], successors.get(row[6], row[6]), row[7]) for who, row in old.items()}
        seen: dict[str, date] = {}
        for who, when, kind, statuses, device in kept:
            if kind != "DM":
                seen[who] = max(when, seen.get(who, when))
            elif statuses[:2] == (1, 1):
                client, terminal, software = ids[device]
                row = old.get(who, (when, statuses[2], client, terminal, software, None, None, None))
                current = (client, successors.get(terminal, terminal), software)
                self.conf[who] = (*row[:5], *map(first, current, row[5:]))

        self.active = {who: (day, *row[1:]) for who, row in self.active.items() if who not in self.gone}
        for who, when in seen.items():
            row = self.conf.get(who, (None,) * 8)
            carried = self.active.get(who, ("-999",) * 5)
            self.active[who] = (when, first(row[1], -999), *map(first, row[5:], carried[2:]))
        self.gone = {who for who, _, kind, _, _ in kept if kind == "DER"}

        today = [row for row in self.conf.values() if row[0] == day]
        self.init_conf = rekey(successors, self.init_conf + [
            (day, *row[2:5], int(row[1] in (0, 1)), int(row[1] == 2)) for row in today])
        new = Counter(row[2:5] for row in today if row[1] in (0, 1))
        totals = {row[1:4]: row[5] for row in self.init_user if row[0] == day - DAY}
        self.init_user = rekey(successors, self.init_user + [
            (day, *triple, new[triple], totals.get(triple, 0) + new[triple]) for triple in {*new, *totals}])

    def unique_users(self) -> Counter[Row]:
        def levels(key: str, rows: set[Row], column: int) -> list[str]:
            vendor = greatest(row[column] for row in rows if row[0] == key)
            return [end if vendor is None else f"{vendor}_{end}" for end in (key, "##")] + ["##_##"]

        users: Counter[Row] = Counter()
        for (client, terminal, software), count in Counter(row[2:] for row in self.active.values()).items():
            for keys in product(levels(client, self.clients, 2), levels(terminal, self.terminals, 4), [software, "##"]):
                users[keys] += count
        return users

    def files(self, day: date) -> dict[str, tuple[str, Iterable[Row]]]:
        def dated(rows: Sequence[Row]) -> list[Row]:
            return [(row[0], "TMD", *row[1:]) for row in rows]

        def described(*names: str) -> str:
            return "|".join(f"RCSE_{name}_{size}DESC" for name in names for size in "SL")

        folded = rekey({}, [(row[0], *["-999"] * 3, *row[4:]) for row in self.init_user if row[5] <= 5])
        return {
            "D_RCSE_CLIENT": (f"RCSE_CLIENT_ID|{described('CLIENT_VENDOR', 'CLIENT_VERSION')}", self.clients),
            "D_RCSE_TERMINAL": (
                f"RCSE_TERMINAL_ID|TAC_CODE|TERMINAL_ID|{described('TERMINAL_VENDOR', 'TERMINAL_MODEL')}",
                self.terminals),
            "D_RCSE_TERMINAL_SW": ("RCSE_TERMINAL_SW_ID|RCSE_TERMINAL_SW_DESC", self.software),
            f"F_RCSE_ACTIVE_USER_Daily_{day:%Y%m%d}": (
                f"DATE_ID|NATCO_CODE|MSISDN|RCSE_TC_STATUS_ID|{TRIPLE.replace('INIT', 'CURR')}",
                dated([(row[0], who, *row[1:]) for who, row in self.active.items()])),
            f"X_RCSE_UAU_D_Daily_{day:%Y%m%d}": (
                ("TIME_KEY_CODE|NATCO_KEY_CODE|RCSE_CLIENT_KEY_CODE|RCSE_TERMINAL_KEY_CODE|RCSE_TERMINAL_SW_KEY_CODE"
                 "|UNIQUE_USERS"), dated([(f"{day:%Y%m%d}", *keys, n) for keys, n in self.unique_users().items()])),
            "X_RCSE_INIT_CONF": (f"DATE_ID|NATCO_CODE|{TRIPLE}|RCSE_NUM_TC_ACC|RCSE_NUM_TC_DEN", dated(self.init_conf)),
            "X_RCSE_INIT_USER": (f"DATE_ID|NATCO_CODE|{TRIPLE}|RCSE_REG_USERS_NEW|RCSE_REG_USERS_ALL",
                                 dated([row for row in self.init_user if row[5] > 5] + folded)),
        }


def rekey(successors: dict[str, str], rows: list[Row]) -> list[Row]:
    sums: dict[Row, tuple[int, int]] = {}
    for when, client, terminal, software, a, b in rows:
        key = (when, client, successors.get(terminal, terminal), software)
        sums[key] = (sums.get(key, (0, 0))[0] + a, sums.get(key, (0, 0))[1] + b)
    return [(*key, *counts) for key, counts in sums.items()]


def main() -> None:
    folder, rng, subscribers = Path(sys.argv[1]), random.Random(int(sys.argv[2])), int(sys.argv[3])
    catalogue = make_catalogue(rng)
    write(folder / "stage/tac.csv", ["tac_code|id|manufacturer|model|status|valid_to|load_date", *map(line, catalogue)])
    write(folder / "stage/msisdn_encoded.csv", (f"{code(it)},{it}" for it in ["#", *range(-1, subscribers)]))
    write(folder / "stage/imsi_encoded.csv", (f"{code(it)},{it}" for it in range(50)))
    state = State(catalogue)
    for day in DAYS:
        events = make_events(rng, day, subscribers)
        for host, part in ("a", events[:subscribers]), ("b", events[subscribers:]):
            write(folder / f"input/TMD_{host}_{day:%Y%m%d}.csv", (line(event, trim=False) for event in part))
        state.run(day, events)
        for name, (header, rows) in state.files(day).items():
            write(folder / f"expected/{day:%Y%m%d}/CPTM_TA_{name}.csv", [f"\ufeff{header}", *sorted(map(line, rows))])


if __name__ == "__main__":
    main()
