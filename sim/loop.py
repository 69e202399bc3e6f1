"""An event loop on virtual time, in which the same program takes the same course every time.

Time jumps to the next timer once nothing is ready. Within one instant, callbacks run in rounds, and
in each round by the age of their task: anyio cancels tasks in the order of their memory addresses.
"""

import asyncio
import contextvars
import heapq
import math
from collections.abc import Callable, Coroutine
from itertools import count
from typing import TYPE_CHECKING, Any, TypeVar

from archops.config.units import YEAR

T = TypeVar("T")

EPOCH = 61 * YEAR
"""When every drill starts: 2031-01-01 06:00 UTC, where the segments of a yearly audit start too."""

_RANK = contextvars.ContextVar("rank", default=0)


class _Call:
    __slots__ = ("arguments", "callback", "context")

    def __init__(self, callback: Callable[..., object], arguments: Any, context: contextvars.Context | None):
        self.callback: Callable[..., object] | None = callback
        self.arguments, self.context = arguments, contextvars.copy_context() if context is None else context

    def cancel(self) -> None:
        self.callback = None

    def cancelled(self) -> bool:
        return self.callback is None


if TYPE_CHECKING:
    _Loop = object  # its stubs count every method as one that a loop must have
else:
    _Loop = asyncio.AbstractEventLoop


class VirtualLoop(_Loop):
    """It has no threads, sockets or signals. One thread at a time may drive it, with `advance` and `run`."""

    def __init__(self) -> None:
        self._ms = 0
        self._as_loop: Any = self
        self._ready: list[_Call] = []
        self._timers: list[tuple[int, int, _Call]] = []
        self._numbers = count(1)

    def advance(self, to: float, stop: Callable[[], object] = bool) -> None:
        """Run until the time `to`, or until `stop` holds between two instants. Nothing is ready afterwards."""
        limit, outer = round(to * 1000), asyncio._get_running_loop()
        asyncio._set_running_loop(self._as_loop)
        try:
            self._settle()
            while not stop():
                if not self._timers or self._timers[0][0] > limit:
                    self._ms = max(self._ms, limit)
                    return
                self._ms = self._timers[0][0]
                while self._timers and self._timers[0][0] == self._ms:
                    self._ready.append(heapq.heappop(self._timers)[2])
                self._settle()
        finally:
            asyncio._set_running_loop(outer)

    def start(self, work: Coroutine[Any, Any, T]) -> "asyncio.Task[T]":
        """A task that inherits nothing from its caller."""
        return self.create_task(work, context=contextvars.Context())

    def run(self, work: Coroutine[Any, Any, T], limit: float) -> T:
        """Raise `TimeoutError` if `work` has not ended by the time `limit`."""
        self.advance(limit, (task := self.start(work)).done)
        if not task.done():
            task.cancel()
            self.advance(limit)
            raise TimeoutError
        return task.result()

    def _settle(self) -> None:
        while self._ready:
            calls, self._ready = self._ready, []
            calls.sort(key=lambda call: call.context.get(_RANK, 0))
            for call in calls:
                if call.callback is not None:
                    call.context.run(call.callback, *call.arguments)

    def time(self) -> float:
        return self._ms / 1000

    def call_soon(self, callback: Any, *args: Any, context: Any = None) -> Any:
        self._ready.append(call := _Call(callback, args, context))
        return call

    def call_at(self, when: float, callback: Any, *args: Any, context: Any = None) -> Any:
        call = _Call(callback, args, context)
        if when < math.inf:
            heapq.heappush(
                self._timers, (max(math.ceil(when * 1000), self._ms + 1), next(self._numbers), call)
            )
        return call

    def call_later(self, delay: float, callback: Any, *args: Any, context: Any = None) -> Any:
        return self.call_at(self.time() + delay, callback, *args, context=context)

    def create_future(self) -> "asyncio.Future[Any]":
        return asyncio.Future(loop=self._as_loop)

    def create_task(
        self, coro: Coroutine[Any, Any, T], *, name: str | None = None, context: Any = None, **_: Any
    ) -> "asyncio.Task[T]":
        context = contextvars.copy_context() if context is None else context.copy()
        context.run(_RANK.set, next(self._numbers))
        return asyncio.Task(coro, loop=self._as_loop, name=name, context=context)

    def get_task_factory(self) -> None:
        return None

    def get_debug(self) -> bool:
        return False

    def is_closed(self) -> bool:
        return False

    def call_exception_handler(self, context: dict[str, Any]) -> None:
        """Every task's failure reaches its task group, and from there whoever drives the loop."""


class VirtualClock:
    def __init__(self, loop: VirtualLoop) -> None:
        self._loop = loop
        self._sleepers: dict[asyncio.Future[None], None] = {}

    def now(self) -> float:
        return EPOCH + self._loop.time()

    async def sleep(self, seconds: float) -> None:
        self._sleepers[over := self._loop.create_future()] = None
        timer = self._loop.call_later(seconds, _end, over)
        try:
            await over
        finally:
            timer.cancel()
            del self._sleepers[over]

    def ring(self) -> None:
        """End every sleep now. For a clock whose sleepers only poll."""
        for over in self._sleepers:
            _end(over)


def _end(sleep: "asyncio.Future[None]") -> None:
    if not sleep.done():
        sleep.set_result(None)
