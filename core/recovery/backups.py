"""Backups of the catalogue in the stores. They keep what manifests do not: events, verdicts and jobs.

A backup is a gzipped SQLite file whose name holds its time and its SHA-256.
"""

import gzip
import hashlib
import io
import re
import shutil
import tempfile
import zlib
from collections.abc import Sequence
from contextlib import aclosing, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import IO

import anyio
from sqlalchemy import func, select

from archops.core import proofs
from archops.core.catalogue import outward as o
from archops.core.catalogue import sqlite
from archops.core.catalogue import tables as t
from archops.core.catalogue.contract import Catalogue
from archops.core.catalogue.transaction import Tx
from archops.core.engine import Engine
from archops.core.errors import ArchopsError, CatalogueError, Refused
from archops.core.estate import StoreView
from archops.core.recovery import segment
from archops.core.recovery.writing import Writer
from archops.core.stores import scratch
from archops.storage.contract import Ability, Content, Info, Key, Store, Stream
from archops.storage.errors import StoreError, Taken
from archops.storage.layout import BACKUPS

_NAME = re.compile(rb"catalogue-(\d{8}T\d{6}Z)-([0-9a-f]{64})\.db\.gz")
_TIME = "%Y%m%dT%H%M%SZ"
_b = o.backup.c


@dataclass(frozen=True)
class Backup:
    store: str
    key: Key
    at: float
    failure: str | None = None

    @classmethod
    def named(cls, store: str, key: Key) -> "Backup | None":
        if not (found := _NAME.fullmatch(key.removeprefix(BACKUPS + b"/"))):
            return None
        with suppress(ValueError):
            return cls(
                store, key, datetime.strptime(found[1].decode(), _TIME).replace(tzinfo=UTC).timestamp()
            )
        return None

    @property
    def sha256(self) -> bytes:
        return bytes.fromhex(self.key[-70:-6].decode())


def _cold(view: StoreView) -> bool:
    return view.settings.cold or view.settings.type == "hsm"


def targets(tx: Tx) -> list[StoreView]:
    named = tx.config.archive.backups.stores
    return [
        view
        for view in tx.estate.present()
        if (view.name in named if named else not (_cold(view) or view.settings.is_peer))
        and not view.refuses
        and view.configured
    ]


def latest(tx: Tx) -> dict[int, float]:
    """By store: when its last backup was made."""
    return dict(tx.rows(select(_b.store_id, func.max(_b.at)).group_by(_b.store_id)))


def due(tx: Tx) -> list[int]:
    """The stores whose backup is older than the interval, if anything has happened since."""
    settings, e = tx.config.archive.backups, t.event.c
    if not (settings.enabled and settings.every and tx.estate.collections):
        return []
    last = {row.store_id: row for row in tx.rows(o.backup.select().order_by(_b.id))}
    first = tx.value(select(func.min(t.collection.c.created_at)))

    def late(store_id: int) -> bool:
        at, seen = (last[store_id].at, last[store_id].event_id) if store_id in last else (first, 0)
        news = select(e.id).where(e.id > seen, e.kind.not_in(("backup", "manifests", "worker", "alert")))
        return bool(tx.now >= at + settings.every and tx.row(news.limit(1)))

    return [v.id for v in targets(tx) if not v.unreachable and v.settings.open_at(tx.now) and late(v.id)]


async def _pack(catalogue: Catalogue, packed: io.BufferedRandom, draft: Path) -> bytes:
    """Write a consistent, checked and compressed copy, while others go on writing. Give its SHA-256."""

    def compress() -> bytes:
        if fault := sqlite.fault_in(draft):
            raise CatalogueError(
                f"the catalogue {catalogue.name} is damaged ({fault}), so no backup was made and the earlier ones "
                "stay.\nBring one back with: archops backup restore --replace"
            )
        with draft.open("rb") as plain, gzip.GzipFile("", "wb", 1, packed, mtime=0) as zipped:
            shutil.copyfileobj(plain, zipped, 1 << 20)
        packed.seek(0)
        return hashlib.file_digest(packed, "sha256").digest()

    try:
        await catalogue.snapshot(draft)
        return await anyio.to_thread.run_sync(compress)
    except OSError as error:
        raise ArchopsError(
            f"the catalogue could not be copied: {error}.\nA backup needs room for it twice over in {draft.parent}."
        ) from None
    finally:
        draft.unlink(missing_ok=True)


