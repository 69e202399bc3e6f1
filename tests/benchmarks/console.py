"""The console in a pseudo-terminal, on a catalogue of 1,000,000 files in 3 copies."""

import os
import statistics
import time
from pathlib import Path

from tests.benchmarks import generated
from tests.benchmarks.timing import ARCHOPS, judge, sh
from tests.processes import wait_for_workers
from tests.terminal import Terminal

_KEYS = [*"2jk3jjkG", "j", "\r", "q", *"g/", *"scan-009", "\r", "\x1b[6~", *"b\r456jv?q1"]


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
    generated.archive(work, 1_000_000)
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
