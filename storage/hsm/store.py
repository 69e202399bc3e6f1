"""A store with tape behind it. No copy is read while it is offline, so a stub is never taken for its bytes."""

import os
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from archops.storage.contract import Ability, Content, Key, Library, Location, Space, Spec, Store
from archops.storage.errors import BadName, NeedsRecall, StoreError, Unreachable
from archops.storage.hsm import tapes as settings
from archops.storage.hsm.presets import PRESETS
from archops.storage.hsm.tapes import Order, Tapes, Waits
from archops.storage.layout import MARKER, PARTIAL
from archops.storage.local.store import LocalStore
from archops.storage.options import Options
from archops.storage.remote import UNHELD, absent, is_copy, screened
from archops.storage.wrappers import Call, Wrapper


def _offline(at: Location | StoreError) -> StoreError | None:
    if isinstance(at, StoreError):
        return at
    return None if at.online else NeedsRecall(f"it is offline, on {at.volume or 'tape'}")


class Tiered(Wrapper):
    """`root` and a slash go before a key, to make the path that the tape system knows."""

    def __init__(self, inner: Store, root: bytes, tapes: Tapes, library: Library) -> None:
        super().__init__(inner)
        self._root, self._tapes, self.library = root, tapes, library
        self.abilities |= {Ability.LOCATE}
        self.abilities |= {Ability.RECALL} if tapes.recall else set()
        self.abilities |= {Ability.RELEASE} if tapes.release else set()

    def _paths(self, keys: Sequence[Key]) -> list[bytes]:
        return [self._root + b"/" + key for key in keys]

    def _unheld(self, keys: Sequence[Key]) -> list[StoreError | None]:
        return [None if self._tapes.holds(path) else BadName(UNHELD) for path in self._paths(keys)]

    async def around(self, operation: str, items: Sequence[Any], call: Call) -> Sequence[Any]:
        if operation in ("save", "rename"):
            keys = [item[operation == "rename"] for item in items]
            return await self._committed(keys, await screened(items, self._unheld(keys), call))
        if operation not in ("get", "checksum"):
            return await call(items)
        if not self._tapes.recall:
            return await self._in_order(items, call)
        keys = [item if operation == "get" else item[0] for item in items]
        copies = list(filter(is_copy, keys))
        places = dict(zip(copies, map(_offline, await self.locate_many(copies)), strict=True))
        return await screened(items, [places.get(key) for key in keys], call)

    async def _in_order(self, items: Sequence[Any], call: Call) -> list[Any]:
        """With no cache, each read moves the tape: nothing is read ahead, or before a large file's turn."""
        results: list[Any] = []
        streaming = False
        for item in items:
            if results and isinstance(results[-1], Unreachable):
                results.append(results[-1])
                continue
            results.append(await self._later(item) if streaming else (await call([item]))[0])
            streaming |= isinstance(results[-1], Content) and not isinstance(results[-1].data, bytes)
        return results

    async def _later(self, key: Key) -> Content | StoreError:
        async def stream() -> Any:
            async for chunk in (await self.inner.get(key)).stream():
                yield chunk

        (found,) = await self.inner.exists_many([key])
        return absent(found) or Content(found, stream)  # type: ignore[arg-type]

    async def _committed(self, keys: Sequence[Key], results: list[Any]) -> list[Any]:
        named = (key for key, error in zip(keys, results, strict=True) if not error)
        if self._tapes.commit and any(not key.startswith(PARTIAL) for key in named):
            try:
                await self._tapes.commit()
            except StoreError as failure:
                return [error or failure for error in results]
        return results

    async def locate_many(self, keys: Sequence[Key]) -> Sequence[Location | StoreError]:
        found = zip(await self.inner.exists_many(keys), self._unheld(keys), strict=True)
        objections = [absent(info) or unheld for info, unheld in found]
        return await screened(self._paths(keys), objections, self._tapes.locate)

    @staticmethod
    async def _give(order: Order | None, paths: Sequence[bytes]) -> list[None]:
        assert order
        await order(paths)
        return [None] * len(paths)

    async def recall_many(self, keys: Sequence[Key]) -> Sequence[StoreError | None]:
        return await screened(self._paths(keys), self._unheld(keys), partial(self._give, self._tapes.recall))

    async def release_many(self, keys: Sequence[Key]) -> Sequence[StoreError | None]:
        """A site's command may drop whatever it is given, so it is given only what is on a volume."""
        objections = [
            at if isinstance(at, StoreError) else None if at.on_tape else StoreError("it is not on a volume")
            for at in await self.locate_many(keys)
        ]
        return await screened(self._paths(keys), objections, partial(self._give, self._tapes.release))

    async def cautions(self) -> Sequence[str]:
        found, (at,) = list(await self.inner.cautions()), await self.locate_many([MARKER])
        if isinstance(at, StoreError):
            found.append(f"no copy can be checked until locating works: {at}")
        elif not self._tapes.recall and not at.on_tape:
            found.append("its marker is on no volume, so this may not be tape; no move to it will finish")
        if self._tapes.recall and not self._tapes.release:
            found.append(
                "with no release command, a move to it trusts the cached copy once that is on a volume"
            )
        return found


class _Mounted(Tiered):
    _known = False

    async def probe(self) -> Space | None:
        """Every operation checks the marker, from memory. Reading it from the medium would wind the tape."""
        if not self._known:
            await super().probe()
            self._known = True
        try:
            return await self.space()
        except StoreError as error:
            raise Unreachable(str(error)) from None


def open_store(spec: Spec) -> Store:
    options = Options(spec, "a tape store", ("preset", *settings.OPTIONS))
    if not spec.location.startswith("/"):
        raise StoreError("the location of a tape store must be a directory")
    root, waits = os.fsencode(spec.location).rstrip(b"/"), Waits.of(options, spec.timeout)
    preset = options.choice("preset", list(PRESETS))
    tapes = settings.configured(options, waits, PRESETS[preset](root, waits) if preset else None)
    if tapes is None:
        raise StoreError(
            f"a tape store needs a preset ({', '.join(PRESETS)}), or the commands locate and recall"
        )
    if not tapes.holds(root):
        raise StoreError(f"the preset {preset} cannot use a directory with this name")
    return _Mounted(LocalStore(replace(spec, options={})), root, tapes, settings.library(options))
