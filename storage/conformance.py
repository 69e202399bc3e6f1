"""The checks that every back end must pass. `store test` and the test suite both run them.

Each check works below a scratch prefix of its own, and touches nothing else.
"""

import hashlib
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass

from archops.storage.contract import Ability, Content, Info, Key, Kind, Location, Store, Stream
from archops.storage.errors import BadName, Changed, NotFound, StoreError, Taken, Unsupported
from archops.storage.layout import PARTIAL
from archops.storage.names import printable

_MTIME = 1_000_000_000 * 10**9


@dataclass(frozen=True)
class Check:
    """The result of one check: `passed`, `failed` or `skipped`, and why."""

    name: str
    outcome: str
    reason: str = ""


class _Broken(Exception):
    pass


class _Bench:
    def __init__(self, store: Store, prefix: Key) -> None:
        self.store, self.prefix = store, prefix
        self.used: list[Key] = []

    def key(self, name: bytes) -> Key:
        self.used.append(self.prefix + b"/" + name)
        return self.used[-1]

    async def put(self, name: bytes, data: bytes) -> Key:
        await self.store.save(key := self.key(name), Content(Info(len(data), _MTIME), data))
        return key

    async def holds(self, key: Key, data: bytes) -> None:
        _expect(await (await self.store.get(key)).read() == data, f"wrong bytes at {printable(key)}")
        for algorithm in ("sha256", "md5"):
            reading = await self.store.checksum(key, algorithm)
            _expect(reading.digest == hashlib.new(algorithm, data).digest(), f"wrong {algorithm} digest")
            _expect(reading.info.size == len(data), "wrong size")


def _expect(condition: bool, complaint: str) -> None:
    if not condition:
        raise _Broken(complaint)


async def _raises(kind: type[StoreError], operation: Awaitable[object]) -> None:
    with suppress(kind):
        await operation
        raise _Broken(f"expected {kind.__name__}, but the operation went through")


async def _round_trip(b: _Bench) -> None:
    for name, data in ((b"empty", b""), (b"deep/er/file", bytes(range(256)))):
        await b.holds(key := await b.put(name, data), data)
        info = await b.store.exists(key)
        _expect(info is not None and info.size == len(data), "exists does not describe a saved key")


async def _streams(b: _Bench) -> None:
    blocks = [hashlib.shake_128(bytes([n])).digest((1 << 20) + 7) for n in range(9)]

    async def stream() -> Stream:
        for block in blocks:
            yield block

    await b.store.save(key := b.key(b"large"), Content(Info(sum(map(len, blocks))), stream))
    await b.holds(key, b"".join(blocks))


async def _absent(b: _Bench) -> None:
    key = b.key(b"no/such")
    _expect(await b.store.exists(key) is None, "an absent key exists")
    await _raises(NotFound, b.store.get(key))
    await _raises(NotFound, b.store.checksum(key, "sha256"))
    await b.store.delete(key)


async def _no_replace(b: _Bench) -> None:
    key = await b.put(b"once", b"first")
    await _raises(Taken, b.store.save(key, Content.of(b"second")))
    await b.holds(key, b"first")


async def _broken_stream(b: _Bench) -> None:
    async def stream() -> Stream:
        yield b"half"
        raise StoreError("the source broke off")

    await _raises(StoreError, b.store.save(key := b.key(b"half"), Content(Info(8), stream)))
    _expect(await b.store.exists(key) is None, "half a file was left")


async def _guarded_delete(b: _Bench) -> None:
    key = await b.put(b"guarded", b"bytes")
    info = (await b.store.checksum(key, "sha256")).info
    await _raises(Changed, b.store.delete(key, info._replace(size=6)))
    if info.mtime_ns is not None:
        await _raises(Changed, b.store.delete(key, info._replace(mtime_ns=info.mtime_ns + 10**10)))
    await b.holds(key, b"bytes")
    await b.store.delete(key, info)
    _expect(await b.store.exists(key) is None, "a deleted key exists")


