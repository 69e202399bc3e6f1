"""A store's drives, staff or channels, for which all work queues in order of arrival."""

from collections import deque
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import anyio


class Pool:
    def __init__(self, size: int) -> None:
        self.size = size
        self.broken = 0
        self.busy = 0
        self._waiting: deque[anyio.Event] = deque()

    @property
    def working(self) -> int:
        return max(self.size - self.broken, 0)

    def change(self, *, size: int | None = None, broken: int = 0) -> None:
        """What is in use is given back only when its work is done."""
        self.size, self.broken = self.size if size is None else size, self.broken + broken
        self._hand_out()

    def _hand_out(self) -> None:
        while self._waiting and self.busy < self.working:
            self.busy += 1
            self._waiting.popleft().set()

    @asynccontextmanager
    async def one(self) -> AsyncIterator[None]:
        self._waiting.append(turn := anyio.Event())
        self._hand_out()
        try:
            await turn.wait()
            yield
        finally:
            if turn.is_set():
                self.busy -= 1
                self._hand_out()
            else:
                self._waiting.remove(turn)
