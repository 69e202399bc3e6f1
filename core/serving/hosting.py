"""This archive as another's store. Each key is a file in the peer's collection, kept like any other."""

from collections.abc import Awaitable, Callable, Sequence
from contextlib import aclosing
from dataclasses import replace

from archops.core import holdings, levels
from archops.core.catalogue import tables as t
from archops.core.catalogue.bulk import among
from archops.core.catalogue.transaction import Tx
from archops.core.catalogue.versions import below
from archops.core.engine import Engine
from archops.core.errors import Clash, Stale
from archops.core.estate import HOSTED
from archops.core.hashing import Hashes
from archops.core.history import commit, renaming, snapshots
from archops.core.history.changes import Change
from archops.core.history.snapshots import FileVersion
from archops.core.jobs.batch import Batch
from archops.core.operations import change, purge
from archops.core.pipeline import Mismatch
from archops.core.serving.access import Caller, Forbidden
from archops.core.serving.reading import Reader
from archops.storage.contract import Info, Key, Reading, Space
from archops.storage.errors import BadName, Changed, NeedsRecall, NotFound, StoreError, Taken, Unreachable
from archops.storage.layout import QUARANTINE, plain_key

LEVEL = "peer"
"""Of a peer's collection, at first. Unless archive.yaml has it, it is added, with one copy."""
Outcomes = list[StoreError | None]


def info(file: FileVersion) -> Info:
    return Info(file.size, file.mtime_ns)