async def _batches(b: _Bench) -> None:
    items = [(b.key(b"n%d" % n), Content.of(b"%d" % n)) for n in range(20)]
    await b.store.save(*items[7])
    failed = [n for n, result in enumerate(await b.store.save_many(items)) if result]
    _expect(failed == [7], "one failure changed the rest of a batch")
    keys = [b.key(b"gap"), *(key for key, _ in items)]
    first, *rest = await b.store.checksum_many([(key, "sha256") for key in keys])
    digests = [None if isinstance(result, StoreError) else result.digest for result in rest]
    _expect(isinstance(first, NotFound), "an absent key in a batch was not reported")
    _expect(digests == [hashlib.sha256(b"%d" % n).digest() for n in range(20)], "results out of order")


async def _names(b: _Bench) -> None:
    kept = []
    for name in (b"\xfe", b"\xff", b"a\nb\r", b"%0A, [x] *?", b"-rf $(x)", "é".encode(), b"x" * 300):
        with suppress(BadName):
            kept.append((await b.put(name, name), name))
    for key, name in kept:
        await b.holds(key, name)


async def _rename(b: _Bench) -> None:
    one, other = await b.put(b"one", b"1"), await b.put(b"other", b"2")
    await _raises(Taken, b.store.rename(one, other))
    await b.holds(other, b"2")
    await b.store.rename(one, moved := b.key(b"new/place"))
    await b.holds(moved, b"1")
    _expect(await b.store.exists(one) is None, "a renamed key is still at its old place")
    for n, name in enumerate((b"r?1", b"r;2", b"r#3", b"r%41+ 4")):
        with suppress(BadName):  # a new name often travels by other means than a key
            await b.store.rename(await b.put(b"%d" % n, name), key := b.key(name))
            _expect(
                await b.store.exists(key) is not None, f"a file renamed to {printable(name)} is not there"
            )


async def _listing(b: _Bench) -> None:
    saved = {await b.put(name, name): len(name) for name in (b"a", b"d/bb", b"d/e/ccc")}
    pages = [page async for page in b.store.entries(b.prefix)]
    listed = {e.key: e.info.size for page in pages for e in page if e.info.kind == Kind.FILE}
    _expect(listed == saved, "the listing differs from what was saved")


async def _space(b: _Bench) -> None:
    space = await b.store.space()
    _expect(0 <= space.free <= space.total, "free space is not within the store's size")


async def _locate(b: _Bench) -> None:
    absent, present = await b.store.locate_many([b.key(b"none"), await b.put(b"here", b"bytes")])
    _expect(isinstance(present, Location), f"a saved key was not located: {present}")
    _expect(isinstance(absent, NotFound), "an absent key was located")


CHECKS: dict[str, tuple[Callable[[_Bench], Awaitable[None]], Ability | None]] = {
    "saved bytes read back": (_round_trip, None),
    "a large file streams": (_streams, None),
    "an absent key is not found": (_absent, None),
    "save never replaces": (_no_replace, None),
    "a broken stream leaves nothing": (_broken_stream, None),
    "delete spares a changed file": (_guarded_delete, None),
    "batches answer item by item": (_batches, None),
    "awkward names are kept or refused": (_names, None),
    "rename never replaces": (_rename, Ability.RENAME),
    "a listing is complete": (_listing, Ability.LIST),
    "free space is known": (_space, Ability.SPACE),
    "a saved key is located": (_locate, Ability.LOCATE),
}


async def run_check(store: Store, name: str, holder: str) -> Check:
    """Run one of `CHECKS` among `holder`'s partial writes, and remove what it wrote."""
    check, needs = CHECKS[name]
    if needs and needs not in store.abilities:
        return Check(name, "skipped", f"the store has no {needs.value} ability")
    bench = _Bench(store, b"%s/%s/test-%d" % (PARTIAL, holder.encode(), list(CHECKS).index(name)))
    try:
        await check(bench)
    except Unsupported as error:
        return Check(name, "skipped", str(error))
    except (_Broken, StoreError) as error:
        return Check(name, "failed", str(error))
    finally:
        await store.delete_many([(key, None) for key in bench.used])
    return Check(name, "passed")
