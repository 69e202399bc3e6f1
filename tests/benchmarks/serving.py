"""The HTTP server: one large file each way, and many clients at once."""

import hashlib
import os
import statistics
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from tests.benchmarks.timing import judge
from tests.console.api.serving import Served

_MIB, _CLIENTS = 4096, 50


def _peak(served):
    return (
        int(Path(f"/proc/{served.process.pid}/status").read_text().partition("VmHWM:")[2].split()[0])
        * 1024
        / 1e6
    )


def _large(served):
    client, block, sent, came = (
        served.client("alice"),
        os.urandom(1 << 20),
        hashlib.sha256(),
        hashlib.sha256(),
    )
    client.timeout = 3600

    def blocks():
        for n in range(_MIB):
            sent.update(data := b"%08d" % n + block[8:])
            yield data

    start = time.perf_counter()
    url = client.post("/storage/", content=blocks()).raise_for_status().headers["Location"]
    middle = time.perf_counter()
    with client.stream("GET", url) as answer:
        for chunk in answer.iter_raw():
            came.update(chunk)
    assert sent.digest() == came.digest()
    print(
        f"4 GiB over HTTP, in two copies: up in {middle - start:.0f} s, down in {time.perf_counter() - middle:.0f} s"
    )
    judge("the server's memory", _peak(served), "MB", 300)


def _crowd(served):
    def visit(client):
        times, errors = [], 0
        for size in (1000, 100_000, 2_000_000, 10):
            start, data = time.perf_counter(), os.urandom(size)
            made = client.post("/storage/", content=data)
            errors += made.status_code != 201 or client.get(made.headers["Location"]).content != data
            times.append(time.perf_counter() - start)
        return times, errors

    clients, start = [served.client(f"user{n}") for n in range(_CLIENTS)], time.perf_counter()
    with ThreadPoolExecutor(_CLIENTS) as pool:
        times, errors = zip(*pool.map(visit, clients), strict=True)
    each = [seconds for some in times for seconds in some]
    rate = len(each) / (time.perf_counter() - start)
    print(f"{_CLIENTS} clients, each storing and reading 4 files: {rate:.1f} files a second")
    print(
        f"  a file's round trip: {statistics.median(each):.1f} s, and {max(each):.1f} s at most; {_peak(served):.0f} MB"
    )
    judge("errors", sum(errors), "", 0)


def serving(work):
    for name, measure in (("large", _large), ("crowd", _crowd)):
        with Served(work / name) as served:
            measure(served)
