"""Running things side by side, without errors arriving wrapped in groups."""

from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Sequence
from contextlib import asynccontextmanager
from typing import Any

import anyio
from anyio.abc import TaskGroup

from archops.core.errors import first_cause


@asynccontextmanager
async def task_group() -> AsyncIterator[TaskGroup]:
    """An anyio task group that raises the first failure itself."""
    try:
        async with anyio.create_task_group() as group:
            yield group
    except BaseExceptionGroup as errors:
        raise first_cause(errors) from None


async def together(work: Sequence[Coroutine[Any, Any, object]]) -> None:
    async def one(coroutine: Coroutine[Any, Any, object]) -> None:
        await coroutine

    if len(work) == 1:
        await work[0]
        return
    async with task_group() as group:
        for coroutine in work:
            group.start_soon(one, coroutine)


class Rounds:
    """Work that does for all who asked before it began, so that a crowd causes it twice and not once each."""

    def __init__(self) -> None:
        self._lock = anyio.Lock(fast_acquire=True)
        self._begun = self._last_done = 0

    async def join(self, work: Callable[[], Awaitable[None]], *, own: bool = False) -> None:
        """With `own`, this caller's work is done even if another's was."""
        asked = self._begun
        async with self._lock:
            if own or self._last_done <= asked:
                self._begun += 1
                await work()
                self._last_done = self._begun
