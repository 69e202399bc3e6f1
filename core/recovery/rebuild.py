"""Makes an archive directory anew from its stores (safety rule 10). It writes nothing to them.

The archive is put together in a directory of its own and moved into place at the end, so a
rebuild that was stopped has changed nothing and can be run again.
"""

from collections.abc import Mapping, Sequence
from contextlib import AsyncExitStack, closing
from dataclasses import dataclass, field
from functools import partial
from itertools import groupby, islice
from pathlib import Path
from typing import Any

from sqlalchemy import func, select

from archops.config import files
from archops.config.schema import check_name
from archops.config.units import counted, format_time
from archops.core import stores, trends
from archops.core.catalogue import census, dialect, fleet, serving
from archops.core.catalogue import outward as o
from archops.core.catalogue import tables as t
from archops.core.catalogue.database import catalogue_at
from archops.core.catalogue.transaction import Tx
from archops.core.engine import Engine
from archops.core.errors import Refused
from archops.core.estate import Mode
from archops.core.jobs import queue
from archops.core.recovery import backlog, backups, merge, witnesses
from archops.core.recovery.backups import Backup
from archops.core.recovery.site import Site
from archops.core.recovery.strays import Search
from archops.core.recovery.testimony import Testimony, Witness
from archops.core.results import LISTED, Problem
from archops.core.surroundings import Surroundings
from archops.storage.errors import StoreError
from archops.storage.layout import MARKER, Marker
from archops.storage.names import printable


@dataclass
class Rebuilt:
    files: int = 0
    versions: int = 0
    copies: int = 0
    collections: list[str] = field(default_factory=list)
    stores: list[dict[str, Any]] = field(default_factory=list)
    backup: Backup | None = None
    unknown: int = 0
    """Files in the stores that no manifest tells of."""
    forgotten: int = 0
    """Versions that are known to have existed, and of which no record is left."""
    problems: list[Problem] = field(default_factory=list)
    gaps: list[str] = field(default_factory=list)
    """Why it may not be the whole archive."""
    warnings: list[str] = field(default_factory=list)


async def rebuild(
    directory: Path, locations: Sequence[str], settings: Mapping[str, str], around: Surroundings, *,
    replace: bool = False, from_backup: bool = False, before: float | None = None,
) -> Rebuilt:  # fmt: skip
    """With no `locations`, read the stores that the directory's configuration names.

    `from_backup` starts from the newest whole backup, or the newest `before` a time, and adds what
    the manifests tell of later changes. Afterwards every copy is due for an audit.
    """
    site = Site(directory, around, replace)
    wanted = witnesses.places(locations, settings) if locations else site.configured()
    async with AsyncExitStack() as stack:
        testimony, result = Testimony(), Rebuilt()
        stack.enter_context(closing(testimony.db))
        result.gaps += await witnesses.hear(wanted, around, testimony, stack)
        if not testimony.newest and not from_backup:
            raise Refused(
                "these stores have no manifests that can be read, so nothing vouches for their files.\n"
                "If a backup of the catalogue is in one: archops backup restore LOCATION...\n"
                "Otherwise make a new archive, and catalogue the files as they are with `archops adopt`."
            )
        staging = stack.enter_context(site.staging(testimony.witnesses[0].archive))
        await _Assembly(site, staging, testimony, result).run(from_backup, before)
        result.warnings += site.install(staging)
    return result


