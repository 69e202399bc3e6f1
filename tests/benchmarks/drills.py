"""Drills: the clock's top speed on screen, and the shipped ones without a screen."""

import re
import statistics
import time

from archops.config.drill import scenario
from tests.benchmarks.timing import ARCHOPS, judge, sh
from tests.terminal import Terminal

_LARGE = """\
title: Large
duration: 5y
archive:
  template: several-sites
  collections:
    c: {files: 10000, file_size: 2GB}
traffic:
  access: {every: 14d, files: 3}
"""
_DAYS = 400


def _day(terminal):
    found = re.search(r"day (\d+\.\d) of", terminal.text)
    return float(found[1]) if found else 0


def drills(work):
    (work / "large.yaml").write_text(_LARGE)
    print("A drill at 160x48: 10,000 files in 3 copies on disk and tape, through a whole yearly audit")
    command = [ARCHOPS, "drill", "run", str(work / "large.yaml"), "--seed", "1"]
    with Terminal(command, 160, 48, XDG_STATE_HOME=str(work)) as terminal:
        terminal.expect("at most")
        terminal.type("q")
        while "at most" in terminal.text:  # the briefing takes every key until it has closed
            assert terminal.read(90)
        start, delays = time.perf_counter(), []
        terminal.type("P")
        while _day(terminal) < _DAYS:
            key, title = (("2", "Errors and warnings"), ("1", "Trends"))[len(delays) % 2]
            pressed = time.perf_counter()
            terminal.type(key, title)
            delays.append((time.perf_counter() - pressed) * 1000)
            while (left := pressed + 1 - time.perf_counter()) > 0:
                terminal.read(left)
        speed = _day(terminal) / (time.perf_counter() - start)
    print(
        f"  {speed:.1f} days a second (target 10, less 5% for the reading: {'met' if speed >= 9.5 else 'MISSED'})"
    )
    judge("a change of screen while it runs, the median", statistics.median(delays), "ms", 250)
    judge("the slowest", max(delays), "ms", 1000)
    run = f"{ARCHOPS} drill run {{}} --operator reference"
    times = {name: sh(run.format(name), work)[0] for name in scenario.shipped() if name != scenario.SANDBOX}
    print(
        f"The shipped drills with their reference, without a screen: median {statistics.median(times.values()):.1f} s"
    )
    judge(f"the slowest, {max(times, key=times.get)}", max(times.values()), "s", 5)
