"""The contract between the engine and every kind of store."""

from abc import ABC, abstractmethod
from collections.abc import AsyncGenerator, Awaitable, Callable, Mapping, Sequence
from contextlib import aclosing
from dataclasses import dataclass, field
from enum import Enum, IntEnum
from typing import NamedTuple, TypeVar

from archops.storage.errors import NotFound, StoreError, Unreachable, Unsupported
from archops.storage.layout import MARKER, Marker
from archops.storage.names import printable
from archops.storage.sharing import Sharing

T = TypeVar("T")
A = TypeVar("A")

Key = bytes
"""A relative name with `/` between its parts, none of which is empty, `.` or `..`."""

Meter = Callable[[int], Awaitable[None]]
"""Told of each run of bytes that a checksum reads. It may wait, which slows the read."""

Stream = AsyncGenerator[bytes, None]


class Ability(Enum):
    LIST = "list"
    RENAME = "rename"
    SPACE = "space"
    LOCATE = "locate"
    RECALL = "recall"
    RELEASE = "release"
    LOCK = "lock"
    DIGESTS = "digests"
    CHALLENGE = "challenge"


class Kind(IntEnum):
    FILE = 0
    DIRECTORY = 1
    LINK = 2
    SPECIAL = 3


class Info(NamedTuple):
    """What a store knows of a key without reading it. Only `size` is required."""

    size: int
    mtime_ns: int | None = None
    mode: int | None = None
    kind: int = Kind.FILE
    ctime_ns: int | None = None
    place: int | None = None
    """Equal for two keys, in any stores, that are the same bytes on the same medium."""
    linked: bool = False
    """Whether the same bytes have another name."""


class Reading(NamedTuple):
    digest: bytes
    info: Info


@dataclass(frozen=True)
class Seekable:
    """Starts a stream, and can do so at any byte: `read` takes the first, and the one after the last or None."""

    read: Callable[[int, int | None], Stream]

    def __call__(self) -> Stream:
        return self.read(0, None)


class Content(NamedTuple):
    """A file's bytes: whole if it is small, otherwise a function that starts a stream."""

    info: Info
    data: bytes | Callable[[], Stream]

    @classmethod
    def of(cls, data: bytes) -> "Content":
        return cls(Info(len(data)), data)

    async def stream(self, start: int = 0, stop: int | None = None) -> Stream:
        """The bytes from `start` up to `stop`. Unless `data` is `Seekable`, those before are read and dropped."""
        if isinstance(self.data, bytes):
            yield self.data[start:stop]
            return
        at = start if isinstance(self.data, Seekable) else 0
        async with aclosing(
            self.data.read(start, stop) if isinstance(self.data, Seekable) else self.data()
        ) as chunks:
            async for chunk in chunks:
                if part := chunk[max(start - at, 0) : None if stop is None else max(stop - at, 0)]:
                    yield part
                at += len(chunk)
                if stop is not None and at >= stop:
                    return

    async def read(self) -> bytes:
        """All the bytes at once; for contents known to be small."""
        return self.data if isinstance(self.data, bytes) else b"".join([c async for c in self.stream()])


class Entry(NamedTuple):
    """One row of a listing. `error` says why this key, or what lies below it, was not seen."""

    key: Key
    info: Info
    target: bytes | None = None
    error: str | None = None


@dataclass(frozen=True)
class Space:
    total: int
    free: int
    writable: bool = True


class Location(NamedTuple):
    """Where a file's bytes are in a store with a disk cache."""

    online: bool
    """Whether it can be read without a mount."""
    volume: str | None = None
    """None while it is only in the cache; empty for a volume whose name the store does not tell."""
    position: int | None = None

    @property
    def on_tape(self) -> bool:
        return self.volume is not None or not self.online


@dataclass(frozen=True)
class Library:
    """The limits within which reads from volumes are planned."""

    drives: int = 1
    cache: int | None = None
    """The bytes that may be recalled at a time; None for no limit."""
    rate: float = 3.5e12 / 86400
    """Bytes a second that one drive reads, mounts and seeks included."""

    def drive_days(self, size: int) -> float:
        return size / self.rate / 86400


