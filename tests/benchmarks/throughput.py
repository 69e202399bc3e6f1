"""Audit and migration against rhash, rsync and rclone."""

import random

from tests.benchmarks.timing import ARCHOPS, RCLONE, judge, race, sh

_TWO_RHASH = "(cd {}/c; rhash --sha256 -c ../../sums.aa & one=$!; rhash --sha256 -c ../../sums.ab; wait $one)"
_SUMS = "(cd {}; rhash --sha256 -r . | sed 's|  \\./|  |') > sums; split -n l/2 sums sums."
_PIPELINE = f"""
    copy() {{ cut -c67- sums.$1 | rsync -a --files-from=- old/c new/c; }}
    mkdir new/c; copy aa & one=$!; copy ab; wait $one
    sync
    {_TWO_RHASH.format("new")}
    rm -r old/c
"""
_ADOPT = f"""
    {ARCHOPS} -A archive init --copies 1
    {ARCHOPS} -A archive store add old old
    {ARCHOPS} -A archive adopt c --store old
"""


def small_files(root, count, sizes=(4096, 16385)):
    rng = random.Random(1)
    for n in range(count):
        if n % 500 == 0:
            (folder := root / f"d{n // 500:04}").mkdir(parents=True)
        (folder / f"f{n:07}").write_bytes(rng.randbytes(rng.randrange(*sizes)))


def _race_audit(title, work, over_rhash, over_rclone, **more):
    sh(_ADOPT + _SUMS.format("old/c"), work)
    peers = {
        "two parallel rhash": (_TWO_RHASH.format("old"), over_rhash),
        "rclone checksum": (f"{RCLONE} -q --config '' checksum sha256 sums old/c", over_rclone),
        **more,
    }
    race(title, work, f"{ARCHOPS} -A archive audit --all", peers)


def audit_small(work):
    small_files(work / "old" / "c", 200_000)
    _race_audit("Audit of 200,000 files of 4-16 KiB", work, 1.7, 3)


def large_files(root, count, mib):
    root.mkdir(parents=True)
    rng = random.Random(1)
    block = rng.randbytes(1 << 20)
    for n in range(count):
        with (root / f"f{n}").open("wb") as file:
            for _ in range(mib):
                file.write(rng.randbytes(64) + block[64:])


def audit_large(work):
    large_files(work / "old" / "c", 32, 512)
    only_reading = "ls old/c/* | xargs -P4 -I% dd if=% of=/dev/null bs=4M iflag=direct status=none"
    _race_audit("Audit of 32 files of 512 MiB", work, 0.95, 1.5, dd=(only_reading, None))


def _race_migration(title, work):
    def afresh():
        sh(
            f"rm -rf archive old new; mkdir old; cp -a originals old/c; {_ADOPT}"
            f"{ARCHOPS} -A archive store add new new 2>/dev/null",
            work,
        )

    sh(_SUMS.format("originals"), work)
    peers = {"two rsync, sync, two rhash, rm": (_PIPELINE, 1.0)}
    race(title, work, f"{ARCHOPS} -A archive migrate old new --yes", peers, afresh)


def migrate_small(work):
    small_files(work / "originals", 50_000)
    _race_migration("Migration of 50,000 files of 4-16 KiB", work)


def migrate_large(work):
    large_files(work / "originals", 16, 256)
    _race_migration("Migration of 16 files of 256 MiB", work)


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
