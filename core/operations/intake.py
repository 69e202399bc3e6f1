"""What ingest and adopt share: a scan of a tree whose files become the job's items."""

from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing
from functools import partial
from typing import Any

from sqlalchemy import ColumnElement, Select, literal, select

from archops.core import blocks, holdings
from archops.core.catalogue import serving
from archops.core.catalogue import tables as t
from archops.core.catalogue.transaction import Tx
from archops.core.catalogue.versions import Version
from archops.core.engine import Engine
from archops.core.errors import Refused
from archops.core.jobs.batch import Batch, Item
from archops.core.jobs.operation import Operation
from archops.core.operations.supplied import Contradicted, Supplied, Vouched
from archops.core.results import DAMAGED_ON_ARRIVAL, IngestResult
from archops.core.scope import Scope
from archops.storage.contract import Entry, Info, Kind
from archops.storage.errors import StoreError, Unreachable
from archops.storage.layout import plain_key
from archops.storage.local.mounts import contains
from archops.storage.names import printable


def must_not_hold_the_archive(engine: Engine, directory: str) -> None:
    if any(contains(directory, own) for own in (engine.directory, engine.catalogue.path) if own):
        raise Refused(
            f"{printable(directory)} holds this archive's own catalogue or configuration.\n"
            "Take the directories beside it instead, or keep the archive elsewhere."
        )


def _outside_owner(collection_id: int, actor: str, tx: Tx) -> str | None:
    owner = tx.estate.collections[collection_id].owner
    signs_in = owner != actor and (
        ":" in owner or tx.row(serving.token.select().where(serving.token.c.name == owner))
    )
    return owner if signs_in else None


class Intake(Operation):
    result = IngestResult
    collection_id = 0
    reads_anywhere = False
    supplied: Supplied | None = None
    """What a manifest or a bag claims, if the job has one."""

    async def close(self) -> None:
        if self.supplied:
            self.supplied.close()

    async def finish(self) -> None:
        if self.supplied:
            self.supplied.finish()

    def vouchers(self, batch: Batch) -> dict[bytes, Vouched]:
        return self.supplied.vouch([item.path or b"" for item in batch.items]) if self.supplied else {}

    async def scan(
        self, pages: AsyncGenerator[Sequence[Entry], None], store_id: int | None, prefix: bytes
    ) -> None:
        """Queue the files below `prefix`, a page at a time, so that work starts at once."""
        name, level = self.params["collection"], self.params.get("level")
        self.collection_id = await self.run.write(lambda tx: holdings.ensure_collection(tx, name, level))
        if owner := await self.engine.read(partial(_outside_owner, self.collection_id, self.run.actor)):
            self.run.note(f'collection "{name}" belongs to "{owner}", who can read and change it over HTTP')
        if self.supplied:
            await self.supplied.report(self.collection_id)
        try:
            async with aclosing(pages):
                async for page in pages:
                    entries = [entry._replace(key=entry.key.removeprefix(prefix)) for entry in page]
                    await self.run.write(partial(self._enter, entries, store_id))
                    self.lanes.changed()
        except StoreError as error:
            await self.run.write(partial(self._enter, [Entry(b".", Info(0), error=str(error))], store_id))

    def _enter(self, entries: Sequence[Entry], store_id: int | None, tx: Tx) -> None:
        files, others = [], []
        for entry in entries:
            about = self.collection_id, entry.key
            if entry.error:
                self.run.counts["failed"] += 1
                self.run.problem(tx, about, store_id, "failed", f"it cannot be listed: {entry.error}")
            elif why := tx.unfit(entry.key):
                self.run.counts["failed"] += 1
                self.run.problem(tx, about, store_id, "failed", why)
            elif entry.info.kind == Kind.FILE:
                files.append((entry.key, entry.info.size))
            elif entry.info.kind == Kind.SPECIAL:
                self.run.problem(
                    tx, about, store_id, "skipped", "a device, socket or pipe holds no bytes to keep"
                )
            else:
                others.append(entry)
        files += self.enter_others(tx, others)
        self.lanes.add_paths(tx, store_id, files)

    def enter_others(self, tx: Tx, entries: Sequence[Entry]) -> list[tuple[bytes, int]]:
        """Enter links and directories. Give any paths that are to be looked at as files instead."""
        holdings.note_entries(tx, self.collection_id, entries)
        return []

    def name(self, item: Item, versions: dict[int, Version]) -> bytes:
        return plain_key(self.params["collection"], item.path or b"")

    def paths_of(self, items: ColumnElement[bool]) -> Select[Any, Any]:
        return select(literal(self.collection_id), t.item.c.path).where(items)

    def scope(self, tx: Tx) -> Scope:
        return Scope.of(tx, {"collection": self.params["collection"]})

    def exit_code(self, tx: Tx) -> int:
        return 1 if any(self.run.counts[name] for name in DAMAGED_ON_ARRIVAL) else super().exit_code(tx)

    def successor(self, batch: Batch, path: bytes, info: Info, last: Version | None) -> Version:
        """A file's next version, whose digest is yet to be learnt."""
        collection = batch.estate.collections[self.collection_id]
        return Version(
            0, last.file_id if last else 0, self.collection_id, path, last.number + 1 if last else 1, info.size,
            collection.level.digest, b"", info.mtime_ns, info.mode, plain=plain_key(collection.name, path),
            block=blocks.size_for(info.size, self.engine.pace),
        )  # fmt: skip

    def fail(self, tx: Tx, about: Version | bytes, error: StoreError | str, *, rot: bool = False) -> None:
        mismatched = isinstance(error, Contradicted)
        self.run.counts.update(failed=1, suspected_rot=rot, **({"mismatched": 1} if mismatched else {}))
        self.run.problem(
            tx, about if isinstance(about, Version) else (self.collection_id, about), None,
            "corrupt" if rot or mismatched else "failed", str(error), event=not isinstance(error, Unreachable),
        )  # fmt: skip
