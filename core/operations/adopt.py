"""Adopt: catalogue a folder that is in a store already. It moves nothing and writes no data."""

import os
from collections.abc import AsyncGenerator, Mapping, Sequence
from contextlib import aclosing
from dataclasses import dataclass, field

import anyio
from sqlalchemy import select

from archops.core import holdings, shelving, verdicts
from archops.core.catalogue import tables as t
from archops.core.catalogue.bulk import among
from archops.core.catalogue.transaction import Tx
from archops.core.catalogue.versions import Version, load, parents
from archops.core.engine import Engine
from archops.core.errors import Refused, StoreUnreachable
from archops.core.health import Verdict
from archops.core.jobs.batch import Batch, Item
from archops.core.jobs.operation import Read, Record
from archops.core.jobs.queue import Request
from archops.core.landing import Landing
from archops.core.operations import supplied
from archops.core.operations.intake import Intake, must_not_hold_the_archive
from archops.core.operations.supplied import Contradicted, Supplied, Vouched
from archops.core.transfer import Transfer
from archops.storage.contract import Ability, Entry, Info, Kind, Store
from archops.storage.errors import StoreError, Unreachable
from archops.storage.layout import MARKER, plain_key

_DIFFERS = (
    "its bytes differ from the version in the catalogue, which stays the true one; it was left as it is"
)


async def request(
    engine: Engine,
    collection: str,
    store: str,
    *,
    level: str | None = None,
    manifest: str | os.PathLike[str] | None = None,
) -> Request:
    estate = await engine.estate()
    holdings.check_collection(estate, collection, level)
    view = estate.store(store)
    if isinstance(answer := await engine.probe(view), Unreachable):
        raise StoreUnreachable(store, str(answer))
    if Ability.LIST not in engine.store(view).abilities:
        raise Refused(f'store "{store}" cannot list its files, so nothing in it can be adopted.')
    (found,) = await engine.store(view).exists_many([collection.encode()])
    if not isinstance(found, Info) or found.kind != Kind.DIRECTORY:
        cause = f"cannot be read ({found})" if isinstance(found, StoreError) else "is not a directory there"
        raise Refused(
            f'"{collection}" {cause} in store "{store}" ({view.settings.location}).\n'
            "A collection is a directory at the top of a store; links are not followed."
        )
    if view.settings.location.startswith("/"):
        await anyio.to_thread.run_sync(
            must_not_hold_the_archive, engine, f"{view.settings.location}/{collection}"
        )
    params = {"collection": collection, "store": store, "level": level, **await supplied.params(manifest)}
    return Request("adopt", f"adopt {collection} in {store}", params)


@dataclass
class _Found:
    """A batch's files, by what the catalogue already says about their keys."""

    owned: list[Version] = field(default_factory=list)
    """Versions whose copy the file is, or was."""
    unowned: list[Version] = field(default_factory=list)
    """Current versions that have no copy in this store, and new ones."""
    latest: dict[bytes, Version] = field(default_factory=dict)
    failures: list[tuple[Version | bytes, StoreError | str]] = field(default_factory=list)