class _Assembly:
    def __init__(self, site: Site, staging: Path, testimony: Testimony, result: Rebuilt) -> None:
        self._site, self._staging, self._testimony, self._result = site, staging, testimony, result
        self._archive = testimony.witnesses[0].archive
        self._told = {each["settings"]["id"]: each for each in testimony.newest.get("stores", ())}

    async def run(self, from_backup: bool, before: float | None) -> None:
        testimony = self._testimony
        self._write_stores()
        if from_backup:
            await self._fetch_backup(before)
        else:
            catalogue = catalogue_at(self._staging, None)
            try:
                await catalogue.create(self._archive)
            finally:
                await catalogue.close()
        told = testimony.newest.get("settings", {})
        levels = [each["level"] for each in testimony.collections]
        self._result.warnings += self._site.write_policy(self._staging, self._archive, told, levels)
        async with Engine.open(self._staging, self._site.around) as engine:
            present = (await engine.estate()).present()
            for view in present:
                await stores.must_be_apart(view, present)
            seen, kept = await engine.write(self._begin)
            await self._enter_files(engine, seen)
            await engine.write(partial(self._settle_manifests, kept))
            for witness in testimony.witnesses:
                await self._search(engine, witness)
            await engine.write(self._end)

    def _write_stores(self) -> None:
        taken: set[str] = set()
        for witness in self._testimony.witnesses:
            told = self._told.get(witness.uid, {})
            name, text = self._site.store_file(witness) or (told.get("name") or witness.name, None)
            try:
                witness.name = check_name(name)
            except ValueError:
                witness.name = "store"
            if witness.name in taken:
                witness.name = f"{witness.name[:50]}-{len(taken)}"
            taken.add(witness.name)
            text = text or witnesses.store_file(witness, told.get("settings", {}))
            files.write(files.store_file(self._staging, witness.name), text)
            if not witness.marked:
                lost = Marker(witness.uid, self._archive, witness.name, bool(witness.store.sharing))
                marker = " ".join(lost.encode().decode().split())
                self._result.gaps.append(
                    f'store "{witness.name}" has lost its marker, and is unreachable until '
                    f"{MARKER.decode()} there holds: {marker}"
                )

    async def _fetch_backup(self, before: float | None) -> None:
        found = [
            (backup, witness)
            for witness in self._testimony.witnesses
            for backup in await backups.found_in(
                witness.store, witness.name, witness.header.get("backups", ())
            )
            if before is None or backup.at <= before
        ]
        for backup, witness in sorted(found, key=lambda pair: -pair[0].at):
            if not (fault := await backups.fetch(witness.store, backup, self._staging / "catalogue.db")):
                self._result.backup = backup
                return
            self._result.warnings.append(
                f'the backup of {format_time(backup.at)} in "{backup.store}" was passed over: {fault}'
            )
        lines = ["these stores hold no whole backup of the catalogue. Nothing was changed."]
        lines += [f"{warning}." for warning in self._result.warnings]
        raise Refused("\n".join([*lines, "Their manifests may still do: archops rebuild LOCATION..."]))

    def _begin(self, tx: Tx) -> tuple[int, int]:
        """Give the serial up to which the catalogue knows all, and from which its backlog is new."""
        seen = backlog.serial(tx)
        kept = max(seen, self._testimony.serial)
        dialect.set_last_id(tx.connection, o.backlog, kept)  # what it says from now on outranks the stores
        for job in queue.unfinished(tx):  # what it meant to do may have been done, or undone, since
            queue.cancel(tx, job.id)
        tx.job_id = None
        for table in (t.hold, t.worker, serving.intent, fleet.host, fleet.errand, fleet.question):
            tx.run(table.delete())
        tx.run(t.identity.update().values(policy=None))
        tokens = serving.token.update().where(serving.token.c.revoked_at.is_(None))
        if tx.run(
            tokens.values(revoked_at=tx.now)
        ).rowcount:  # the backup cannot know which were revoked since
            tx.event("token", "all tokens were revoked, as the catalogue was restored", "warning")
            self._result.warnings.append(
                "all tokens are revoked; create new ones. Shares, metadata and the list of snapshots are as in the "
                "backup, so check `archops share` for what was withdrawn since"
            )
        tx.run(t.copy.update().values(unchecked=merge.UNREAD, unchecked_at=tx.now))
        backup = self._result.backup
        if not backup or self._testimony.newest.get("written_at", 0) >= backup.at:
            self._enter_stores(tx)
        self._enter_collections(tx)
        return (seen if backup else -1), kept

    def _enter_stores(self, tx: Tx) -> None:
        known = {view.settings.id: view.id for view in tx.estate.stores.values()}
        for uid, told in self._told.items():
            state = {"mode": Mode(told["mode"]), "suspect": told["suspect"]}
            state["suspect_since"] = tx.now if told["suspect"] else None
            if uid in known:
                tx.set(t.store, known[uid], **state)
            elif told["holds"] and told["mode"] not in (Mode.LOST, Mode.RETIRED):
                tx.run(t.store.insert().values(uid=uid, name=check_name(told["name"]), **state))
        tx.reread_estate()

    def _enter_collections(self, tx: Tx) -> None:
        known = {c.name: c.id for c in tx.estate.collections.values()}
        for told in self._testimony.collections:
            facts = {key: told[key] for key in ("owner", "level", "archivable")}
            facts["copies_asked"] = tx.config.archive.levels[told["level"]].copies
            if row := known.get(told["name"]):
                tx.set(t.collection, row, **facts)
            else:
                new = t.collection.insert().values(
                    name=told["name"], created_at=tx.now, changed_at=tx.now, **facts
                )
                row = tx.value(new.returning(t.collection.c.id))
                tx.event("collection", "recovered from the stores' manifests", collection_id=row)
            have = [
                each.fields for each in tx.rows(o.bag_info.select().where(o.bag_info.c.collection_id == row))
            ]
            for fields in told["bag_info"]:
                if fields not in have:
                    tx.run(o.bag_info.insert().values(collection_id=row, fields=fields))

    async def _enter_files(self, engine: Engine, seen: int) -> None:
        def enter(name: str, stories: list[merge.Story], tx: Tx) -> None:
            collection_id = tx.estate.collection(name).id
            for path, number in merge.enter(tx, collection_id, stories):
                reason = f"version {number} existed, but no store that was read tells of it"
                tx.event("lost", reason, "error", collection_id=collection_id, path=path)
                self._result.forgotten += 1
                self._problem(name, path, None, "lost", reason)

        for name, paths in groupby(self._testimony.by_path(seen), lambda each: each[0]):
            while stories := [merge.reconcile(path, said) for _, path, said in islice(paths, 2000)]:
                await engine.write(partial(enter, name, stories))

    def _problem(
        self, collection: str | None, path: bytes, store: str | None, verdict: str, reason: str
    ) -> None:
        if len(self._result.problems) < LISTED:
            self._result.problems.append(
                Problem(collection=collection, path=path, store=store, verdict=verdict, reason=reason)
            )

    def _settle_manifests(self, kept: int, tx: Tx) -> None:
        """What came from the manifests need not go back to them, unless they are damaged."""
        tx.run(o.backlog.delete().where(o.backlog.c.id > kept))
        for witness in self._testimony.witnesses:
            view = tx.estate.store(witness.name)
            last = max(witness.last, self._testimony.heads.get(witness.uid, 0))
            backlog.note(tx, view.id, segment=last, since=witness.since, checked_at=tx.now if last else None)
            if witness.faults:
                backlog.restate(tx, view.id, witness.faults[0])
            self._result.gaps += [f'store "{view.name}": {fault}' for fault in witness.faults]
        backlog.cover_the_rest(tx)

    async def _search(self, engine: Engine, witness: Witness) -> None:
        view, result = (await engine.estate()).store(witness.name), self._result
        search = Search(engine, view, witness.store, self._testimony.db, bool(witness.faults))
        try:
            await search.run()
        except StoreError as error:
            result.gaps.append(f'store "{view.name}" could not be searched to the end: {error}')
        keys, count = search.left(LISTED)
        for key in keys:
            self._problem(None, key, view.name, "unknown", "no manifest tells of this file")
        if count:
            result.unknown += count
            result.gaps.append(
                f'store "{view.name}" has {counted(count, "file")} that no manifest tells of, left as found; '
                f"to take them as they are: archops adopt FOLDER --store {view.name}"
            )
        if search.found and not witness.faults:
            found = counted(search.found, "copy")
            result.warnings.append(f'the manifests in "{view.name}" were behind: {found} found by reading')
        state = "absent" if not witness.header else "damaged" if witness.faults else "whole"
        result.stores.append(
            {
                "name": view.name,
                "location": view.settings.location,
                "manifests": "behind" if state == "whole" and search.found else state,
                "written_at": witness.header.get("written_at"),
            }
        )

    def _name_the_unread(self, tx: Tx) -> None:
        """The stores that the manifests or the backup know, and that were not given."""
        unread = {view.settings.id: view.name for view in tx.estate.present() if not view.configured}
        known = {view.settings.id for view in tx.estate.stores.values()}
        in_use = {
            uid: each for uid, each in self._told.items() if each["mode"] not in (Mode.LOST, Mode.RETIRED)
        }
        for uid, name in (unread | {uid: in_use[uid]["name"] for uid in in_use.keys() - known}).items():
            told = self._told.get(uid, {})
            what = f'store "{name}" ({printable(told.get("settings", {}).get("location", "?"))}) was not read'
            if uid in unread:
                self._result.gaps.append(
                    f"{what}, so files that only it holds are not known. Run this again with it and --replace; "
                    f"or if it is gone for good: archops store lost {name}"
                )
            else:
                self._result.warnings.append(f"{what}; it held nothing when the manifests were last written")

    def _end(self, tx: Tx) -> None:
        result, v = self._result, t.version.c
        self._name_the_unread(tx)
        tx.run(serving.note.delete().where(serving.note.c.file_uid.not_in(select(t.file.c.uid))))
        newest = select(t.file.c.collection_id, func.max(v.created_at)).join(t.version)
        for collection_id, at in tx.rows(newest.group_by(t.file.c.collection_id)):
            tx.set(t.collection, collection_id, changed_at=at)
        result.collections = sorted(each.name for each in tx.estate.collections.values())
        result.files = sum(spread.members for spread in census.of_files(tx))
        for spread in census.of_versions(tx):
            result.versions += spread.members
            result.copies += spread.members * len(spread.marks)
        source = f"the backup of {format_time(result.backup.at)} and " if result.backup else ""
        tx.event(
            "rebuild",
            f"{counted(result.files, 'file')} recovered from {source}the stores' manifests",
            "warning",
        )
        for gap in result.gaps:
            tx.event("rebuild", gap, "warning")
        trends.note(tx)
