"""Other people's readers and writers of Avro and Delta Lake. Records go in and out as JSON."""

import decimal
import json
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import fastavro


def typed(value: dict[str, Any]) -> Any:
    """What JSON cannot spell comes as {"$decimal": "1.50"} or {"$hex": "00ff"}."""
    if "$decimal" in value:
        return decimal.Decimal(value["$decimal"])
    return bytes.fromhex(value["$hex"]) if "$hex" in value else value


def show(records: Iterable[Any]) -> None:
    for record in records:
        print(json.dumps(record, default=str))


def write_avro(files: str) -> None:
    for file in json.loads(Path(files).read_text(encoding="utf-8"), object_hook=typed):
        path = Path(file["path"])
        path.parent.mkdir(parents=True, exist_ok=True)
        schema = {"type": "record", "name": "row", "fields": file["fields"]}
        records = [dict(zip((field["name"] for field in file["fields"]), row)) for row in file["rows"]]
        with path.open("wb") as out:
            fastavro.writer(out, schema, records, codec=file["codec"], sync_interval=64)


def read_avro(*paths: str) -> None:
    for path in paths:
        with open(path, "rb") as file:
            show(fastavro.reader(file))


def read_delta(place: str, query: str) -> None:
    from deltalake import DeltaTable, QueryBuilder

    result = QueryBuilder().register("t", DeltaTable(place)).execute(query).read_all()
    columns = [result.column(name).to_pylist() for name in result.column_names]
    show(dict(zip(result.column_names, row)) for row in zip(*columns))


def compact(place: str) -> None:
    from deltalake import DeltaTable

    DeltaTable(place).optimize.compact()


def maintain(place: str) -> None:
    """All the housekeeping that a table's owner might do, keeping nothing that may go."""
    from deltalake import DeltaTable

    table = DeltaTable(place)
    table.optimize.compact()
    table.alter.set_table_properties({"delta.logRetentionDuration": "interval 0 seconds"})
    table.vacuum(retention_hours=0, enforce_retention_duration=False, dry_run=False, full=True)
    table.create_checkpoint()
    table.cleanup_metadata()


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
