"""One read of a source, written to every target and read back (safety rule 3).

Ingest, repair, replication, migration and restore all move their bytes through here.
"""

from collections.abc import Mapping, Sequence
from contextlib import aclosing, suppress
from dataclasses import dataclass
from typing import Protocol

import anyio
from anyio.streams.memory import MemoryObjectReceiveStream

from archops.core import blocks
from archops.core.catalogue.versions import Version
from archops.core.hashing import Hashes
from archops.core.tasks import together
from archops.storage.contract import Content, Info, Key, Meter, Store, Stream
from archops.storage.errors import Changed, StoreError


class Mismatch(StoreError):
    """The bytes that were read are not the version's."""


@dataclass(eq=False, slots=True)
class Delivery:
    """One version on its way to one target."""

    version: Version
    target: int
    key: Key = b""
    staged: Key | None = None
    """Where it is written first; the key itself in a store that cannot rename."""
    mode: int | None = None
    written: bool = False
    """Whether bytes of ours lie at `staged`."""
    info: Info | None = None
    """Set once the target was read and matched."""
    error: StoreError | None = None
    starved: bool = False
    """Whether the error is the source's, so that another target would fare no better."""

    def starve(self, error: StoreError) -> None:
        self.error, self.starved = error, True


class Voucher(Protocol):
    """Digests from outside, which the bytes must bear out too."""

    algorithms: list[str]

    def judge(self, found: Mapping[str, bytes]) -> None:
        """Raise a `StoreError` if they do not."""


@dataclass(eq=False, slots=True)
class Load:
    """One read of a source. An empty digest in the version is filled in from it."""

    version: Version
    key: Key
    deliveries: Sequence[Delivery]
    expect: Info | None = None
    """How the source must look, where no digest can tell."""
    voucher: Voucher | None = None
    info: Info | None = None
    """Set once the source was read whole, and matched."""
    error: StoreError | None = None

    def hashes(self) -> Hashes:
        by_block = [blocks.algorithm(self.version.block)] if self.version.block else []
        return Hashes([self.version.algorithm, *(self.voucher.algorithms if self.voucher else ()), *by_block])

    def accept(self, hashes: Hashes, info: Info) -> None:
        found = hashes.digests()
        digest = found[self.version.algorithm]
        if self.version.digest not in (b"", digest):
            raise Mismatch("its bytes do not match the digest")
        if self.voucher:
            self.voucher.judge(found)
        self.version.digest, self.info = digest, info
        if self.version.block:
            self.version.blocks = found[blocks.algorithm(self.version.block)]

    def content(self, delivery: Delivery, data: "bytes | _Branch") -> Content:
        return Content(Info(self.version.size, self.version.mtime_ns, delivery.mode), data)


async def carry(source: Store, loads: Sequence[Load], targets: Mapping[int, Store], meter: Meter) -> None:
    """Write each load to its deliveries' staged keys. Wrong bytes from the source reach no target."""
    whole: dict[int, list[tuple[Delivery, Content]]] = {target: [] for target in targets}
    streamed, size = [], 0
    for load, content in zip(loads, await source.get_many([load.key for load in loads]), strict=True):
        try:
            if isinstance(content, StoreError):
                raise content
            if load.expect and not unchanged(load.expect, content.info):
                raise Changed("it changed while it was read")
            if not isinstance(content.data, bytes):
                streamed.append((load, content))
                continue
            (hashes := load.hashes()).update(content.data)
            load.accept(hashes, content.info)
        except StoreError as error:
            load.error = error
            continue
        size += content.info.size
        for delivery in load.deliveries:
            whole[delivery.target].append((delivery, load.content(delivery, content.data)))

    async def save(target: int) -> None:
        items = [(delivery.staged or delivery.key, content) for delivery, content in whole[target]]
        for (delivery, _), error in zip(whole[target], await targets[target].save_many(items), strict=True):
            delivery.written, delivery.error = error is None, error

    await meter(size)
    await together([save(target) for target, items in whole.items() if items])
    for load, content in streamed:
        await tee(load, content, targets, meter)


def unchanged(before: Info, now: Info) -> bool:
    return (before.size, before.mtime_ns, before.ctime_ns) == (now.size, now.mtime_ns, now.ctime_ns)


class _Branch:
    """One target's share of a stream. It ends well only on the word that the digest matched."""

    def __init__(self, chunks: MemoryObjectReceiveStream[bytes | None]) -> None:
        self.chunks = chunks

    async def __call__(self) -> Stream:
        async for chunk in self.chunks:
            if chunk is None:
                return
            yield chunk
        raise StoreError("the source broke off")


async def tee(load: Load, content: Content, targets: Mapping[int, Store], meter: Meter) -> None:
    """Write one stream to all of a load's deliveries."""
    pipes = [anyio.create_memory_object_stream[bytes | None](1) for _ in load.deliveries]

    async def share(chunk: bytes | None) -> bool:
        for inlet, _ in pipes:
            with suppress(anyio.BrokenResourceError):
                await inlet.send(chunk)
        return any(inlet.statistics().open_receive_streams for inlet, _ in pipes)

    async def read() -> None:
        hashes = load.hashes()
        try:
            async with aclosing(content.stream()) as chunks:
                async for chunk in chunks:
                    await meter(len(chunk))
                    if not await share(chunk):
                        return
                    await hashes.feed(chunk)
            load.accept(hashes, content.info)
            await share(None)
        except StoreError as error:
            load.error = error
        finally:
            for inlet, _ in pipes:
                inlet.close()

    async def write(delivery: Delivery, outlet: MemoryObjectReceiveStream[bytes | None]) -> None:
        with outlet:
            item = delivery.staged or delivery.key, load.content(delivery, _Branch(outlet))
            (error,) = await targets[delivery.target].save_many([item])
        delivery.written, delivery.error = error is None, None if load.error else error

    await together(
        [read(), *(write(d, outlet) for d, (_, outlet) in zip(load.deliveries, pipes, strict=True))]
    )


async def read_back(target: Store, deliveries: Sequence[Delivery]) -> None:
    """Hash what was written, from the medium."""
    answers = await target.checksum_many([(d.staged or d.key, d.version.algorithm) for d in deliveries])
    for delivery, answer in zip(deliveries, answers, strict=True):
        if isinstance(answer, StoreError):
            delivery.error = answer
        elif answer.digest != delivery.version.digest:
            delivery.error = Mismatch("what was written reads back differently")
        else:
            delivery.info = answer.info


async def put_in_place(target: Store, deliveries: Sequence[Delivery]) -> None:
    """Give verified bytes their key, replacing nothing."""
    staged = [delivery for delivery in deliveries if delivery.staged]
    answers = await target.rename_many([(delivery.staged or b"", delivery.key) for delivery in staged])
    for delivery, error in zip(staged, answers, strict=True):
        delivery.error = error
        if error is None:
            delivery.staged, delivery.written = None, False