class Host:
    def __init__(
        self, engine: Engine, caller: Caller, gone: Callable[[], Awaitable[bool]] | None = None
    ) -> None:
        """`gone` says whether the caller has hung up."""
        self._gone = gone
        self._engine, self._actor, self.collection = engine, caller.name, caller.own(HOSTED)

    def _there(self, tx: Tx) -> bool:
        view = next((each for each in tx.estate.collections.values() if each.name == self.collection), None)
        if view and view.owner != self._actor:
            raise Forbidden(f'the collection "{self.collection}" is not yours.')
        return view is not None

    async def prepare(self) -> None:
        if not await self._engine.read(self._there):
            if LEVEL not in self._engine.config.archive.levels:
                await levels.add(self._engine, LEVEL, {"copies": 1}, "1 copy, for what peers keep here")
            await self._engine.write(
                lambda tx: holdings.ensure_collection(tx, self.collection, LEVEL), self._actor
            )

    def space(self, tx: Tx) -> Space | None:
        """Of the roomiest store that could take a copy; None if that has no limit."""
        level = self._there(tx) and tx.estate.collection(self.collection).level
        views = [v for v in tx.estate.present() if not (v.refuses or v.settings.is_peer)]
        views = [view for view in views if not level or level.allows(view.name)]
        if any(view.free is None for view in views):
            return None
        rooms = [(max((view.free or 0) - view.settings.reserve, 0), view.total or 0) for view in views]
        return Space(*max(rooms, default=(0, 0))[::-1])

    async def files(self, keys: Sequence[Key]) -> list[FileVersion | None]:
        def look(tx: Tx) -> list[FileVersion]:
            current = among(t.file.c.path, keys), *snapshots.live(t.version, None)
            return snapshots.versions(tx, self.collection, *current) if self._there(tx) else []

        found = {file.path: file for file in await self._engine.read(look)}
        return [found.get(key) for key in keys]

    async def page(self, prefix: Key, after: Key, limit: int) -> list[FileVersion]:
        def look(tx: Tx) -> list[FileVersion]:
            within = [
                t.file.c.path > after,
                *snapshots.live(t.version, None),
                *[below(t.file.c.path, prefix)] * bool(prefix),
            ]
            return snapshots.versions(tx, self.collection, *within, limit=limit) if self._there(tx) else []

        return await self._engine.read(look)

    async def checksum(
        self, file: FileVersion | None, algorithm: str, nonce: bytes | None
    ) -> Reading | StoreError:
        """Read a copy now. If none is good, the answer is that of a bad one, for the peer to judge."""
        if file is None:
            return NotFound("there is no such file")
        reader, answers = await Reader.of(self._engine, self._actor, file), list[Reading | StoreError]()
        for store_id in reader.stores():
            hashes, keyed = Hashes([algorithm, file.algorithm]), Hashes(["sha256"] * bool(nonce))
            keyed.update(nonce or b"")
            try:
                content = await reader.copy(store_id)
                async with aclosing(content.stream()) as chunks:
                    async for chunk in chunks:
                        await hashes.feed(chunk)
                        await keyed.feed(chunk)
            except StoreError as error:
                answers.append(error)
                await reader.doubt(store_id, error)
                continue
            digest = hashes.digests()[algorithm] + keyed.digests().get("sha256", b"")
            answers.append(Reading(digest, info(file)._replace(size=content.info.size)))
            if hashes.digests()[file.algorithm] == reader.version.digest:
                return answers[-1]
            await reader.doubt(store_id, Mismatch(""))
        errors = [answer for answer in answers if isinstance(answer, StoreError)]
        if any(isinstance(error, Unreachable | NeedsRecall) for error in errors):
            why = await reader.why_not(errors)
            return (NeedsRecall if why.code == "recalling" else Unreachable)(str(why).rstrip("."))
        answers.sort(key=lambda answer: (isinstance(answer, StoreError), isinstance(answer, NotFound)))
        return answers[0] if answers else NotFound("no copy of it is left")

    async def save(self, changes: Sequence[Change]) -> Outcomes:
        try:
            await commit.apply(
                self._engine, self._actor, self.collection, [replace(c, base=0) for c in changes]
            )
        except (Stale, Clash) as error:
            if len(changes) == 1:
                return [Taken("it exists") if isinstance(error, Stale) else BadName(str(error).rstrip("."))]
            half = len(changes) // 2
            return await self.save(changes[:half]) + await self.save(changes[half:])
        return [None] * len(changes)

    async def delete(self, items: Sequence[tuple[Key, Info | None]], *, quarantine: bool = False) -> Outcomes:
        """For good: the peer deletes only with its own proof, and a deleted copy must free its room."""
        keys = [key for key, _ in items]

        async def work(batch: Batch) -> Outcomes:
            if self._gone and await self._gone():  # it may count on these copies again by now
                return [Unreachable("its caller has gone")] * len(keys)
            collection_id = batch.estate.collection(self.collection).id
            _, found = await self._engine.read(lambda tx: holdings.known(tx, collection_id, keys))
            changed = {
                key for key, seen in items
                if seen and (v := found.get(key)) and (seen.size != v.size or seen.mtime_ns not in (None, v.mtime_ns))
            }  # fmt: skip
            going = [version for key, version in found.items() if key not in changed]
            left = await purge.erase(batch, going, hosted=True, quarantine=quarantine)
            errors = {version.path: error for version, error in left.items()}
            return [
                Changed("it changed since it was read") if key in changed else errors.get(key) for key in keys
            ]

        if not any(await self.files(keys)):
            return [None] * len(keys)
        names = [plain_key(self.collection, key) for key in keys]
        return await change.carry_out(
            self._engine, self._actor, f"delete from {self.collection}", names, work
        )

    async def rename(self, pairs: Sequence[tuple[Key, Key]]) -> Outcomes:
        """What the peer sends to its quarantine goes to that of our stores, and so stops counting as damage here."""
        olds, news = [await self.files([pair[n] for pair in pairs]) for n in (0, 1)]
        errors: dict[Key, StoreError | None] = {}
        for (old, _), here, there in zip(pairs, olds, news, strict=True):
            errors[old] = (
                NotFound("there is no such file") if not here else Taken("it exists") if there else None
            )
        moves = {old: new for old, new in pairs if not errors[old]}
        bad = [old for old, new in moves.items() if new.startswith(QUARANTINE + b"/")]
        errors.update(zip(bad, await self.delete([(key, None) for key in bad], quarantine=True), strict=True))
        if moves := {old: new for old, new in moves.items() if old not in bad}:
            await renaming.move(self._engine, self._actor, self.collection, self.collection, moves)
        return [errors[old] for old, _ in pairs]
