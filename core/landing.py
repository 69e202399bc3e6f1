"""Looks at what lies where a copy is to go, and decides what may happen to it (safety rule 4)."""

from collections.abc import Sequence
from dataclasses import dataclass

from archops.core import shelving
from archops.core.catalogue import tables as t
from archops.core.catalogue.bulk import among
from archops.core.catalogue.transaction import Tx
from archops.core.catalogue.versions import Version, load
from archops.core.health import Verdict
from archops.core.jobs.batch import Batch
from archops.core.pipeline import Delivery
from archops.core.sources import Copies, Source
from archops.core.verdicts import EDITED
from archops.storage.contract import Ability, Info, Kind, Store
from archops.storage.errors import StoreError
from archops.storage.names import fold, printable


class Blocked(StoreError):
    """A safety rule forbids going on, until an operator has looked."""


class InTheWay(Blocked):
    def __init__(self, key: bytes) -> None:
        super().__init__(f"something else is at {printable(key)}, and was left as it is; move it away")


@dataclass(eq=False, slots=True)
class Landing(Delivery):
    """A delivery to a store."""

    displaces: str | None = None
    """Why the bytes at its key go to quarantine, once their replacement is verified."""
    shelves: Version | None = None
    """The earlier version that has to leave the key first."""
    detour: str | None = None
    """What stood in the way at its usual key, if it went to another for that."""
    found: bool = False
    """Whether the right bytes were there already."""

    @property
    def done(self) -> bool:
        return self.info is not None and self.error is None


class Approach:
    """Prepares one batch's landings in one store. It writes no data."""

    def __init__(self, batch: Batch, store_id: int, store: Store, source: Source, copies: Copies, mend: bool):
        self._batch, self._id, self._store = batch, store_id, store
        self._source, self._copies, self._mend = source, copies, mend
        self._renames = Ability.RENAME in store.abilities

    async def prepare(self, landings: Sequence[Landing]) -> None:
        """Afterwards each landing has an error, or was found in place, or has a key to go to."""
        for landing in landings:
            version, own = landing.version, landing.version.copies.get(self._id)
            landing.key = (
                own.key if own else version.plain if version.superseded_at is None else version.private
            )
        elsewhere = await self._look([landing for landing in landings if not landing.version.aside])
        elsewhere += [landing for landing in landings if landing.version.aside]
        for landing in landings:
            # A new file may have no other copy, and what is in its way may be from an ingest that crashed.
            if isinstance(landing.error, InTheWay) and self._source.original(landing.version):
                landing.detour = (
                    f"something else is at {printable(landing.key)} and was left; the copy is under .archops/"
                )
                landing.error = None
                elsewhere.append(landing)
        await self.prepare_private(elsewhere)

    async def prepare_private(self, landings: Sequence[Landing]) -> None:
        """The same for those that cannot have their usual key."""
        for landing in await self._with_digest(landings):
            if landing.key == landing.version.private:
                landing.error = InTheWay(landing.key)
            landing.key, landing.shelves, landing.displaces = landing.version.private, None, None
        for landing in await self._look([landing for landing in landings if not landing.error]):
            landing.error = InTheWay(landing.key)

    async def _with_digest(self, landings: Sequence[Landing]) -> list[Landing]:
        failures = await self._source.learn([each.version for each in landings if not each.version.digest])
        for landing in landings:
            if failure := failures.get(landing.version):
                landing.starve(failure)
        return [landing for landing in landings if not landing.error]

    async def _occupants(self, landings: Sequence[Landing]) -> dict[bytes, Version]:
        """The versions whose copies have these keys, by the name that the store compares."""
        blind = self._batch.estate.stores[self._id].settings.folds_case
        names = [fold(landing.key) if blind else landing.key for landing in landings]

        def find(tx: Tx) -> list[Version]:
            c = t.copy.c
            return list(load(tx, c.store_id == self._id, among(c.folded if blind else c.key, names)).values())

        found = await self._batch.run.engine.read(find)
        await shelving.settle(self._batch, found)
        by_name = {(fold if blind else bytes)(version.copies[self._id].key): version for version in found}
        return {
            each.key: by_name[name] for each, name in zip(landings, names, strict=True) if name in by_name
        }

    async def _look(self, landings: Sequence[Landing]) -> list[Landing]:
        """Give back those that need another key."""
        if not landings:
            return []
        occupants = await self._occupants(landings)
        elsewhere, own, strangers = [], [], []
        for landing, there in zip(
            landings, await self._store.exists_many([x.key for x in landings]), strict=True
        ):
            occupant = occupants.get(landing.key)
            if isinstance(there, StoreError):
                landing.error = there
            elif occupant and occupant.copies[self._id].moving_to:
                landing.error = StoreError("an earlier rename at its key is still in doubt")
            elif occupant and occupant.id != landing.version.id:
                if self._may_shelve(occupant, landing, there):
                    landing.shelves = occupant
                else:
                    elsewhere.append(landing)
            elif there is None:
                pass
            elif there.kind == Kind.DIRECTORY:
                elsewhere.append(landing)
            elif occupant:
                own.append((landing, there))
            elif there.kind == Kind.FILE and there.size == landing.version.size:
                strangers.append(landing)
            else:
                landing.error = InTheWay(landing.key)
        await self._adopt(await self._with_digest(strangers))
        await self._judge_own(own)
        spent = [landing for landing in landings if landing.displaces and not self._renames]
        return [*elsewhere, *spent]

    def _may_shelve(self, occupant: Version, landing: Landing, there: Info | None) -> bool:
        copy = occupant.copies[self._id]
        earlier = occupant.file_id == landing.version.file_id and copy.key == landing.key
        return (
            earlier
            and self._renames
            and (there is None or (there.kind == Kind.FILE and not copy.edited(there)))
        )

    async def _adopt(self, landings: Sequence[Landing]) -> None:
        wanted = [(landing.key, landing.version.algorithm) for landing in landings]
        for landing, answer in zip(
            landings, await self._store.checksum_many(wanted, flush=True), strict=True
        ):
            if isinstance(answer, StoreError):
                landing.error = answer
            elif answer.digest != landing.version.digest:
                landing.error = InTheWay(landing.key)
            else:
                self._take_as_found(landing, answer.info)

    def _take_as_found(self, landing: Landing, info: Info) -> None:
        version = landing.version
        places = [
            self._copies.read.get((version, s), copy).place
            for s, copy in version.copies.items()
            if s != self._id
        ]
        places += [original.place] if (original := self._source.original(version)) else []
        if info.place is None or info.place not in places:
            landing.info, landing.found = info, True
        elif info.linked:
            landing.displaces = "it was a hard link, and no copy"
        else:
            landing.error = Blocked(
                "it is the very file of another copy, seen by another way, and no backup of it"
            )

    async def _judge_own(self, own: Sequence[tuple[Landing, Info]]) -> None:
        attended = not self._batch.run.automatic
        findings = await self._copies.examine(self._id, [landing.version for landing, _ in own], flush=True)
        for (landing, there), finding in zip(own, findings, strict=True):
            copy = finding.copy
            if finding.verdict == Verdict.OK and finding.info:
                self._take_as_found(landing, finding.info)
            elif finding.verdict is None and not finding.persistent:
                landing.error = finding.error
            elif (copy.edited(there) or there.kind != Kind.FILE) and not (attended and self._mend):
                landing.error = Blocked(EDITED)
            else:
                landing.displaces = finding.reason if there.kind == Kind.FILE else "it was not a plain file"