async def create(engine: Engine, only: Sequence[int] | None = None) -> list[Backup]:
    """Put a backup in each store that is meant to have one, read it back, and remove the oldest."""
    engine.must_be_writable()
    views = [view for view in await engine.read(targets) if only is None or view.id in only]
    if not views:
        raise Refused("no store takes backups. Add one, or see `backups.stores` in archive.yaml.")
    home, at = engine.catalogue.path.parent if engine.catalogue.path else engine.directory, engine.clock.now()
    seen = await engine.read(lambda tx: tx.value(select(func.max(t.event.c.id)))) or 0
    for left in home.glob(".backup-*"):
        if not engine.presence.alive(left.name.split("-")[1]):
            left.unlink(missing_ok=True)
    async with scratch(engine) as holder:
        with tempfile.TemporaryFile(dir=home) as packed:
            draft = home / f".backup-{holder}"
            sha256 = await _pack(engine.catalogue, packed, draft)
            name = f"catalogue-{datetime.fromtimestamp(at, UTC):{_TIME}}-{sha256.hex()}.db.gz"

            async def stream() -> Stream:
                packed.seek(0)
                while chunk := await anyio.to_thread.run_sync(packed.read, 4 << 20):
                    yield chunk

            content = Content(Info(packed.seek(0, 2)), stream)
            made = [Backup(view.name, BACKUPS + b"/" + name.encode(), at) for view in views]
            return [
                await _deposit(engine, holder, *pair, content, seen) for pair in zip(views, made, strict=True)
            ]


async def _deposit(
    engine: Engine, holder: str, view: StoreView, new: Backup, content: Content, seen: int
) -> Backup:
    writer = Writer(engine, view, holder)

    def record(tx: Tx) -> list[Key]:
        tx.run(o.backup.delete().where(_b.store_id == view.id, _b.key == new.key))
        tx.run(o.backup.insert().values(store_id=view.id, key=new.key, at=new.at, event_id=seen))
        tx.event("backup", f"catalogue backed up and read back: {new.key.decode()}", store_id=view.id)
        mine = select(_b.key).where(_b.store_id == view.id).order_by(_b.id.desc())
        return [row.key for row in tx.rows(mine.offset(tx.config.archive.backups.keep))]

    def forget(keys: list[Key], tx: Tx) -> None:
        for key in keys:
            tx.run(o.backup.delete().where(_b.store_id == view.id, _b.key == key))
            tx.event("backup", f"an earlier backup was removed: {key.decode()}", store_id=view.id)

    try:
        try:
            await writer.put(new.key, content, new.sha256)
        except Taken:
            if (await engine.store(view).checksum(new.key, "sha256")).digest != new.sha256:
                raise
        if old := await engine.write(record):
            await engine.write(partial(forget, await proofs.supersede(await writer.open(), old)))
        await writer.append()  # a store that cannot list finds its backups by its manifests
    except StoreError as error:
        message = f"the catalogue could not be backed up: {error}"
        await engine.write(lambda tx: tx.event("backup", message, "warning", store_id=view.id))
        return Backup(new.store, new.key, new.at, str(error))
    return new


def recorded(tx: Tx) -> list[Backup]:
    """The newest first."""
    stores = tx.estate.stores
    rows = tx.rows(o.backup.select().order_by(_b.at.desc(), _b.id))
    return [
        Backup(stores[row.store_id].name, row.key, row.at) for row in rows if not stores[row.store_id].gone
    ]


async def checked(engine: Engine, backup: Backup) -> Backup:
    """Read it from its store, and give it with what is wrong."""
    view = (await engine.estate()).store(backup.store)
    try:
        store = await Writer(engine, view, "").open()
        await segment.recall(store, [backup.key])
        if (await store.checksum(backup.key, "sha256")).digest == backup.sha256:
            return backup
        failure = "it does not match its checksum"
    except StoreError as error:
        failure = str(error)
    return Backup(backup.store, backup.key, backup.at, failure)


async def found_in(store: Store, name: str, known: Sequence[str]) -> list[Backup]:
    """By a listing where the store can give one; else those `known` from its manifests."""
    keys = [key.encode() for key in known]
    if Ability.LIST in store.abilities:
        with suppress(StoreError):
            keys = [entry.key async for page in store.entries(BACKUPS) for entry in page]
    return [backup for key in keys if (backup := Backup.named(name, key))]


async def fetch(store: Store, backup: Backup, path: Path) -> str | None:
    """Unpack a backup into `path`, or say what is wrong with it."""
    digest = hashlib.sha256()
    await segment.recall(store, [backup.key])

    def unpack(packed: IO[bytes]) -> str | None:
        packed.seek(0)
        with gzip.GzipFile(fileobj=packed, mode="rb") as zipped, path.open("wb") as plain:
            shutil.copyfileobj(zipped, plain, 1 << 20)
        return sqlite.fault_in(path)

    with tempfile.TemporaryFile(dir=path.parent) as packed:
        try:
            async with aclosing((await store.get(backup.key)).stream()) as chunks:
                async for chunk in chunks:
                    digest.update(chunk)
                    packed.write(chunk)
            if digest.digest() != backup.sha256:
                return "it does not match its checksum"
            return await anyio.to_thread.run_sync(unpack, packed)
        except (StoreError, EOFError, zlib.error, gzip.BadGzipFile) as error:
            return str(error)
