"""A scratch archive on real directories, with real damage."""

import os
import random
from collections.abc import AsyncGenerator
from contextlib import suppress
from pathlib import Path

import anyio

from archops.config import files
from archops.core import ArchopsError, JobResult, Refused
from archops.core.archive import Archive
from archops.core.catalogue.transaction import Tx
from archops.core.engine import Engine
from archops.core.jobs import dispatch, queue

_STORES = {"nas-old": "basement", "annex": "annex", "nas-new": "basement"}
_COLLECTIONS = {
    "photos": ("{year}/roll-{group:02}/frame-{n:04}.tif", 360, 160_000),
    "council-minutes": ("{year}/meeting-{group:02}/page-{n:03}.pdf", 480, 24_000),
    "oral-history": ("{year}/interview-{n:02}.wav", 12, 3_000_000),
}
_WATCHABLE = "12MB/s"


def _write_originals(root: Path) -> None:
    rng = random.Random(1)
    for collection, (pattern, count, size) in _COLLECTIONS.items():
        for n in range(count):
            path = root / collection / pattern.format(year=1960 + n * 6 // count * 7, group=n // 24, n=n)
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(rng.randbytes(rng.randrange(size // 2, size * 3 // 2)))


def _rot(path: Path) -> None:
    """Flip one bit, and leave the size and mtime as they were."""
    before, data = path.stat(), bytearray(path.read_bytes())
    data[len(data) // 2] ^= 0x10
    path.write_bytes(data)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def _damage(disks: Path) -> None:
    photos = sorted((disks / "nas-old" / "photos").rglob("*.tif"))
    for path in photos[7:300:60]:
        _rot(path)
    for path in photos[20:22]:
        path.unlink()
    _rot(sorted((disks / "annex" / "oral-history").rglob("*.wav"))[3])


async def build(directory: Path) -> list[JobResult]:
    """Ingest three collections into two stores, damage both, and add an empty third. Give the ingests."""
    if os.path.lexists(directory) and (not directory.is_dir() or any(directory.iterdir())):
        raise Refused(f"{directory} is not an empty directory, and was left alone. Name a new one.")
    async with Archive.create(directory) as archive:
        settings = directory / files.ARCHIVE_FILE
        files.write(
            settings, settings.read_text().replace(f"name: {directory.name}\n", "name: demo-archive\n")
        )
        _write_originals(directory / "originals")
        (directory / "disks").mkdir()
        results: list[JobResult] = []
        for name, site in _STORES.items():
            if name == "nas-new":
                results += [
                    await archive.ingest(directory / "originals" / each, each) for each in _COLLECTIONS
                ]
            await archive.add_store(name, directory / "disks" / name, site=site)
    _damage(directory / "disks")
    return results


async def prepare_for_console(directory: Path) -> None:
    """Find a part of the damage, and slow the stores down enough for their work to be watched."""
    async with Archive.open(directory) as archive:
        await archive.audit(all=True, store="nas-old")
    for name in _STORES:
        path = files.store_file(directory, name)
        files.write(path, files.store_text({"bwlimit": _WATCHABLE}, path.read_text()))


async def tour(directory: Path) -> AsyncGenerator[tuple[str, JobResult | None], None]:
    """Build a demo and run the whole cycle on it, yielding each command with its result."""
    for name, result in zip(_COLLECTIONS, await build(directory), strict=True):
        yield f"archops ingest originals/{name} --collection {name}", result
    yield "Behind the archive's back, bits were flipped and files deleted in both stores.", None
    async with Archive.open(directory) as archive:
        yield "archops audit --all", await archive.audit(all=True)
        yield "archops repair", await archive.repair()
        yield "archops migrate nas-old nas-new --yes", await archive.migrate("nas-old", "nas-new")
        for name in _COLLECTIONS:
            yield (
                f"archops restore {name} restored/{name}",
                await archive.restore(name, directory / "restored" / name),
            )


async def wind_down(directory: Path) -> None:
    """Cancel the demo's jobs, and wait for its worker to go, so that the directory can be removed."""

    def cancel_all(tx: Tx) -> None:
        for row in queue.unfinished(tx):
            queue.cancel(tx, row.id)

    with suppress(ArchopsError), anyio.move_on_after(10):
        async with Engine.open(directory) as engine:
            await engine.write(cancel_all)
            while await engine.read(lambda tx: dispatch.worker_alive(tx, engine)):
                await engine.clock.sleep(0.1)


def differences(directory: Path) -> tuple[int, int]:
    """How many originals there are, and how many differ from their restored file."""
    originals = [path for path in (directory / "originals").rglob("*") if path.is_file()]
    twins = [directory / "restored" / path.relative_to(directory / "originals") for path in originals]
    return len(originals), sum(
        not b.is_file() or a.read_bytes() != b.read_bytes() for a, b in zip(originals, twins, strict=True)
    )
