"""Running things side by side, without errors arriving wrapped in groups."""

from collections.abc import AsyncIterator, Coroutine, Sequence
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