@dataclass(frozen=True)
class Spec:
    """What a back end is opened with. `id` is None until the store has its marker."""

    name: str
    location: str
    id: str | None = None
    timeout: float = 300.0
    options: Mapping[str, str] = field(default_factory=dict)


class Store(ABC):
    """One storage system.

    A back end writes the five operations. Each has a batch form that gives a result or a
    `StoreError` for every item, in order, and raises none; override it to go faster.
    """

    abilities: frozenset[Ability] = frozenset()
    library: Library | None = None
    """With `LOCATE`: has jobs plan their reads by volume."""
    egress: frozenset[str] = frozenset()
    """Of `get` and `checksum`, those whose bytes cross a network. Plans count them."""
    sharing: Sharing | None = None
    """Set by a store whose files share chunks."""
    renames_by_copy = False
    """Whether a rename may write the bytes anew, unchecked, so that a new copy must be read at its final key."""
    atomic_up_to: float = -1
    """A `save` of up to so many bytes is all or nothing, and so needs no temporary name."""

    def __init__(self, spec: Spec) -> None:
        self.spec = spec

    @abstractmethod
    async def exists(self, key: Key) -> Info | None:
        """Describe what is at `key`, or give None. Raise `Unreachable` rather than guess."""

    @abstractmethod
    async def get(self, key: Key) -> Content:
        """Read from the medium. The stream, too, may raise a `StoreError`."""

    @abstractmethod
    async def save(self, key: Key, content: Content) -> None:
        """Write a new key durably, with the content's mtime and mode where the store has them.

        Raise `Taken` rather than replace. If the content's stream raises, leave nothing.
        A store without `RENAME` must also leave nothing at the key if the process dies.
        """

    @abstractmethod
    async def checksum(
        self, key: Key, algorithm: str, *, flush: bool = False, meter: Meter | None = None
    ) -> Reading:
        """Hash the bytes on the medium: no cache, no stored checksum.

        `algorithm` is a `hashlib` name. With `flush`, first make bytes that someone else
        wrote durable. With `DIGESTS`, it may be several names with `+` between, and the
        reading has their digests one after another. The last may be like `sha256/1048576`, for the
        digests of each run of so many bytes.
        With `CHALLENGE`, `@` and a nonce in hexadecimal may
        follow it, and the SHA-256 of the nonce and the bytes then follows the digest.
        """

    @abstractmethod
    async def delete(self, key: Key, expect: Info | None = None) -> None:
        """Remove `key`; an absent key is no error. Raise `Changed` unless it is as `expect`."""

    @property
    def lingering(self) -> bool:
        """Whether an operation that was given up could not be stopped, and may yet take effect."""
        return False

    async def close(self) -> None:  # noqa: B027
        """Release connections and processes."""

    async def rename(self, old: Key, new: Key) -> None:
        """`RENAME`: move a key durably. Raise `Taken` rather than replace."""
        raise StoreError(f'store "{self.spec.name}" cannot rename')

    def entries(self, prefix: Key = b"") -> AsyncGenerator[Sequence[Entry], None]:
        """`LIST`: everything below the directory `prefix`, in pages, in any order."""
        raise StoreError(f'store "{self.spec.name}" cannot list')

    async def space(self) -> Space:
        """`SPACE`: the store's size and the room left in it."""
        raise StoreError(f'store "{self.spec.name}" does not know its free space')

    async def locate_many(self, keys: Sequence[Key]) -> Sequence[Location | StoreError]:
        """`LOCATE`: where each key's bytes are, without mounting anything."""
        return self._cannot("locate", keys)

    async def recall_many(self, keys: Sequence[Key]) -> Sequence[StoreError | None]:
        """`RECALL`: bring keys online. They are on one volume, and in reading order.

        Give `NeedsRecall` for one that was asked for and comes later. Until a key is online, `get`
        and `checksum` must give `NeedsRecall` too, and never a stub's bytes.
        """
        return self._cannot("recall", keys)

    async def release_many(self, keys: Sequence[Key]) -> Sequence[StoreError | None]:
        """`RELEASE`: drop the cached bytes of keys that are on a volume, so that the next read is from there."""
        return self._cannot("release", keys)

    async def deletable_many(self, keys: Sequence[Key]) -> Sequence[StoreError | None]:
        """`LOCK`: give `Locked` for each key that the store would not delete now."""
        return [None] * len(keys)

    def _cannot(self, verb: str, keys: Sequence[Key]) -> list[StoreError]:
        return [StoreError(f'store "{self.spec.name}" cannot {verb}')] * len(keys)

    async def enclosing_locations(self) -> Sequence[str]:
        """The locations of the directories above the store's, where `store add` looks for a marker."""
        return ()

    async def cautions(self) -> Sequence[str]:
        """What an operator should know about this store's guarantees, once its marker is written."""
        return ()

    async def probe(self) -> Space | None:
        """Check the marker, and raise `Unreachable` unless this is the store it should be."""
        where = printable(self.spec.location)
        try:
            marker = Marker.decode(await (await self.get(MARKER)).read())
            if marker.store != self.spec.id:
                raise ValueError(f'the marker of another store ("{printable(marker.name)}")')
            if marker.chunked != bool(self.sharing):
                raise ValueError(f"the marker of a store that is {'' if marker.chunked else 'not '}chunked")
            return await self.space() if Ability.SPACE in self.abilities else None
        except Unsupported:
            return None
        except NotFound:
            raise Unreachable(f"{where} has no store marker") from None
        except ValueError as error:
            raise Unreachable(f"{where} has {error}") from None
        except Unreachable:
            raise
        except StoreError as error:
            raise Unreachable(f"the store marker in {where} cannot be read: {error}") from None

    async def exists_many(self, keys: Sequence[Key]) -> Sequence[Info | StoreError | None]:
        return await _each(self.exists, keys)

    async def get_many(self, keys: Sequence[Key]) -> Sequence[Content | StoreError]:
        return await _each(self.get, keys)

    async def save_many(self, items: Sequence[tuple[Key, Content]]) -> Sequence[StoreError | None]:
        return await _each(lambda item: self.save(*item), items)

    async def checksum_many(
        self, items: Sequence[tuple[Key, str]], *, flush: bool = False, meter: Meter | None = None
    ) -> Sequence[Reading | StoreError]:
        return await _each(lambda item: self.checksum(*item, flush=flush, meter=meter), items)

    async def delete_many(self, items: Sequence[tuple[Key, Info | None]]) -> Sequence[StoreError | None]:
        return await _each(lambda item: self.delete(*item), items)

    async def rename_many(self, items: Sequence[tuple[Key, Key]]) -> Sequence[StoreError | None]:
        return await _each(lambda item: self.rename(*item), items)


