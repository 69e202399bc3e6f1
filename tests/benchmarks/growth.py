"""How time and memory grow with the number of files."""

import statistics
import time
from collections import defaultdict

from tests.benchmarks import generated
from tests.benchmarks.throughput import small_files
from tests.benchmarks.timing import ARCHOPS, ROUNDS, drop_caches, judge, sh
from tests.terminal import Terminal

_OURS = f"{ARCHOPS} -A archive"
_JOBS = {"ingest": "ingest source --collection c", "audit": "audit --all", "migrate": "migrate old new --yes"}
_PAGES = {
    "Stores": "2", "Files": "3", "the end of its list": "G", "a file's details": "\r", "back": "q", "Queues": "4",
    "Campaigns": "5", "Events": "6", "Overview": "1",
}  # fmt: skip


def real_files(work):
    found = defaultdict(list)
    for count in (100_000, 1_000_000):
        small_files((here := work / str(count)) / "source", count, (100, 1000))
        sh(f"{_OURS} init --copies 1; {_OURS} store add old old", here)
        for job, command in _JOBS.items():
            if job == "migrate":
                size = (here / "archive/catalogue.db").stat().st_size
                print(f"The catalogue of {count:,} files in one copy: {size / count:.0f} bytes a file")
                sh(f"{_OURS} store add new new 2>/dev/null", here)
            drop_caches()
            found[job].append(sh(f"{_OURS} {command}", here))
    for job, ((few, less), (many, more)) in found.items():
        print(
            f"{job} of 100,000 and 1,000,000 files: {few:.1f} and {many:.1f} s, {less:.0f} and {more:.0f} MB"
        )
        judge("time", many / few, "times", 12)
        judge("memory", more / less, "times", 1.3)


def _until_drawn(terminal, key):
    """The seconds until the screen shows what it will then go on showing, but for a clock or two."""
    start, frames = time.perf_counter(), []
    terminal.type(key)
    while (left := start + 1.5 - time.perf_counter()) > 0:
        if terminal.read(left):
            frames.append((time.perf_counter() - start, list(terminal.screen.display)))
    return next(at for at, rows in frames if sum(map(str.__ne__, rows, frames[-1][1])) <= 2)


def catalogue(work):
    for count in (sizes := (10_000, 10_000_000)):
        generated.archive(work / str(count), count)
    _compare(work, sizes)


def _compare(work, sizes):
    times = defaultdict(lambda: defaultdict(list))
    for count in sizes * ROUNDS:
        drop_caches()
        times["status"][count].append(sh(f"{_OURS} status || test $? = 1", work / str(count))[0])
        drop_caches()
        start = time.perf_counter()
        with Terminal([ARCHOPS, "-A", str(work / f"{count}/archive")], 160, 48) as terminal:
            terminal.expect(f"{count + 3000:,} files")
            times["first frame"][count].append(time.perf_counter() - start)
            for page, key in _PAGES.items():
                times[page][count].append(_until_drawn(terminal, key))
    print("A catalogue of 10,000,000 files in 3 copies, against one of 10,000")
    for what, each in times.items():
        few, many = (statistics.median(each[count]) for count in sizes)
        judge(f"{what}, {many:.2f} against {few:.2f} s", many / few, "times", 1.3)
