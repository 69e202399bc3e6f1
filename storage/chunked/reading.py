"""Reads a chunked store's files from the medium. Every step blocks."""

import errno
import hashlib
from collections.abc import Collection, Iterator
from itertools import islice, takewhile

from archops.storage.chunked import chunks
from archops.storage.chunked.recipe import RECIPES, Line, Recipe, place_of
from archops.storage.contract import Entry, Info, Key, Kind
from archops.storage.errors import Unreadable
from archops.storage.local import streams
from archops.storage.local.digests import Digests
from archops.storage.local.syscalls import Root

ABSENT = (errno.ENOENT, errno.ENOTDIR, errno.ELOOP, errno.ENXIO)
UNREADABLE = (errno.EIO, errno.EACCES, errno.EBADMSG, errno.EUCLEAN)
_AT_ONCE = 12


def _fetch(root: Root, lines: Iterator[Line]) -> Iterator[list[tuple[Line, bytes | None]]]:
    """Chunks as they are, a few at a time; None for one that is absent or of the wrong length."""
    while some := list(islice(lines, _AT_ONCE)):
        group = []
        for line, answer in zip(some, root.get([chunks.key_of(line.name) for line in some]), strict=True):
            if isinstance(answer, int) and answer not in ABSENT:
                raise OSError(answer, "a chunk cannot be read")
            data = None if isinstance(answer, int) else answer[0]
            group.append((line, data if data is not None and len(data) == line.length else None))
        yield group


def pieces(root: Root, recipe: Recipe, start: int, stop: int) -> Iterator[bytes]:
    """The bytes from `start` up to `stop`. Raise `Unreadable` at a gap; what is there is not judged."""
    wanted = (line for line in recipe.lines(start) if line.start + line.length > start)
    at = start
    for group in _fetch(root, takewhile(lambda line: line.start < stop, wanted)):
        recipe.must_be_unchanged()
        parts = []
        for line, data in group:
            if not line.start <= at < line.start + line.length:
                raise Unreadable("its recipe is damaged")
            if data is None:
                raise Unreadable(f"its chunk {line.name.decode()} is absent, or of the wrong length")
            parts.append(data[at - line.start : stop - line.start])
            at += len(parts[-1])
        yield b"".join(parts)
    if at < stop:
        raise Unreadable("its recipe is damaged")


def feed(root: Root, recipe: Recipe, digest: Digests) -> Iterator[int]:
    """Hash a file, and tell of each run of bytes. Any damage to its recipe or a chunk gives a wrong digest."""
    for group in _fetch(root, recipe.lines()):
        for line, data in group:
            # Noise keeps the later blocks in their places. Zeros might be what the chunk held.
            digest.update(hashlib.shake_128(line.name).digest(line.length) if data is None else data)
        yield sum(line.length for line, _ in group)
    if not recipe.intact():
        digest.update(b"a damaged recipe")
    recipe.must_be_unchanged()


def described(root: Root, key: Key, info: Info) -> Info:
    """From what a recipe is, what its file is. One that cannot be read is still there, to be set aside."""
    if info.kind != Kind.FILE:
        return info
    try:
        return Recipe(root, key).info()
    except OSError as error:
        if error.errno in UNREADABLE:
            return info._replace(size=0)
        raise


def listing(root: Root, prefix: Key) -> Iterator[list[Entry]]:
    """The recipes under their files' keys, with their own sizes."""
    for page in streams.pages(root, place_of(prefix)):
        yield [entry._replace(key=entry.key[len(RECIPES) + 1 :]) for entry in page]


def bad_chunks(root: Root, key: Key) -> Iterator[set[bytes]]:
    lines = Recipe(root, key).lines()
    while names := {chunks.key_of(line.name): line.name for line in islice(lines, 4 * _AT_ONCE)}:
        yield {names[key] for key in names.keys() - chunks.sound(root, names, flush=False)}


def uses(root: Root, key: Key, names: Collection[bytes]) -> bool:
    return any(name in names for page in Recipe(root, key).names() for name in page)