class BatchStore(Store):
    """A store that writes the batch forms, and gets the single forms from them."""

    async def exists(self, key: Key) -> Info | None:
        return only(await self.exists_many([key]))

    async def get(self, key: Key) -> Content:
        return only(await self.get_many([key]))

    async def save(self, key: Key, content: Content) -> None:
        only(await self.save_many([(key, content)]))

    async def checksum(
        self, key: Key, algorithm: str, *, flush: bool = False, meter: Meter | None = None
    ) -> Reading:
        return only(await self.checksum_many([(key, algorithm)], flush=flush, meter=meter))

    async def delete(self, key: Key, expect: Info | None = None) -> None:
        only(await self.delete_many([(key, expect)]))

    async def rename(self, old: Key, new: Key) -> None:
        only(await self.rename_many([(old, new)]))


def only(results: Sequence[T | StoreError]) -> T:
    """The result of a batch of one, with a failure raised."""
    (result,) = results
    if isinstance(result, StoreError):
        raise result
    return result


async def _each(operation: Callable[[A], Awaitable[T]], items: Sequence[A]) -> list[T | StoreError]:
    results: list[T | StoreError] = []
    for item in items:
        try:
            results.append(await operation(item))
        except Unreachable as error:  # or each of the rest would wait out the same timeout
            return results + [error] * (len(items) - len(results))
        except StoreError as error:
            results.append(error)
    return results
