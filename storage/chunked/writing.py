"""Saves and renames in a chunked store: blocking steps, under the lock that keeps a collector from deleting."""

import errno
import fcntl
import os
import threading
from collections.abc import Callable, Sequence
from contextlib import closing
from typing import Any, TypeVar

from archops.storage.chunked import chunks, collecting
from archops.storage.chunked.locks import COLLECTING, WRITING, Lock
from archops.storage.chunked.recipe import Text, place_of
from archops.storage.contract import Info, Key
from archops.storage.local.streams import Writer
from archops.storage.local.syscalls import Root

T = TypeVar("T")

_GROUP = 6 << 20
"""The bytes of a stream whose chunks are flushed together."""


class Turn:
    """One operation's hold on the store. Its steps run in threads, one at a time, through `run`."""

    def __init__(self, root: Root, replaced: list[Key]) -> None:
        self._root, self._replaced = root, replaced
        self._stepping = threading.Lock()
        self._lock: Lock | None = None
        self._draft: tuple[Key, Writer] | None = None
        self._text, self._uncut = Text(), list[bytes]()
        self._waiting = 0
        self._mode: int | None = None
        self.given_up = False
        """Once it is set, no step begins."""

    @property
    def busy(self) -> bool:
        return self._stepping.locked()

    def run(self, step: Callable[..., T], *arguments: Any) -> T:
        with self._stepping:
            if not (self._lock or self.given_up):
                self._lock = Lock(self._root, WRITING)
                self._lock.take(fcntl.LOCK_SH)
            if self.given_up:
                raise OSError(errno.ECANCELED, "given up")
            return step(*arguments)

    def end(self) -> None:
        """Wait for a step that is still under way, and let go."""
        with self._stepping:
            if self._draft:
                self._draft[1].abandon()
            if self._lock:
                self._lock.close()

    def _name(self, moves: Sequence[tuple[Key, Key]]) -> list[int | None]:
        """Move recipes to their keys. A collector's walk may be past those, so it is told first."""
        with closing(Lock(self._root, COLLECTING)) as lock:
            if not lock.try_for(0, fcntl.LOCK_SH):
                collecting.leave_note(self._root, [key for _, key in moves])
        return self._root.rename([(old, place_of(key)) for old, key in moves])

    def rename(self, items: Sequence[tuple[Key, Key]]) -> list[int | None]:
        return self._name([(place_of(old), new) for old, new in items])

    def save(self, items: Sequence[tuple[Key, Info, bytes]]) -> list[int | None]:
        """Save whole files: their chunks durably first, then their recipes."""
        cuts = [list(chunks.cut(data, last=True)) for _, _, data in items]
        wanted = {
            name: (chunk, info.mode)
            for (_, info, _), some in zip(items, cuts, strict=True)
            for name, chunk in some
        }
        failures = chunks.put(self._root, wanted, self._replaced)
        codes = {
            n: next((failures[name] for name, _ in some if name in failures), None)
            for n, some in enumerate(cuts)
        }
        drafts = {n: chunks.temporary() for n, code in codes.items() if not code}
        recipes = [
            (draft, _text(cuts[n]), items[n][1].mtime_ns, items[n][1].mode) for n, draft in drafts.items()
        ]
        try:
            codes.update(zip(drafts, self._root.save(recipes), strict=True))
            ready = [n for n in drafts if not codes[n]]
            codes.update(zip(ready, self._name([(drafts[n], items[n][0]) for n in ready]), strict=True))
        finally:
            for draft in drafts.values():
                self._root.discard(draft)
        return list(codes.values())

    def begin(self, key: Key, info: Info) -> None:
        """Start on a stream, which goes on with `write` and `finish`."""
        if isinstance(self._root.exists([place_of(key)])[0], tuple):
            raise OSError(errno.EEXIST, os.strerror(errno.EEXIST))
        draft, self._mode = chunks.temporary(), info.mode
        self._draft = draft, Writer(self._root, draft, info)

    def write(self, data: bytes) -> None:
        self._uncut.append(data)
        self._waiting += len(data)
        if self._waiting >= _GROUP:
            self._put(last=False)

    def _put(self, *, last: bool) -> None:
        assert self._draft
        data, self._uncut = b"".join(self._uncut), []
        cuts = list(chunks.cut(data, last=last))
        wanted = {name: (chunk, self._mode) for name, chunk in cuts}
        for code in chunks.put(self._root, wanted, self._replaced).values():
            raise OSError(code, os.strerror(code))
        for name, chunk in cuts:
            self._text.add(name, len(chunk))
        self._uncut = [rest := data[sum(len(chunk) for _, chunk in cuts) :]]
        self._waiting = len(rest)
        self._draft[1].write(self._text.rest() if last else self._text.so_far())

    def finish(self, key: Key) -> None:
        assert self._draft
        self._put(last=True)
        self._draft[1].finish()
        if code := self._name([(self._draft[0], key)])[0]:
            raise OSError(code, os.strerror(code))


def _text(cuts: Sequence[tuple[bytes, memoryview]]) -> bytes:
    text = Text()
    for name, chunk in cuts:
        text.add(name, len(chunk))
    return text.rest()