class Adopt(Intake):
    async def plan(self) -> None:
        view = (await self.engine.estate()).store(self.params["store"])
        if isinstance(answer := await self.run.reach.check(view), Unreachable):
            raise StoreUnreachable(view.name, str(answer))
        folder = self.params["collection"].encode()
        store = self.run.reach.store(view)
        if "manifest" in self.params:
            place = f"{view.settings.location.rstrip('/')}/{self.params['collection']}"
            self.supplied = await Supplied.load(self.run, store.entries(folder), place, folder + b"/")
        await self.scan(self._pages(store, folder), view.id, folder + b"/")

    async def _pages(self, store: Store, folder: bytes) -> AsyncGenerator[Sequence[Entry], None]:
        """The whole folder, or with `only` that one file."""
        if "only" in self.params:
            key = folder + b"/" + os.fsencode(self.params["only"])
            yield [Entry(key, await store.exists(key) or Info(0))]
            return
        async with aclosing(store.entries(folder)) as pages:
            async for page in pages:
                yield page

    def enter_others(self, tx: Tx, entries: Sequence[Entry]) -> list[tuple[bytes, int]]:
        """What the catalogue has at a path stays the truth. A link in a file's place is damage."""
        files, known = holdings.occupied(tx, self.collection_id, [entry.key for entry in entries])
        super().enter_others(
            tx, [entry for entry in entries if entry.key not in files and entry.key not in known]
        )
        return [(entry.key, 0) for entry in entries if entry.key in files and entry.info.kind == Kind.LINK]

    async def reads(self, store_id: int | None, items: Sequence[Item]) -> list[Sequence[Read]]:
        return [
            [Read(store_id or 0, plain_key(self.params["collection"], item.path or b""))] for item in items
        ]

    async def _foreign(self, batch: Batch, here: int, paths: Sequence[bytes]) -> dict[bytes, str]:
        """The paths that lie in another store, which a migration must not carry off."""
        if isinstance(store := await batch.open(here), Unreachable):
            return dict.fromkeys(paths, f"unreachable: {store}")
        folders = sorted({b"", *(parent + b"/" for path in paths for parent in parents(path))})
        answers = await store.exists_many(
            [plain_key(self.params["collection"], each + MARKER) for each in folders]
        )
        roots = tuple(
            folder for folder, answer in zip(folders, answers, strict=True) if isinstance(answer, Info)
        )
        return {
            path: "it lies inside another store, and was left out" for path in paths if path.startswith(roots)
        }

    async def _sort(self, batch: Batch, here: int) -> _Found:
        paths = [item.path or b"" for item in batch.items]
        foreign = await self._foreign(batch, here, paths)
        paths = [path for path in paths if path not in foreign]
        keys = [plain_key(self.params["collection"], path) for path in paths]

        def look_up(tx: Tx) -> tuple[dict[bytes, Version], list[Version]]:
            owners = select(t.copy.c.version_id).where(t.copy.c.store_id == here, among(t.copy.c.key, keys))
            return holdings.known(tx, self.collection_id, paths)[1], list(
                load(tx, t.version.c.id.in_(owners)).values()
            )

        found, sizes = _Found(failures=list(foreign.items())), {item.path: item.size for item in batch.items}
        _, entries = await self.engine.read(lambda tx: holdings.occupied(tx, self.collection_id, paths))
        found.latest, found.owned = await self.engine.read(look_up)
        taken = {version.path for version in found.owned}
        for path in paths:
            if path in taken:
                continue
            last = found.latest.get(path)
            if path in entries:
                found.failures.append(
                    (path, "the collection has a link or a directory of this name; it was left out")
                )
            elif last is None or last.superseded_at is not None:
                found.unowned.append(self.successor(batch, path, Info(sizes[path]), last))
            elif here in last.copies:
                found.failures.append(
                    (last, "the store has this file's copy under another key; this one was left")
                )
            else:
                found.unowned.append(last)
        return found

    async def do(self, batch: Batch) -> Record:
        here = batch.store_id or 0
        found, transfer = await self._sort(batch, here), Transfer(batch)
        findings = await verdicts.examine(batch, here, found.owned, meter=batch.meter)
        edited = {
            self.successor(batch, f.version.path, f.info, found.latest[f.version.path]): f
            for f in findings
            if f.verdict == Verdict.CORRUPT and f.info and f.copy.edited(f.info)
        }
        store = await batch.open(here)
        vouched = self.vouchers(batch)
        differing = await self._read(transfer, store, [*found.unowned, *edited], found, vouched)
        sound = [f.version for f in findings if f.verdict == Verdict.OK]
        refuted = await self._vouch_for(batch, store, sound, vouched)

        def record(tx: Tx) -> None:
            new = [version for version in transfer.landings if not version.id]
            replaced = [edited[version] for version in new if version in edited]
            for finding in verdicts.record(tx, batch, [f for f in findings if f not in replaced]):
                if finding.version in refuted:
                    self.fail(tx, finding.version, refuted[finding.version])
                elif finding.verdict == Verdict.OK:
                    self.run.counts["added" if finding.version.job_id == self.run.id else "unchanged"] += 1
                else:
                    self.run.counts["failed"] += 1
                    self.run.problem(
                        tx, finding.version, here, finding.verdict or "failed", finding.reason, event=False
                    )
            for finding in replaced:
                self._overwritten(tx, finding.version, here)
            holdings.add_versions(tx, new, self.engine.around.new_ids(len(new)))
            transfer.record(tx)
            taken = [*transfer.landings, *(version for version in sound if version not in refuted)]
            supplied.keep(tx, self.run, taken, vouched)
            self.run.counts.update(added=len(new), unchanged=len(transfer.landings) - len(new))
            for about, error in found.failures:
                self.fail(tx, about, error)
            for version in differing:
                self.fail(tx, version, _DIFFERS, rot=True)

        return record

    async def _vouch_for(
        self, batch: Batch, store: Store | Unreachable, known: list[Version], vouched: Mapping[bytes, Vouched]
    ) -> dict[Version, StoreError]:
        """Hold the manifest against copies that the catalogue has already. Give why any fails."""
        if not (vouched and known) or isinstance(store, Unreachable):
            return {}
        unsettled = await self.engine.read(lambda tx: supplied.unsettled(tx, known, vouched))
        wanted = [(version.plain, version) for version in known if version in unsettled]
        answers = await supplied.read(store, wanted, vouched, batch.meter)
        return {
            version: answer if isinstance(answer, StoreError) else StoreError("it changed while it was read")
            for (_, version), answer in zip(wanted, answers, strict=True)
            if isinstance(answer, StoreError) or answer.digest != version.digest
        }

    async def _read(
        self,
        transfer: Transfer,
        store: Store | Unreachable,
        versions: list[Version],
        found: _Found,
        vouched: Mapping[bytes, Vouched],
    ) -> list[Version]:
        """Flush and read the files, and enter those that can be copies. Give those that differ."""
        batch, here, differing = transfer.batch, transfer.batch.store_id or 0, []
        if isinstance(store, Unreachable):
            found.failures += [(version, store) for version in versions]
            return []
        answers = await supplied.read(
            store, [(v.plain, v) for v in versions], vouched, batch.meter, flush=True
        )
        gone = await batch.vanished(here)
        for version, answer in zip(versions, answers, strict=True):
            if isinstance(answer, Contradicted) and not gone:
                found.failures.append((version, answer))
                continue
            if gone or isinstance(answer, StoreError):
                found.failures.append((version, gone or f"it cannot be read: {answer}"))
                continue
            if not version.id:
                version.digest, version.size = answer.digest, answer.info.size
                version.mtime_ns, version.mode = answer.info.mtime_ns, answer.info.mode
            if answer.digest == version.digest:
                transfer.landings[version] = [
                    Landing(version, here, version.plain, info=answer.info, found=True)
                ]
            else:
                differing.append(version)
        return differing

    def _overwritten(self, tx: Tx, version: Version, here: int) -> None:
        """An edit in place has destroyed this copy. A repair brings it back, among the earlier versions."""
        shelving.rekey(tx, here, {version: version.private})
        tx.set(t.copy, version.copies[here].id, verdict="missing", verdict_at=tx.now)
        version.event(tx, "missing", f"version {version.number} was overwritten by an edit", here, "error")
        tx.touched.add(version.file_id)
