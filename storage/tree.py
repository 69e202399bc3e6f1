"""A user's directory: the source of an ingest, or the destination of a restore."""

from abc import abstractmethod
from collections.abc import Sequence

from archops.storage.contract import Entry, Store
from archops.storage.errors import StoreError


class Tree(Store):
    """A store with no marker that can list and rename, and holds links and empty directories."""

    @abstractmethod
    async def make_links(self, links: Sequence[Entry]) -> Sequence[StoreError | None]:
        """Make symbolic links. Give `Taken` where something else has the name."""

    @abstractmethod
    async def make_directories(self, directories: Sequence[Entry]) -> Sequence[StoreError | None]:
        """Make directories, in the order given, and set their mtimes and modes."""
