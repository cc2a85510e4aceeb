"""Find out who is the bottleneck of a backfill from SeaweedFS to OpenSearch and Firehose."""

import argparse
import json
import shutil
import statistics
import time
from pathlib import Path

from . import archive
from .live import servers
from .live.servers import BUCKET, Server
from .live.service import NO_AWS
from .process import (
    CORES,
    Failure,
    clear,
    cpu_seconds,
    ended_cpu_seconds,
    files_under,
    log,
    measure,
    positive,
    print_table,
)
from .systole import Systole

STREAM = "reports"


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--sessions", type=positive, default=20_000, metavar="N",
                        help="the size of the archive (default: 20000)")


def run(args: argparse.Namespace) -> None:
    systole, source = Systole.from_options(args), archive.prepare(args.work, args.sessions)
    folder, ports = systole.work / "services", [servers.free_port() for _ in range(3)]
    clear(folder)
    with (servers.s3(folder) as store,
          servers.server("opensearch", folder, ports[0], [str(folder), str(ports[0]), str(ports[1])]) as search,
          servers.server("moto", folder, ports[2], ["-H", "127.0.0.1", "-p", str(ports[2])]) as firehose):
        for file in files_under(source):
            require(store.ask("PUT", f"/{BUCKET}/archive/{file.relative_to(source)}", file.read_bytes()), "store a file")
        create_stream(firehose)
        named = {"OpenSearch": search, "SeaweedFS": store, "moto's Firehose": firehose}
        # The first run warms the JVM up.
        runs = [backfill(systole, folder, source, named, f"run{number}") for number in range(args.runs + 1)][1:]
        counts = json.loads((folder / "summary.json").read_text())
    shutil.rmtree(folder)

    medians = {name: statistics.median(run[name] for run in runs) for name in runs[0]}
    seconds = medians.pop("seconds")
    print(f"\n{counts['read']:,} heartbeats become {counts['intervals']:,} documents and {counts['reports']:,} reports "
          f"in {seconds:.1f} s. All share {CORES} cores. Medians of {args.runs}.\n")
    print_table([("Process", "CPU time", "Of all that the cores had"),
                 *((name, f"{it:.1f} s", f"{it / seconds / CORES:.0%}") for name, it in medians.items())])


def backfill(systole: Systole, folder: Path, source: Path, named: dict[str, Server], index: str) -> dict[str, float]:
    """The `seconds` that it takes, and those of each process's CPU time."""
    search, store, firehose = named.values()
    settings = [f"sourceEndpoint=s3://{BUCKET}/archive", f"intervalStatsEndpoint=es://127.0.0.1:{search.port}",
                f"ElasticsearchIndex={index}", "es.username=bench", "es.password=bench", "intervalLength=1",
                f"sessionStatsEndpoint=firehose://{STREAM}", f"cdn.map.location={archive.cdn_map(source)}",
                f"deadLetterEndpoint={folder / 'dead-letters'}", f"spill.dir={folder}", *systole.settings]
    env = {**NO_AWS, "AWS_REGION": "us-west-2", "AWS_ENDPOINT_URL": firehose.url, "AWS_ENDPOINT_URL_S3": store.url}

    def spent() -> dict[str, float]:
        theirs = {name: cpu_seconds(server.pid) for name, server in named.items()}
        return {"seconds": time.monotonic(), "Systole": ended_cpu_seconds(), **theirs}

    before = spent()
    measure([systole.binary, "backfill", "--summary", folder / "summary.json", *(f"-D{it}" for it in settings)], env)
    figures = {name: after - before[name] for name, after in spent().items()}
    log(f"backfill: {figures['seconds']:.1f} s")
    require(search.ask("POST", f"/{index}_*/_refresh"), "refresh the indices")
    indexed = json.loads(require(search.ask("GET", f"/{index}_*/_count"), "count the documents"))["count"]
    counts = json.loads((folder / "summary.json").read_text())
    if indexed != counts["intervals"] or sum(counts["delivered_by_sink"].values()) != indexed + counts["reports"]:
        raise Failure(f"{indexed:,} documents are indexed, which does not fit {counts}")
    require(search.ask("DELETE", f"/{index}_*"), "delete the indices")
    return figures


def create_stream(moto: Server) -> None:
    """moto tells the service and the region by the scope of a signature, which it does not check."""
    def scope(service: str, region: str) -> dict[str, str]:
        return {"Authorization": f"AWS4-HMAC-SHA256 Credential=bench/20200101/{region}/{service}/aws4_request, "
                                 "SignedHeaders=host, Signature=0"}

    require(moto.ask("PUT", f"/{STREAM}", headers=scope("s3", "us-east-1")), "create a bucket")
    destination = {"RoleARN": "arn:aws:iam::123456789012:role/firehose", "BucketARN": f"arn:aws:s3:::{STREAM}",
                   "CompressionFormat": "UNCOMPRESSED"}
    body = json.dumps({"DeliveryStreamName": STREAM, "ExtendedS3DestinationConfiguration": destination})
    headers = {"X-Amz-Target": "Firehose_20150804.CreateDeliveryStream", "Content-Type": "application/x-amz-json-1.1"}
    require(moto.ask("POST", "/", body.encode(), headers | scope("firehose", "us-west-2")), "create a delivery stream")


def require(answer: bytes | None, action: str) -> bytes:
    if answer is None:
        raise Failure(f"cannot {action}")
    return answer
