"""Audit and migration against rhash, rsync and rclone."""

import random

from tests.benchmarks.timing import ARCHOPS, RCLONE, judge, race, sh

_TWO_RHASH = (
    "(cd old/c; rhash --sha256 -c ../../sums.aa & one=$!; rhash --sha256 -c ../../sums.ab; wait $one)"
)
_ADOPT = f"""
    {ARCHOPS} -A archive init --copies 1
    {ARCHOPS} -A archive store add old old
    {ARCHOPS} -A archive adopt c --store old
"""


def _small_files(root):
    rng = random.Random(1)
    for n in range(50_000):
        path = root / f"d{n // 500:03}" / f"f{n:05}"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(rng.randbytes(rng.randrange(4096, 16385)))


def _race_audit(title, work, target):
    sh(_ADOPT + "(cd old/c; rhash --sha256 -r . | sed 's|  \\./|  |') > sums; split -n l/2 sums sums.", work)
    peers = {
        "two parallel rhash": (_TWO_RHASH, target),
        "rclone checksum": (f"{RCLONE} -q --config '' checksum sha256 sums old/c", None),
    }
    race(title, work, f"{ARCHOPS} -A archive audit --all", peers)


def audit_small(work):
    _small_files(work / "old" / "c")
    _race_audit("Audit of 50,000 files of 4-16 KiB", work, 1.3)


def large_files(root, count, mib):
    root.mkdir(parents=True)
    rng = random.Random(1)
    block = rng.randbytes(1 << 20)
    for n in range(count):
        with (root / f"f{n}").open("wb") as file:
            for _ in range(mib):
                file.write(rng.randbytes(64) + block[64:])


def audit_large(work):
    large_files(work / "old" / "c", 16, 512)
    _race_audit("Audit of 16 files of 512 MiB", work, 0.8)


def migrate_small(work):
    _small_files(work / "originals")

    def afresh():
        sh(
            f"rm -rf archive old new; mkdir old; cp -a originals old/c; {_ADOPT}"
            f"{ARCHOPS} -A archive store add new new 2>/dev/null",
            work,
        )

    peers = {
        "rsync -a, sync, rsync -ac, rm -r": (
            "rsync -a old/c new/; sync; rsync -ac old/c new/; rm -r old/c",
            1.3,
        ),
        "rclone move, sync": (f"{RCLONE} -q --config '' move --disable move,dirmove old/c new/c; sync", None),
    }
    race(
        "Migration of 50,000 files of 4-16 KiB",
        work,
        f"{ARCHOPS} -A archive migrate old new --yes",
        peers,
        afresh,
    )


def memory(work):
    large_files(work / "originals", 1, 2048)
    sh(
        f"{ARCHOPS} -A archive init; for s in a b c; do {ARCHOPS} -A archive store add $s $s 2>/dev/null; done",
        work,
    )
    print("Memory of the largest process, with one file of 2 GiB")
    for command in (
        "ingest originals --collection c",
        "audit --all",
        "migrate a c --yes",
        "restore c restored",
    ):
        judge(command.split()[0], sh(f"{ARCHOPS} -A archive {command}", work)[1], "MB", 300)
