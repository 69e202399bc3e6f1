"""An open archive: its configuration, its catalogue and its stores."""

import dataclasses
import os
from collections import defaultdict
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import anyio
from sqlalchemy import Connection

from archops.config import files
from archops.config.document import ConfigError
from archops.config.files import Config
from archops.core.catalogue import tables as t
from archops.core.catalogue.transaction import Tx
from archops.core.errors import BadConfig, NoArchive, Passing
from archops.core.estate import Estate, Mode, StoreView
from archops.core.fleet import hosts, roll
from archops.core.surroundings import Surroundings
from archops.core.tasks import Rounds, together
from archops.storage.contract import Space, Spec, Store
from archops.storage.errors import StoreError, Unreachable
from archops.storage.names import printable
from archops.storage.registry import type_of
from archops.storage.wrappers import RateLimited, ReadOnlyStore, Retrying

if TYPE_CHECKING:
    from archops.core.fleet.courier import Courier

T = TypeVar("T")

_SHARED_LEASE = 30.0
"""Shorter than the usual one: only its end tells other hosts that a process has stopped."""


def _load(directory: Path) -> Config:
    try:
        return files.load(directory)
    except ConfigError as error:
        raise BadConfig(str(error)) from None


class Engine:
    host: str | None = None
    """Its id, if the catalogue is shared."""
    worker: str | None = None
    """The one that runs in this process."""
    out_of_step: str | None = None
    """Why it may do nothing: another host has put another configuration in force."""

    def __init__(self, directory: Path, around: Surroundings, read_only: bool) -> None:
        try:
            (directory / files.ARCHIVE_FILE).lstat()
        except (FileNotFoundError, NotADirectoryError):
            raise NoArchive(
                f"there is no archive in {directory}.\n"
                "Make one with `archops init`, or name yours with -A DIR or $ARCHOPS_ARCHIVE."
            ) from None
        except OSError:
            pass  # loading names the cause
        self.directory, self.around, self.read_only = directory, around, read_only
        self.clock, self.pace = around.clock, around.pace
        self._fingerprint = files.fingerprint(directory)
        self.config = _load(directory)
        self.config_error: str | None = None
        """Why a changed configuration was not taken up; the last good one stays in force."""
        self.catalogue = around.open_catalogue(directory, self.config.archive, read_only)
        self.presence = around.presence(directory / "run")
        lease = self.config.archive.worker.lease
        if self.catalogue.shared:
            self.host, lease = hosts.identity(directory), lease or min(self.pace.lease, _SHARED_LEASE)
            self.presence = hosts.OnThisHost(self.presence, self.host)
        self.pace = dataclasses.replace(self.pace, lease=lease or self.pace.lease)
        self._stores: dict[object, Store] = {}
        self.reached: dict[int, bool] = {}
        """By store: whether it answered this process's last probe."""
        self.manifest_rounds: defaultdict[int, Rounds] = defaultdict(Rounds)
        """By store: jobs that end together, as uploads do, share a segment."""

    @classmethod
    @asynccontextmanager
    async def open(
        cls,
        directory: Path,
        around: Surroundings | None = None,
        *,
        read_only: bool = False,
        lead: bool = False,
    ) -> AsyncIterator["Engine"]:
        """With `lead`, this host's configuration becomes the one in force."""
        engine = cls(Path(os.path.abspath(directory)), around or Surroundings(), read_only)
        try:
            await engine.catalogue.check(engine.config.archive.id)
            await engine._join(lead)
            await engine._enrol_stores()
            yield engine
        finally:
            with anyio.move_on_after(10, shield=True):
                for store in engine._stores.values():
                    await store.close()
            if "courier" in vars(engine):
                await engine.courier.close()
            await engine.catalogue.close()

    @cached_property
    def courier(self) -> "Courier":
        from archops.core.fleet.courier import Courier

        return Courier(self.catalogue.name, self.pace.lease)

    def new_holder(self) -> str:
        return self.around.new_id() + (hosts.AT + self.host if self.host else "")

    async def _join(self, lead: bool) -> None:
        if not self.host:
            return
        await self._keep_in_step(lead)
        if self.out_of_step:
            raise BadConfig(self.out_of_step)
        if not self.read_only and await self.read(lambda tx: bool(hosts.dead(tx, self.presence))):
            await self.write(lambda tx: hosts.bury(tx, hosts.dead(tx, self.presence)))

    async def _keep_in_step(self, lead: bool = False) -> None:
        def fall_in(tx: Tx) -> bool:
            stale = files.fingerprint(self.directory) != self._fingerprint or self.config_error
            return not stale and hosts.fall_in(tx, self.directory, lead=lead)

        mine, (in_force, last) = hosts.policy(self.config), await self.read(hosts.standing)
        fine = in_force in (mine, None)
        if not self.read_only and (in_force, last) != (mine, mine) and (fine or lead or in_force == last):
            fine = await self.write(fall_in) or fine
        fine |= self.read_only and in_force == last
        self.out_of_step = None if fine else await self.read(hosts.out_of_step)

    def must_be_in_step(self) -> None:
        if self.out_of_step:
            raise Passing(self.out_of_step)

    def in_tx(
        self, work: Callable[[Tx], T], actor: str | None = None, job_id: int | None = None
    ) -> Callable[[Connection], T]:
        def whole(connection: Connection) -> T:
            tx = Tx(connection, self.config, self.clock.now(), actor or self.around.actor, job_id)
            tx.host = self.host
            result = work(tx)
            tx.settle()
            return result

        return whole

    async def read(self, work: Callable[[Tx], T]) -> T:
        return await self.catalogue.transact(self.in_tx(work), write=False)

    async def write(self, work: Callable[[Tx], T], actor: str | None = None, job_id: int | None = None) -> T:
        return await self.catalogue.transact(self.in_tx(work, actor, job_id), write=True)

    async def estate(self) -> Estate:
        return await self.read(lambda tx: tx.estate)

    def must_be_writable(self) -> None:
        """For changes that begin outside the catalogue, which guards itself."""
        self.catalogue.must_be_writable()

    async def refresh(self) -> None:
        """Take up changed configuration files."""
        if (found := files.fingerprint(self.directory)) != self._fingerprint:
            before, seen = self.config, self._fingerprint
            try:
                self.config, self.config_error, self._fingerprint = _load(self.directory), None, found
                if self.config.archive.catalogue != before.archive.catalogue:
                    await self.catalogue.check(before.archive.id)  # one that has moved is of no more use
                    raise BadConfig("archive.yaml names another catalogue now. Start this program again.")
                await self.estate()  # it must have the level of every collection
                if self.host:
                    await self._keep_in_step()
                if not self.out_of_step:
                    await self._enrol_stores()
            except BadConfig as error:
                self.config, self.config_error, self._fingerprint = before, str(error), found
            except BaseException:
                self.config, self._fingerprint = before, seen
                raise
        elif self.host:
            await self._keep_in_step()

    async def _enrol_stores(self) -> None:
        """Give each configured store its row in the catalogue."""

        def news(tx: Tx) -> dict[str, str]:
            known = {row.uid: row.name for row in tx.rows(t.store.select())}
            return {s.id: name for name, s in self.config.stores.items() if known.get(s.id) != name}

        def enrol(tx: Tx) -> None:
            for uid, name in news(tx).items():
                rename = (
                    t.store.update().where(t.store.c.uid == uid).values(name=name).returning(t.store.c.id)
                )
                add = t.store.insert().values(uid=uid, name=name, mode=Mode.ONLINE).returning(t.store.c.id)
                if row := tx.value(rename):
                    tx.event("store", f'renamed to "{name}"', store_id=row)
                else:
                    location = printable(self.config.stores[name].location)
                    tx.event("store", f"added at {location}", store_id=tx.value(add))

        if await self.read(lambda tx: tx.estate and news(tx)) and not self.read_only:
            await self.write(enrol)

    def store(self, view: StoreView) -> Store:
        """A store inside the wrappers that all jobs share. Raise `Unreachable` if it may not be used."""
        if view.closed:
            raise Unreachable(view.closed)
        s = view.settings
        key = (view.name, s.id, s.location, s.type, s.timeout, s.read_only, *s.options.items())
        if key not in self._stores:
            try:
                spec = Spec(view.name, s.location, s.id, s.timeout, s.options)
                store = self.around.open_store(s.type or type_of(s.location), spec)
            except StoreError as error:
                raise Unreachable(str(error)) from None
            if s.read_only or self.read_only:
                store = ReadOnlyStore(store)
            self._stores[key] = RateLimited(
                Retrying(store, self.clock), self.clock,
                lambda: self.config.stores.get(view.name, s).bwlimit, self.pace.pulse,
            )  # fmt: skip
        return self._stores[key]

    async def probe(self, view: StoreView) -> Space | Unreachable | None:
        """Check a store's marker. Write to the catalogue only if the answer is news."""
        answer: Space | Unreachable | None = Unreachable(f"no answer within {self.pace.probe_timeout:g} s")
        with anyio.move_on_after(self.pace.probe_timeout):
            try:
                answer = await self.store(view).probe()
            except Unreachable as error:
                answer = error
        self.reached[view.id] = not isinstance(answer, Unreachable)
        unseen = self.host and isinstance(answer, Unreachable) and not view.closed
        if unseen and (far := await self.read(lambda tx: roll.elsewhere(tx, view.id))):
            return far
        reason = str(answer) if isinstance(answer, Unreachable) else None
        space = answer if isinstance(answer, Space) else None
        drifted = space and (view.free is None or abs(space.free - view.free) > space.total / 200)

        def note(tx: Tx) -> None:
            was = tx.estate.stores[view.id]
            if space:
                tx.set(t.store, view.id, total=space.total, free=space.free)
            since = (was.unreachable_since or tx.now) if reason else None
            tx.set(t.store, view.id, unreachable=reason, unreachable_since=since)
            if reason and not was.unreachable:
                tx.event("unreachable", f"stopped answering: {reason}", "error", store_id=view.id)
            elif was.unreachable and not reason:
                tx.event("reachable", "answers again", store_id=view.id)

        if (drifted or reason != view.unreachable) and not self.read_only and not view.closed:
            await self.write(note)
        return answer

    async def probe_all(self) -> dict[int, str | None]:
        """Probe every store in use, all at once, so that a hung one delays no other. Give why each is down."""
        down: dict[int, str | None] = {}

        async def one(view: StoreView) -> None:
            answer = await self.probe(view)
            down[view.id] = (
                str(answer)
                if isinstance(answer, Unreachable) and not isinstance(answer, roll.Elsewhere)
                else None
            )

        await together([one(view) for view in (await self.estate()).present()])
        return down
