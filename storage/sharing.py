"""What a store offers besides the contract when its files share their bytes."""

from collections.abc import Awaitable, Callable, Sequence
from typing import NamedTuple, Protocol


class Unused(NamedTuple):
    chunks: int
    bytes: int


class Sharing(Protocol):
    """Each operation may raise a `StoreError`."""

    async def sharers(self, keys: Sequence[bytes]) -> Sequence[bytes]:
        """Find the bad chunks of these keys, and give every key that uses one of them."""

    async def collect(self, confirm: Callable[[], Awaitable[None]], *, dry_run: bool) -> Unused:
        """Delete the chunks that no key uses, while others go on writing. Safe to stop anywhere.

        `confirm` is called once the keys have been read, and nothing is deleted if it raises.
        """

    def replaced(self) -> Sequence[bytes]:
        """Where saves have put the bad chunks that they replaced, since this was last asked."""
