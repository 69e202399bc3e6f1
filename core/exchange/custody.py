"""A tree with what vouches for it, a manifest or a bag's, matched up and ready to be read."""

import os
from collections.abc import AsyncGenerator, Iterator, Sequence
from dataclasses import dataclass

import anyio

from archops.core.errors import ArchopsError, Refused
from archops.core.exchange.bags import PAYLOAD, Bag
from archops.core.exchange.checklist import Checklist
from archops.core.exchange.reading import Manifest
from archops.storage.contract import Entry
from archops.storage.errors import StoreError
from archops.storage.names import printable


@dataclass
class Custody:
    checklist: Checklist
    format: str
    bag: Bag | None = None
    itself: bytes | None = None
    """The manifest's own path, if it lies in the tree."""
    said_root: bytes | None = None

    @property
    def warnings(self) -> list[str]:
        return self.checklist.warnings

    def close(self) -> None:
        self.checklist.close()

    async def match(
        self, pages: AsyncGenerator[Sequence[Entry], None], root: str, prefix: bytes = b""
    ) -> None:
        """`root` is the tree's place, and `prefix` what the keys in `pages` start with."""
        try:
            await self.checklist.add_tree(pages, prefix)
        except StoreError as error:
            raise ArchopsError(f"{printable(root)} cannot be listed: {error}. Nothing was checked.") from None
        roots = [os.fsencode(each) for each in dict.fromkeys((root, os.path.realpath(root)))]
        await anyio.to_thread.run_sync(self.checklist.match, roots, self.said_root)
        if self.bag:
            await anyio.to_thread.run_sync(self.bag.judge)

    def extras(self) -> Iterator[tuple[bytes, str | None]]:
        """What no line names, with the error for a place that could not be listed."""
        return (
            each for each in self.checklist.unlisted(PAYLOAD if self.bag else b"") if each[0] != self.itself
        )


def _of_bag(directory: str) -> Custody:
    bag = Bag(directory)
    try:
        bag.read()
    except BaseException:
        bag.checklist.close()
        raise
    return Custody(bag.checklist, "BagIt", bag)


def _of_manifest(directory: str, path: str) -> Custody:
    checklist, shown = Checklist(), printable(os.fsencode(path))
    try:
        with open(path, "rb") as file:
            manifest = Manifest(file, shown)
            checklist.add_claims(shown, manifest)
    except BaseException as error:
        checklist.close()
        if isinstance(error, OSError):
            raise Refused(f"cannot read the manifest {shown}: {error.strerror}. Check the path.") from None
        raise
    checklist.warnings += manifest.warnings
    inside = os.path.relpath(os.path.realpath(path), os.path.realpath(directory))
    return Custody(checklist, manifest.format, None, os.fsencode(inside), manifest.root)


async def load(directory: str, manifest: str | None) -> Custody:
    """Read the whole manifest, or with none the bag's. Raise `Refused` at the first line that makes no sense."""
    if manifest is None:
        return await anyio.to_thread.run_sync(_of_bag, directory, abandon_on_cancel=True)
    return await anyio.to_thread.run_sync(_of_manifest, directory, manifest, abandon_on_cancel=True)
