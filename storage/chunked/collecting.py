"""Deletes the chunks that no recipe lists, while other processes go on writing. Every step blocks.

The collector walks the recipes without holding up anybody. A writer that gives a recipe a key meanwhile
leaves a note of it first. Chunks are deleted only at moments when nobody writes, after the notes were read.
"""

import errno
import fcntl
import os
import secrets
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager

from archops.storage.chunked import chunks
from archops.storage.chunked.locks import COLLECTING, WRITING, Lock
from archops.storage.chunked.reading import ABSENT, UNREADABLE
from archops.storage.chunked.recipe import Recipe, place_of
from archops.storage.contract import Entry, Key, Kind
from archops.storage.errors import StoreError
from archops.storage.layout import PARTIAL, PRIVATE, QUARANTINE, RECORDS
from archops.storage.local import streams
from archops.storage.local.syscalls import Root, write_all
from archops.storage.names import printable

_NOTES = PRIVATE + b"/locks/notes"
_NO_RECIPE = (*ABSENT, errno.EINVAL, errno.EILSEQ, errno.ENAMETOOLONG)
"""It was moved or deleted, or a note tells of a key that the store then refused."""


def leave_note(root: Root, keys: Sequence[Key]) -> None:
    fd = root.create(b"%s/%s" % (_NOTES, secrets.token_hex(16).encode()), None)
    try:
        write_all(fd, b"\0".join(keys))
    finally:
        os.close(fd)


def files_of(page: Sequence[Entry]) -> list[Entry]:
    """Raise `StoreError` if the listing is not complete."""
    for entry in page:
        if entry.error:
            raise StoreError(f"{printable(entry.key) or 'the recipes'} cannot be listed: {entry.error}")
    return [entry for entry in page if entry.info.kind == Kind.FILE]


class Collector:
    """Each step takes a new `Root`: an old one may still have a directory open that was since removed."""

    def __init__(self, patience: float) -> None:
        self._patience = patience
        self._lock: Lock | None = None
        self._closed = False
        self._used = sqlite3.connect("", check_same_thread=False)  # on disk, once it outgrows its cache
        self._used.execute("CREATE TABLE used (name BLOB PRIMARY KEY) WITHOUT ROWID")

    def close(self) -> None:
        """A step may still be under way, in a thread that was given up."""
        self._closed = True
        if self._lock:
            self._lock.close()

    def __del__(self) -> None:
        self._used.close()

    @contextmanager
    def _alone(self, root: Root) -> Iterator[None]:
        with closing(Lock(root, WRITING)) as lock:
            if not lock.try_for(self._patience, fcntl.LOCK_EX):
                raise StoreError("files are being written to it without a pause; try again later")
            yield

    def begin(self, root: Root) -> None:
        self._lock = Lock(root, COLLECTING)
        if not self._lock.try_for(min(self._patience, 1), fcntl.LOCK_EX):
            raise StoreError("another process is collecting them")
        with self._alone(root):  # outwait the writers who looked before that lock was taken
            self._read_notes(root)

    def mark(self, root: Root, keys: Sequence[Key]) -> None:
        """Keep the chunks of these recipes. One that is damaged, and still counts, might list any chunk."""
        for key in keys:
            try:
                recipe = Recipe(root, key)
                for names in recipe.names():
                    rows = [(bytes.fromhex(name.decode()),) for name in names]
                    self._used.executemany("INSERT OR IGNORE INTO used VALUES (?)", rows)
                fault = None if recipe.intact() else "is damaged"
            except OSError as error:
                if error.errno in _NO_RECIPE:
                    continue
                if error.errno not in UNREADABLE:
                    raise
                fault = f"cannot be read ({error.strerror})"
            if fault and not key.startswith((QUARANTINE + b"/", PARTIAL + b"/", *RECORDS)):
                raise StoreError(
                    f"{printable(place_of(key))} {fault}, so it is not known which chunks it needs; "
                    "audit and repair the store"
                )

    def _read_notes(self, root: Root) -> None:
        notes = [entry.key for page in streams.pages(root, _NOTES) for entry in files_of(page)]
        for note in notes:
            with open(root.open(note)[0], "rb") as file:
                self.mark(root, file.read().split(b"\0"))
        root.delete([(note, None) for note in notes])

    def unused(self, page: Sequence[Entry]) -> list[Entry]:
        """Among a page of the chunks' directory. A stranger's file is never one of them."""

        def used(name: bytes | None) -> bool:
            ask = "SELECT 1 FROM used WHERE name = ?"
            return bool(name and self._used.execute(ask, (bytes.fromhex(name.decode()),)).fetchone())

        return [
            e for e in files_of(page) if (ours := chunks.OURS.fullmatch(e.key)) and not used(ours["name"])
        ]

    def sweep(self, root: Root, doomed: Sequence[Entry]) -> list[Entry]:
        """Delete those that are still unused, and give them."""
        with self._alone(root):
            if self._closed:  # writers no longer leave notes
                return []
            self._read_notes(root)
            doomed = self.unused(doomed)
            there = [
                e for e, facts in zip(doomed, root.exists([e.key for e in doomed]), strict=True) if facts
            ]
            for code in filter(None, root.delete([(entry.key, None) for entry in there])):
                raise OSError(code, os.strerror(code))
        return there
