"""The user's directory in a sync. No file in it is ever overwritten: it steps aside, and goes only if it is kept."""

import os
import secrets
import time
from collections.abc import Awaitable, Mapping, Sequence
from contextlib import aclosing
from typing import TypeVar

from archops.core import hashing, proofs
from archops.core.catalogue.versions import parents
from archops.core.errors import ArchopsError
from archops.core.history.changes import LONGEST_PATH
from archops.core.sync.ends import End
from archops.core.sync.memory import Memory
from archops.core.sync.table import Base, Here, There
from archops.storage.contract import Content, Info, Kind, Reading
from archops.storage.errors import StoreError, Taken
from archops.storage.layout import RESTORING, partial_key
from archops.storage.remote import side_by_side
from archops.storage.tree import Tree

T = TypeVar("T")

STAGING = RESTORING + b"sync"
_SETTLED_NS = 2 * 10**9
"""A file that changed more recently could change again within the same tick of its timestamps."""


def conflict_name(path: bytes) -> bytes:
    folder, name = os.path.split(path)
    stem, suffix = os.path.splitext(name)
    cut = stem if len(stem) <= 180 else stem[:180].decode(errors="ignore").encode()
    return os.path.join(folder, b"%s.conflict-%s%s" % (cut, secrets.token_hex(4).encode(), suffix[:40]))


async def _or_failure(work: Awaitable[T]) -> T:
    """What the archive cannot do for one file must not stop the others."""
    try:
        return await work
    except ArchopsError as error:
        raise StoreError(str(error).rstrip(".")) from None


