"""What block digests cost, and what a chunked store saves."""

import random
import resource
import sqlite3
import statistics
import sys
from contextlib import closing

from tests.benchmarks.throughput import large_files
from tests.benchmarks.timing import ARCHOPS, ROUNDS, drop_caches, judge, sh

_OURS = f"{ARCHOPS} -A archive"
_UNCUT = (
    f"{sys.executable} -c 'import archops.core.blocks as b; b.size_for = lambda *_: 0;"
    "from archops.console.cli.main import main; main()' -A archive"
)


def _timed(script, work):
    """Seconds, processor seconds and MB, with a cold cache."""
    drop_caches()
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    seconds, memory = sh(script, work)
    return seconds, sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before, memory


def _compare(title, work, runs):
    """`runs` maps a name to what prepares a run, and the script to time."""
    times = {name: [] for name in runs}
    for _ in range(ROUNDS):
        for name, (prepare, script) in runs.items():
            prepare()
            times[name].append(_timed(script, work))
    print(title)
    for name, each in times.items():
        seconds, processor, memory = map(statistics.median, zip(*each, strict=True))
        print(f"  {name}: {seconds:.1f} s, {processor:.1f} s of processor time, {memory:.0f} MB", flush=True)


def _afresh(work, *stores):
    adding = "".join(f"; {_OURS} store add {store} 2>/dev/null" for store in stores)
    return lambda: sh(f"rm -rf archive a b old/.archops; {_OURS} init --copies {len(stores)}{adding}", work)


def block_digests(work):
    large_files(work / "old/c", 4, 512)
    for title, command, stores in (
        ("Ingest of 4 files of 512 MiB into two stores", "ingest old/c --collection c", ("a a", "b b")),
        ("Adoption of the same", "adopt c --store old", ("old old",)),
    ):
        ways = {"without block digests": _UNCUT, "with": _OURS}
        _compare(
            title, work, {way: (_afresh(work, *stores), f"{run} {command}") for way, run in ways.items()}
        )

    def forget():
        with closing(sqlite3.connect(work / "archive/catalogue.db")) as db, db:
            db.execute("DELETE FROM blocks")

    audit = f"{_OURS} audit --all"
    _compare("Audit of the same", work, {"the one that takes them": (forget, audit), "later": (int, audit)})


def chunked(work):
    rng, size = random.Random(1), 128 << 20
    (work / "pair").mkdir()
    with (work / "pair/first").open("wb") as first, (work / "pair/second").open("wb") as second:
        second.write(b"some bytes in front")
        for _ in range(size >> 20):
            first.write(block := rng.randbytes(1 << 20))
            second.write(block)
    _afresh(work, "a a --set type=chunked")()
    sh(f"{_OURS} ingest pair --collection c; {_OURS} restore c out; diff -r pair out", work)
    used = sum(path.lstat().st_blocks * 512 for path in (work / "a").rglob("*"))
    print("A file of 128 MiB, and the same with bytes in front, in a chunked store")
    judge("room on disk, of one file's size", 100 * used / size, "%", 120)

    (work / "distinct").mkdir()
    for n in range(4):
        with (work / f"distinct/f{n}").open("wb") as file:
            file.writelines(rng.randbytes(1 << 20) for _ in range(256))
    for kind, store in (("directory", "a a"), ("chunked", "a a --set type=chunked")):
        runs = {
            "ingest": (_afresh(work, store), f"{_OURS} ingest distinct --collection c"),
            "audit": (int, f"{_OURS} audit --all"),
        }
        _compare(f"4 files of 256 MiB that share nothing, in a {kind} store", work, runs)
