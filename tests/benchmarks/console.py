"""The console in a pseudo-terminal, on a catalogue of 1,000,000 files in 3 copies."""

import os
import sqlite3
import statistics
import time
from contextlib import closing
from pathlib import Path

from tests.benchmarks.timing import ARCHOPS, judge, sh
from tests.processes import wait_for_workers
from tests.terminal import Terminal

_FILL = """
    INSERT INTO collection VALUES (2, 'bulk', 'ops', 'default', 0, 0, 0, 3);
    INSERT INTO spread VALUES (100, 2, '1o,2o,3o', 999000, 999e9, 999000, 999e9),
                              (101, 2, '1c,2o,3o', 1000, 1e9, 1000, 1e9);
    WITH RECURSIVE n(i) AS (SELECT 100001 UNION ALL SELECT i + 1 FROM n WHERE i < 1100000)
    INSERT INTO file (id, uid, collection_id, path, spread_id, size)
    SELECT i, i, 2, CAST(printf('box-%04d/scan-%07d.tif', i / 1000, i) AS BLOB), 100 + (i % 1000 = 0), 1e6 FROM n;
    INSERT INTO version (id, file_id, number, size, algorithm, digest, created_at, spread_id)
    SELECT id, id, 1, size, 'sha256', randomblob(32), 0, spread_id FROM file WHERE collection_id = 2;
    INSERT INTO copy (version_id, store_id, collection_id, key, verdict, verdict_at, retiring)
    SELECT file.id, store.id, 2, CAST('bulk/' || path AS BLOB), iif(spread_id = 101 AND store.id = 1, 'corrupt', 'ok'),
           unixepoch() - (1100000 - file.id) * 9, 0
    FROM file CROSS JOIN store WHERE collection_id = 2 AND store.id <= 3;
    INSERT INTO event (at, actor, kind, severity, message, store_id, collection_id, file_id, path)
    SELECT unixepoch(), 'ops', 'copied', 'info', 'written and read back', store_id, 2, version_id, substr(key, 6)
    FROM copy WHERE collection_id = 2;
"""
_KEYS = [*"2jk3jjkG", "j", "\r", "q", *"g/", *"scan-09", "\r", "\x1b[6~", *"b\r456jv?q1"]


def _build(work):
    (source := work / "source").mkdir()
    for n in range(3000):
        (source / f"f{n}").write_bytes(os.urandom(100_000))
    add = f"{ARCHOPS} -A archive store add $s $s 2>/dev/null"
    sh(f"{ARCHOPS} -A archive init --copies 3; for s in a b c; do {add}; done", work)
    sh(f"{ARCHOPS} -A archive ingest source --collection real; s=new; {add}", work)
    with closing(sqlite3.connect(work / "archive/catalogue.db")) as db:
        db.executescript(f"PRAGMA synchronous=OFF; PRAGMA cache_size=-500000; BEGIN; {_FILL} COMMIT;")
    os.sync()


def _listen(terminal, seconds):
    """The bytes a second that reach the terminal, and the console's share of a core."""

    def ticks():
        return sum(
            map(int, Path(f"/proc/{terminal.process.pid}/stat").read_text().rpartition(")")[2].split()[11:13])
        )

    received, spent, end = len(terminal.received), ticks(), time.monotonic() + seconds
    while (left := end - time.monotonic()) > 0:
        terminal.read(left)
    return (len(terminal.received) - received) / seconds, (ticks() - spent) / os.sysconf(
        "SC_CLK_TCK"
    ) / seconds * 100


def console(work):
    _build(work)
    print("Console at 160x48, on 1,000,000 files in 3 copies")
    start = time.perf_counter()
    with Terminal([ARCHOPS, "-A", str(work / "archive")], 160, 48) as terminal:
        terminal.expect("1,003,000 files")
        judge("first frame with its figures", time.perf_counter() - start, "s", 2)
        _listen(terminal, 3)
        delays = []
        for key in _KEYS:
            start = time.perf_counter()
            terminal.type(key)
            terminal.wait(5)
            delays.append((time.perf_counter() - start) * 1000)
            _listen(terminal, 1)
        print(
            f"  median key: {statistics.median(delays):.0f} ms; the slowest was number {delays.index(max(delays)) + 1}"
        )
        judge("slowest key", max(delays), "ms", 100)
        traffic, load = _listen(terminal, 60)
        judge("idle load", load, "% of a core", 1)
        judge("idle traffic", traffic, "bytes a second", 200)
        sh(
            f"{ARCHOPS} -A archive migrate a new --collection real --yes --detach --bwlimit 5MB/s 2>/dev/null",
            work,
        )
        for key, name in (("1", "Overview"), ("5", "Campaigns")):
            terminal.type(key)
            _listen(terminal, 3)
            judge(f"traffic during a campaign, on {name}", _listen(terminal, 15)[0], "bytes a second", 5000)
        peak = Path(f"/proc/{terminal.process.pid}/status").read_text().partition("VmHWM:")[2].split()[0]
        judge("memory", int(peak) * 1024 / 1e6, "MB", 250)
    sh(f"{ARCHOPS} -A archive jobs cancel", work)
    wait_for_workers(work / "archive")