class Folder:
    def __init__(self, tree: Tree, end: End) -> None:
        self.tree, self._end, self._holder = tree, end, secrets.token_hex(8)
        self.files: dict[bytes, Here] = {}
        self.unseen: dict[bytes, str] = {}
        """What could not be listed or read, and why. Nothing at or below such a path counts as deleted."""
        self.skipped: set[bytes] = set()
        self._began = 0

    def hides(self, path: bytes) -> bool:
        return any(each in self.unseen or each in self.skipped for each in (b"", path, *parents(path)))

    async def scan(self, bases: Mapping[bytes, Base], theirs: Mapping[bytes, There]) -> None:
        self.files, self.unseen, self.skipped, self._began = {}, {}, set(), time.time_ns()
        await proofs.sweep(self.tree, STAGING, lambda _: False)
        async with aclosing(self.tree.entries()) as pages:
            async for page in pages:
                doubted = []
                for path, info, _, error in page:
                    base, there = bases.get(path), theirs.get(path)
                    if error or len(path) > LONGEST_PATH:
                        self.unseen[path] = error or "its path is too long"
                    elif info.kind in (Kind.LINK, Kind.SPECIAL):
                        self.skipped.add(path)
                    elif info.kind == Kind.DIRECTORY or path.startswith(RESTORING):
                        pass
                    elif (
                        base
                        and there
                        and not there.lost
                        and base[:2] == there[2:4]
                        and base[2:] == _looks(info)
                    ):
                        self.files[path] = Here(info, {base.algorithm: base.digest})
                    else:
                        doubted.append(
                            (path, [*{self._end.algorithm, *(x.algorithm for x in (base, there) if x)}])
                        )
                for (path, _), found in zip(doubted, await hashing.read(self.tree, doubted), strict=True):
                    if isinstance(found, StoreError):
                        self.unseen[path] = str(found)
                    else:
                        self.files[path] = Here(found.info, found.digests)

    def base(self, path: bytes, there: There) -> Base:
        info = self.files[path].info
        settled = (info.ctime_ns or 0) < self._began - _SETTLED_NS
        return Base(
            there.algorithm, there.digest, info.size, info.mtime_ns, info.ctime_ns if settled else None
        )

    async def step_aside(self, names: Mapping[bytes, bytes]) -> dict[bytes, StoreError]:
        answers = await self.tree.rename_many(list(names.items()))
        return {path: error for path, error in zip(names, answers, strict=True) if error}

    async def remove(
        self, paths: Sequence[bytes], memory: Memory
    ) -> tuple[dict[bytes, StoreError], dict[bytes, bytes]]:
        """Give the failures; and the new names of those that were edited meanwhile, or that the archive has lost."""
        bases, kept, failed = memory.bases, {}, {}
        answers = await side_by_side(lambda path: _or_failure(self._end.keeps(path, bases[path])), paths, 4)
        for path, answer in zip(paths, answers, strict=True):
            if isinstance(answer, StoreError):
                failed[path] = StoreError(
                    f"it stays until the archive can show that it has these bytes: {answer}"
                )
            elif answer:
                kept[path] = bases[path].digest
        memory.note_aside(names := {path: conflict_name(path) for path in paths if path not in failed})
        failed |= await self.step_aside(names)
        names = {path: name for path, name in names.items() if path not in failed}
        found = await self.tree.checksum_many([(name, bases[path].algorithm) for path, name in names.items()])
        readings = {name: r for name, r in zip(names.values(), found, strict=True) if isinstance(r, Reading)}
        gone = await proofs.drop_synced(
            self.tree, readings, {names[p]: d for p, d in kept.items() if p in names}
        )
        memory.note(dict.fromkeys(names))
        memory.note_aside({})
        return failed, {path: name for path, name in names.items() if name not in gone}

    async def recover(self, memory: Memory) -> None:
        """Undo a `remove` that was cut off. Those files that it had removed are forgotten."""
        if aside := memory.aside:
            await self.step_aside({name: path for path, name in aside.items()})
            there = await self.tree.exists_many(list(aside))
            memory.note({path: None for path, info in zip(aside, there, strict=True) if info is None})
            memory.note_aside({})

    async def stage(self, wanted: Sequence[tuple[bytes, There]]) -> list[bytes | StoreError]:
        """Fetch files under temporary names, and read them back."""

        async def fetch(pair: tuple[bytes, There]) -> Content | None:
            (path, there), mode = pair, None if pair[1].mode is None else pair[1].mode & 0o777
            content = (await self._end.read(path, there))._replace(
                info=Info(there.size, there.mtime_ns, mode)
            )
            if isinstance(content.data, bytes):
                return content
            await self.tree.save(keys[path], content)
            return None

        keys = {path: partial_key(self._holder, 0, secrets.randbits(60), STAGING) for path, _ in wanted}
        found: dict[bytes, object] = dict(
            zip(keys, await side_by_side(lambda pair: _or_failure(fetch(pair)), wanted, 4), strict=True)
        )
        small = {path: content for path, content in found.items() if isinstance(content, Content)}
        found.update(
            zip(small, await self.tree.save_many([(keys[p], c) for p, c in small.items()]), strict=True)
        )
        readings = await self.tree.checksum_many([(keys[path], there.algorithm) for path, there in wanted])
        return [
            error if isinstance(error := found[path] or reading, StoreError)
            else keys[path] if isinstance(reading, Reading) and reading.digest == there.digest
            else StoreError("what came does not match its digest")
            for (path, there), reading in zip(wanted, readings, strict=True)
        ]  # fmt: skip

    async def place(self, staged: Mapping[bytes, bytes]) -> dict[bytes, StoreError]:
        failed = await self.step_aside({key: path for path, key in staged.items()})
        taken = Taken("something else has its name here, and was left as it is")
        return {
            path: taken if isinstance(failed[k], Taken) else failed[k]
            for path, k in staged.items()
            if k in failed
        }

    async def close(self) -> None:
        await proofs.sweep(self.tree, STAGING, lambda _: False)
        await self.tree.close()


def _looks(info: Info) -> tuple[int, int | None, int | None]:
    return info.size, info.mtime_ns, info.ctime_ns
