"""`verify` against long manifests, and `rebuild`."""

import hashlib

from tests.benchmarks.timing import ARCHOPS, judge, sh


def _listed_files(root, count):
    root.mkdir(parents=True)
    with root.with_suffix(".sha256").open("w") as manifest:
        for n in range(count):
            name = f"box-{n // 1000:04}/scan-{n:07}.tif"
            if not n % 1000:
                (root / name).parent.mkdir()
            data = b"" if n % 100 else name.encode()  # mostly empty, so that the manifest is the work
            (root / name).write_bytes(data)
            manifest.write(f"{hashlib.sha256(data).hexdigest()}  {name}\n")


def verify_long(work):
    runs = {}
    for count in (100_000, 1_000_000):
        _listed_files(work / str(count), count)
        runs[count] = sh(f"{ARCHOPS} verify {count} --manifest {count}.sha256", work)
        print(f"Verify against {count:,} lines: {runs[count][0]:.1f} s, {runs[count][1]:.0f} MB", flush=True)
    judge("memory", runs[1_000_000][1], "MB", 300)
    judge("time for ten times the lines", runs[1_000_000][0] / runs[100_000][0], "times", 13)


def rebuild(work):
    _listed_files(work / "old/c", 100_000)
    sh(
        f"for c in 'init --copies 1' 'store add old old' 'adopt c --store old'; do {ARCHOPS} -A a $c; done",
        work,
    )
    (work / "old/c.sha256").unlink()
    seconds, memory = sh(f"{ARCHOPS} -A b rebuild old", work)
    print(f"Rebuild of 100,000 files, with its audit: {seconds:.1f} s")
    judge("memory", memory, "MB", 300)
