"""Several digests of the same bytes, from one read."""

import hashlib
from collections.abc import Iterable, Sequence
from contextlib import aclosing
from functools import cache
from typing import NamedTuple

import anyio

from archops.storage.contract import Ability, Content, Info, Key, Meter, Reading, Store
from archops.storage.errors import StoreError
from archops.storage.local.digests import new_hash

_WORTH_A_THREAD = 1 << 16


class Hashes:
    def __init__(self, algorithms: Iterable[str]) -> None:
        self._each = {name: new_hash(name) for name in algorithms}

    def update(self, chunk: bytes) -> None:
        for each in self._each.values():
            each.update(chunk)

    async def feed(self, chunk: bytes) -> None:
        """`update`, without holding up other tasks for long."""
        if len(chunk) < _WORTH_A_THREAD:
            self.update(chunk)
        else:
            await anyio.to_thread.run_sync(self.update, chunk)

    def digests(self) -> dict[str, bytes]:
        return {name: each.digest() for name, each in self._each.items()}


class Readings(NamedTuple):
    digests: dict[str, bytes]
    info: Info


async def read(
    store: Store,
    wanted: Sequence[tuple[Key, Sequence[str]]],
    meter: Meter | None = None,
    *,
    flush: bool = False,
) -> list[Readings | StoreError]:
    """Read each key once, from the medium. The store does the hashing where it can.

    Block digests (`blocks.algorithm`) have no fixed length, so they come last, and never alone.
    With `flush`, bytes that someone else wrote are made durable first. That takes a read of its
    own in a store that renames, like a file system, and gives only one digest at a time.
    """
    found: dict[int, Readings | StoreError] = {}
    fetched = [] if Ability.DIGESTS in store.abilities else [n for n, w in enumerate(wanted) if len(w[1]) > 1]
    asked = {n: algorithms for n, (_, algorithms) in enumerate(wanted)}
    for n in fetched:
        asked[n] = asked[n][:1] if flush and flushes_apart(store) else ()
    if asked := {n: algorithms for n, algorithms in asked.items() if algorithms}:
        items = [(wanted[n][0], "+".join(algorithms)) for n, algorithms in asked.items()]
        for n, answer in zip(asked, await store.checksum_many(items, flush=flush, meter=meter), strict=True):
            found[n] = answer if isinstance(answer, StoreError) else _split(answer, asked[n])
    if fetched := [n for n in fetched if not isinstance(found.get(n), StoreError)]:
        for n, content in zip(fetched, await store.get_many([wanted[n][0] for n in fetched]), strict=True):
            found[n] = (
                content if isinstance(content, StoreError) else await _hash(content, wanted[n][1], meter)
            )
    return [found[n] for n in range(len(wanted))]


def flushes_apart(store: Store) -> bool:
    """Whether a `read` with `flush` and several algorithms reads twice."""
    return Ability.RENAME in store.abilities and Ability.DIGESTS not in store.abilities


@cache
def _length(algorithm: str) -> int:
    return hashlib.new(algorithm).digest_size


def _split(reading: Reading, algorithms: Sequence[str]) -> Readings:
    digests, rest = {}, reading.digest
    for name in algorithms[:-1]:
        digests[name], rest = rest[: _length(name)], rest[_length(name) :]
    return Readings({**digests, algorithms[-1]: rest}, reading.info)


async def _hash(content: Content, algorithms: Sequence[str], meter: Meter | None) -> Readings | StoreError:
    hashes = Hashes(algorithms)
    try:
        async with aclosing(content.stream()) as chunks:
            async for chunk in chunks:
                if meter:
                    await meter(len(chunk))
                await hashes.feed(chunk)
    except StoreError as error:
        return error
    return Readings(hashes.digests(), content.info)
